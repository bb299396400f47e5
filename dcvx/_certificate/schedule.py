"""When to look for a feasible fit, which costs a pass over the pairs."""

import math

from dcvx._certificate.bounds import LIFT_SHARE

_FAST_RISE, _FEW_POINTS = 0.05, 10_000  # of the lower bound, with up to so many points
_NEAR = 1.4  # times `tol`: an expected gap that is worth a try
_LARGE_FALL = 0.03  # of the violations, after which the reported gap is brought up to date


class Schedule:
    """It looks when the gap may have reached `tol`, supposing that it falls with the violations.

    It also looks now and then before that, so that the reported gap keeps up.
    """

    def __init__(self, points: int) -> None:
        # The search cannot prune the rough planes of early iterates, so with many points it waits for better ones.
        self._fast_rise = _FAST_RISE * min(_FEW_POINTS / points, 1.0)
        self._iteration, self._violation, self._excess = 0, math.inf, 0.0

    def aim(self, iteration: int, violation: float, rise: float, tol: float) -> float | None:
        """The gap to try to prove now, or None to wait. `rise` is what `raise_lower` returned."""
        if violation == 0:
            return tol
        waited = iteration - self._iteration
        far_off = iteration == 1 or rise > max(self._fast_rise, 10 * tol)
        if far_off or waited < iteration // 16:
            return None
        fall = violation / self._violation if self._violation > 0 else 1.0
        within_reach = fall * self._excess / (1 - LIFT_SHARE) if self._iteration else rise
        if within_reach <= _NEAR * tol:
            return tol
        if fall <= _LARGE_FALL or waited >= 5 + iteration // 8:
            return max(tol, min(within_reach, 0.1))
        return None

    def record(self, iteration: int, violation: float, gap: float, aim: float) -> None:
        self._iteration, self._violation = iteration, violation
        self._excess = max(gap - LIFT_SHARE * aim, 0.1 * gap)
