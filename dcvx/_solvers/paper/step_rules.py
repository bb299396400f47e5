"""Step 2 of P-APG: as the paper prints it, and in the form that is the default."""

import math
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem
from dcvx._problem.theta import Generation
from dcvx._problem.variables import Fit, Gradient, squared_norms
from dcvx._solvers.paper.dual_step import Outcome
from dcvx._solvers.paper.spectrum import squared_norm_of_c

_SHRINK = 0.9


class DualPoint(NamedTuple):
    theta: Generation
    scale: float  # the point is this multiple of `theta`, whose norm is known only once it is written
    grad_y: Floats  # the gradient of the point's pairs between blocks
    grad_xi: Floats
    floor: Floats  # the multipliers of the rows y ≥ 0

    @property
    def gradient(self) -> Gradient:
        return Gradient(self.grad_y - self.floor, self.grad_xi)

    def extrapolated(self, previous: "DualPoint", momentum: float) -> "DualPoint":
        """Cᵀθ is linear, so this needs no pass over θ. The tasks extrapolate θ itself as they read it."""
        grad_y, grad_xi, floor = (
            now + momentum * (now - before) for now, before in zip(self[2:], previous[2:], strict=True)
        )
        return self._replace(grad_y=grad_y, grad_xi=grad_xi, floor=floor)


class AdaptiveRule:
    """Each pair has its own step, L is found by backtracking, and momentum restarts when it opposes the gradient."""

    is_uniform, restarts, shift = False, True, 0.0
    block_accuracy = 1.0  # as a share of the last step's gain

    def __init__(self, problem: Problem, lipschitz: float | None) -> None:
        self._problem = problem
        self.lipschitz = lipschitz or problem.size / 4

    def accepts(self, outcome: Outcome, ahead: DualPoint) -> bool:
        """Whether ‖CᵀΔ‖² in the objective's inverse metric is within L‖Δ‖² in the steps'. If not, L is raised."""
        problem, energy = self._problem, outcome.sums[0]
        # Cᵀθ is a sum of many terms, so a change near its rounding error says nothing about curvature.
        size, noise = (
            ((gradient.grad_y**2 + squared_norms(gradient.grad_xi) / problem.gamma) / problem.weight).sum()
            for gradient in (outcome.gradient.plus(ahead.gradient, -1.0), ahead.gradient)
        )
        needed = float((size - 1e-26 * noise) / energy) if energy > 0 else 0.0
        if needed <= self.lipschitz:
            return True
        self.lipschitz = max(2 * self.lipschitz, needed)
        return False

    def next_point(self, theta: Generation, outcome: Outcome, ahead: DualPoint, fit: Fit) -> DualPoint:
        self.lipschitz = max(1.0, _SHRINK * self.lipschitz)
        return DualPoint(theta, 1.0, *outcome.gradient, ahead.floor)


class PrintedRule:
    """The one step 1/L_g, the rows y ≥ 0 on shifted values, and the projection on Q₂."""

    is_uniform, restarts = True, False
    block_accuracy = 0.02  # without restarts, the blocks' errors add up

    def __init__(self, problem: Problem, b_theta: float | None) -> None:
        self.lipschitz = squared_norm_of_c(problem) / problem.strong_convexity()
        # The solution is no further from the targets than the feasible constant is, so it stays positive.
        reach = math.sqrt(2 * problem.objective(problem.flattest_fit()) / problem.weight.min())
        self.shift = reach - float(problem.target.min())
        self._radius = math.inf if b_theta is None else b_theta / problem.units.theta

    def accepts(self, outcome: Outcome, ahead: DualPoint) -> bool:
        return True

    def next_point(self, theta: Generation, outcome: Outcome, ahead: DualPoint, fit: Fit) -> DualPoint:
        """On a ball within the orthant, the projection is to clip and then to scale."""
        floor = np.maximum(ahead.floor - (fit.values + self.shift) / self.lipschitz, 0.0)
        norm = math.sqrt(outcome.sums[3] + floor @ floor)
        scale = self._radius / norm if norm > self._radius else 1.0
        return DualPoint(theta, scale, scale * outcome.gradient.grad_y, scale * outcome.gradient.grad_xi, scale * floor)
