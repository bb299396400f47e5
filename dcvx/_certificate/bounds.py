"""The best proof so far: a feasible fit above the optimum, and multipliers whose dual value is below it."""

import math
from dataclasses import dataclass, replace

from dcvx._certificate.upper_bound import feasible_fit
from dcvx._dataflow.flow import Flow
from dcvx._kernels.jit import Floats
from dcvx._problem.iterate import Iterate
from dcvx._problem.problem import Problem
from dcvx._problem.theta import MemoryGeneration, Theta
from dcvx._problem.tolerances import OBJECTIVE_ROUNDING
from dcvx._problem.variables import Fit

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
        flow = replace(flow, problem=flow.problem.at(iterate.coef).with_value_multipliers(iterate.value_multipliers))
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
