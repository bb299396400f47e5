"""When a large fit by columns looks for a feasible fit."""

from dcvx._certificate.bounds import Schedule

_NEAR = 0.85  # of the gap that is asked for: the lift takes the rest
_FAR_FALL = 0.01


class SparseSchedule(Schedule):
    """A look costs several iterations, as it takes all slopes through the driver.

    So this skips most of those that only keep the reported gap up to date, and those that are likely to just miss.
    The gap falls about in step with the violation, which makes that easy to foresee.
    """

    def aim(self, iteration: int, violation: float, rise: float, tol: float) -> float | None:
        fall = violation / self._violation if self._violation > 0 else 1.0
        is_overdue = iteration - self._iteration >= min(10 + self._iteration, 50 + self._iteration // 8)
        if is_overdue or fall <= _FAR_FALL or fall * self._excess <= _NEAR * tol:
            return super().aim(iteration, violation, rise, tol)
        return None
