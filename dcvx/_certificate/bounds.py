"""The best proof so far: a feasible fit above the optimum, and multipliers whose dual value is below it.

What an iteration of any method gives to the certificate.

When to look for a feasible fit, which costs a pass over the pairs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcvx._certificate.upper_bound import feasible_fit
from dcvx._dataflow.flow import Flow
from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem
from dcvx._problem.theta import MemoryGeneration, Theta
from dcvx._problem.tolerances import OBJECTIVE_ROUNDING
from dcvx._problem.variables import NO_COEF, Fit

_LOWERING = 0.7  # of a plane's largest violation


class Iterate(NamedTuple):
    fit: Fit  # need not be feasible, and has no slopes if the planes have to be fetched
    theta: Theta
    lower_bound: float  # that theta proves
    violation: float  # any measure that falls in proportion to the violations; it times the certificates
    duality_gap: float  # the paper's two measures
    infeasibility: float
    working_set: int  # the pairs that the method holds a multiplier for
    coef: Floats = NO_COEF
    loss_slopes: Floats = NO_COEF  # by row, from a method that keeps rows apart
    value_multipliers: Floats = NO_COEF  # ν, of any limits on the values
    fetch_fit: Callable[[], Fit] | None = None  # from a method that leaves its planes on the workers
    block_seconds: tuple[float, ...] = ()
    worst: Floats | float = 0.0  # each plane's largest violation, from a method that knows it

    @property
    def candidate(self) -> Fit:
        """The certificate raises the points that are below a plane. That costs less if the planes come down first."""
        values, slopes = self.fetch_fit() if self.fetch_fit else self.fit
        return Fit(values - _LOWERING * self.worst, slopes)

    @property
    def is_finite(self) -> bool:
        parts = *self.fit, self.coef, self.loss_slopes, self.value_multipliers
        return all(np.isfinite(part).all() for part in parts) and not math.isnan(self.duality_gap)


LIFT_SHARE = 0.2  # of the gap that is aimed at; the repair does the rest of the lift's work at a lower cost


def is_lower_bound(value: float, objective: float) -> bool:
    """Whether a dual value can be believed. One above a feasible fit's objective has drowned in rounding."""
    return math.isfinite(value) and value <= objective * (1 + OBJECTIVE_ROUNDING) < math.inf


@dataclass
class Bounds:
    fit: Fit
    coef: Floats
    objective: float
    theta: Theta
    lower_bound: float

    def __post_init__(self) -> None:
        self._keep_in_order()

    @classmethod
    def initial(cls, problem: Problem, feasible: Fit, coef: Floats) -> "Bounds":
        return cls(
            feasible,
            coef,
            problem.at(coef).objective(feasible),
            MemoryGeneration(problem.block_size, {}),
            problem.dual_value(problem.zero_gradient()),
        )

    @property
    def gap(self) -> float:
        return self.gap_at(self.objective)

    def gap_at(self, objective: float) -> float:
        if not math.isfinite(objective):
            return 1.0
        return max(objective - self.lower_bound, 0.0) / objective if objective > 0 else 0.0

    def raise_lower(self, iterate: Iterate) -> float:
        """Keep the iterate's θ if it is the best. Return the share of the bound that it added."""
        before, value = self.lower_bound, iterate.lower_bound
        if value <= before or not is_lower_bound(value, self.objective):
            return 0.0
        self.theta, self.lower_bound = iterate.theta, min(value, self.objective)
        return 1 - before / value

    def cut_upper(self, flow: Flow, iterate: Iterate, aim: float) -> float:
        """Try to prove a gap of `aim` from this iterate. Return the gap that it promises."""
        repair_below = self.lower_bound / (1 - aim) if aim < 1 else math.inf
        lift_cost = LIFT_SHARE * aim * self.lower_bound if iterate.violation > 0 else 0.0
        flow = replace(flow, problem=flow.problem.with_value_multipliers(iterate.value_multipliers).at(iterate.coef))
        fit, ideal_objective = feasible_fit(flow, iterate.candidate, lift_cost, repair_below)
        objective = flow.problem.objective(fit)
        if objective < self.objective:
            self.fit, self.coef, self.objective = fit, iterate.coef, objective
            self._keep_in_order()
        return self.gap_at(objective if ideal_objective < repair_below else ideal_objective)

    def _keep_in_order(self) -> None:
        if not is_lower_bound(self.lower_bound, self.objective):
            self.theta, self.lower_bound = MemoryGeneration(self.theta.block_size, {}), 0.0
        self.lower_bound = min(self.lower_bound, self.objective)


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
