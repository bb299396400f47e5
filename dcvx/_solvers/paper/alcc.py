"""Algorithm ALCC as the paper prints it: an augmented Lagrangian over all pairs, minimised by MAPG within balls.

The products with A₁ and A₂ use the points alone. Only θ, of N² entries, is stored.

Algorithms APG and MAPG of the paper, which minimise a smooth function of (y, ξ) over Q_y × Q_ξ.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dcvx._dataflow.resources import Size
from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem
from dcvx._problem.variables import Fit, Gradient
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.newton.descent import State
from dcvx._solvers.paper.spectrum import squared_norm_of_a1, squared_norm_of_a2
from dcvx._solvers.paper.whole import WholeSolver
from dcvx._solvers.solver import Tuning


class ByBlock(NamedTuple):
    """A constant for y, and one for ξ."""

    y: float
    xi: float


def next_t(t: float) -> float:
    return (1 + math.sqrt(1 + 4 * t * t)) / 2


def mapg(
    gradient: Callable[[Fit], Fit],
    project: Callable[[Fit], Fit],
    lipschitz: ByBlock,
    start: Fit,
    alpha: ByBlock,
    is_last: Callable[[int], bool],
) -> Fit:
    """Step by 1/L in each block, until both steps are within α or `is_last` accepts the iteration's number."""
    previous, ahead, t, iteration = start, start, 1.0, 0
    while True:
        iteration += 1
        in_y, in_xi = gradient(ahead)
        current = project(Fit(ahead.values - in_y / lipschitz.y, ahead.slopes - in_xi / lipschitz.xi))
        settled = np.linalg.norm(current.values - ahead.values) <= alpha.y
        if (settled and np.linalg.norm(current.slopes - ahead.slopes) <= alpha.xi) or is_last(iteration):
            return current
        momentum, t = (t - 1) / next_t(t), next_t(t)
        ahead = Fit._make(now + momentum * (now - before) for now, before in zip(current, previous, strict=True))
        previous = current


def apg(
    gradient: Callable[[Fit], Fit],
    project: Callable[[Fit], Fit],
    lipschitz: float,
    start: Fit,
    alpha: ByBlock,
    is_last: Callable[[int], bool],
) -> Fit:
    """The same with one step for both blocks."""
    return mapg(gradient, project, ByBlock(lipschitz, lipschitz), start, alpha, is_last)


_FIRST_ERROR = 0.03  # of B̄: what the first subproblem may leave
_FINEST_ALPHA = 1e-14  # of a ball's radius; a finer step is lost in rounding
_BLOCK_ITERATIONS, _BLOCK_RESTARTS = 2, 10


class Schedule(NamedTuple):
    mu: float
    tau: float
    alpha: ByBlock


class Subproblems:
    """The P_k of one problem with slope_cost·ξ added to its objective, and the balls Q_y and Q_ξ round its solution."""

    def __init__(
        self, problem: Problem, slope_cost: Floats | None, tuning: Tuning, accuracy: float | None = None
    ) -> None:
        self._problem, self._tuning, self._accuracy = problem, tuning, accuracy
        self._ridge = problem.gamma * problem.weight[:, None]
        # A cost on the slopes moves the centre of Q_ξ. In a block of P-APG, the other blocks move the target likewise.
        self._centre = Fit(
            problem.target, np.zeros(problem.x.shape) if slope_cost is None else -slope_cost / self._ridge
        )
        feasible = problem.flattest_fit()
        spare = problem.weight @ (feasible.values - problem.target) ** 2
        b_bar = math.sqrt(
            (spare + np.sum(self._ridge * (feasible.slopes - self._centre.slopes) ** 2)) / problem.weight.min()
        )
        self.radius = ByBlock(b_bar, b_bar / math.sqrt(problem.gamma))
        self._norms = ByBlock(squared_norm_of_a1(problem), squared_norm_of_a2(problem))

    def lipschitz(self, mu: float) -> ByBlock:
        """Step 1."""
        heaviest = self._problem.weight.max() / mu
        return ByBlock(heaviest + self._norms.y, self._problem.gamma * heaviest + self._norms.xi)

    def schedule(self, k: int) -> Schedule:
        """Steps 5 and 6, taken k − 1 times. The paper leaves the first values open."""
        tuning, problem = self._tuning, self._problem
        weight = float(problem.weight.mean())
        mu = tuning.mu or weight * min(100 * problem.gamma / max(problem.n, 1), 1.0)
        # A last step of α leaves a gradient of about μ·L·α, and so an error of about its square over the curvature.
        error, lipschitz = self._accuracy or weight * (_FIRST_ERROR * self.radius.y) ** 2, self.lipschitz(mu)
        alpha_y = tuning.alpha_y or math.sqrt(error * weight) / (mu * lipschitz.y)
        alpha_xi = tuning.alpha_xi or math.sqrt(error * weight * problem.gamma) / (mu * lipschitz.xi)
        shrink = math.exp(-2 * ((k - 1) * math.log(tuning.c) + (1 + tuning.kappa) * math.lgamma(k)))
        finest = ByBlock._make(_FINEST_ALPHA * radius for radius in self.radius)
        alpha = ByBlock(max(alpha_y * shrink, finest.y), max(alpha_xi * shrink, finest.xi))
        return Schedule(mu * tuning.c ** (k - 1), (tuning.tau or error / mu) * shrink, alpha)

    def most_iterations(self, schedule: Schedule) -> float:
        """Step 2: ℓ_max."""
        reach = sum(L * radius**2 for L, radius in zip(self.lipschitz(schedule.mu), self.radius, strict=True))
        return 4 * math.sqrt(reach / schedule.tau) if schedule.tau > 0 else math.inf

    def solve(self, fit: Fit, multipliers: Floats, k: int, deadline: float) -> tuple[Fit, Floats]:
        """Steps 3 and 4. The multipliers are μ_k·θ_k, which is how they carry over from one μ to the next."""
        mu, _, alpha = schedule = self.schedule(k)
        theta, most = multipliers / mu, min(self.most_iterations(schedule), self._tuning.max_inner)
        lipschitz = ByBlock._make(L / self._tuning.inner_step for L in self.lipschitz(mu))
        gradient = partial(self._gradient, theta, mu)

        def is_last(iteration: int) -> bool:
            return iteration >= most or time.time() >= deadline

        if self._tuning.inner == "apg":
            fit = apg(gradient, self._project, max(lipschitz), self._project(fit), alpha, is_last)
        else:
            fit = mapg(gradient, self._project, lipschitz, self._project(fit), alpha, is_last)
        return fit, mu * self._shifted_violations(theta, fit)

    def _shifted_violations(self, theta: Floats, fit: Fit) -> Floats:
        """(A₁y + A₂ξ − θ)₋, with a row for each plane."""
        shifted = fit.slopes @ self._problem.x.T
        shifted += (fit.values - shifted.diagonal())[:, None]
        shifted -= fit.values
        shifted += theta
        np.fill_diagonal(shifted, 0.0)
        return np.maximum(shifted, 0.0, out=shifted)

    def _gradient(self, theta: Floats, mu: float, fit: Fit) -> Fit:
        problem, shifted = self._problem, self._shifted_violations(theta, fit)
        as_plane = shifted.sum(axis=1)
        gradient = Gradient(as_plane - shifted.sum(axis=0), shifted @ problem.x - as_plane[:, None] * problem.x)
        return Fit(
            gradient.grad_y + problem.weight / mu * (fit.values - self._centre.values),
            gradient.grad_xi + self._ridge / mu * (fit.slopes - self._centre.slopes),
        )

    def _project(self, fit: Fit) -> Fit:
        return Fit(
            _into_ball(fit.values, self._centre.values, self.radius.y, -np.inf, np.inf),
            _into_ball(
                fit.slopes,
                self._centre.slopes,
                self.radius.xi,
                self._problem.slope_set.low,
                self._problem.slope_set.high,
            ),
        )


def _into_ball(point: Floats, centre: Floats, radius: float, low: Floats | float, high: Floats | float) -> Floats:
    """The projection on a ball within a box is the box's projection of a point on the way to the centre."""
    nearest = np.minimum(np.maximum(point, low), high)
    if np.linalg.norm(nearest - centre) <= radius:
        return nearest
    inside, outside = 0.0, 1.0
    for _ in range(50):
        middle = 0.5 * (inside + outside)
        fits = np.linalg.norm(np.clip(centre + middle * (point - centre), low, high) - centre) <= radius
        inside, outside = (middle, outside) if fits else (inside, middle)
    return np.clip(centre + inside * (point - centre), low, high)


class Alcc(WholeSolver):
    patience = 7
    has_long_iterations = True

    @staticmethod
    def advance(problem: Problem, state: State, iteration: int, tuning: Tuning, deadline: float) -> State:
        fit, multipliers = Subproblems(problem, None, tuning).solve(state.fit, state.lists.dense(), iteration, deadline)
        return replace(state, fit=fit, lists=WorkingSet.of_dense(multipliers))

    @staticmethod
    def task_bytes(size: Size) -> float:
        return 60 * size.points**2 + 20 * size.points * size.row


def solve_block(
    problem: Problem, slope_cost: Floats, state: State, accuracy: float, tuning: Tuning, deadline: float
) -> State:
    """From the last solve's point and multipliers, until these change by less than `accuracy` in the objective.

    The schedule starts over every few iterations, since α would soon be far finer than P-APG needs.
    """
    subproblems, fit, multipliers = Subproblems(problem, slope_cost, tuning, accuracy), state.fit, state.lists.dense()
    for k in list(range(1, _BLOCK_ITERATIONS + 1)) * _BLOCK_RESTARTS:
        before, mu = multipliers, subproblems.schedule(k).mu
        fit, multipliers = subproblems.solve(fit, multipliers, k, deadline)
        residual = float(np.sum((multipliers - before) ** 2) / mu)
        if residual <= accuracy or time.time() >= deadline:
            break
    return State(fit, WorkingSet.of_dense(multipliers), mu, residual)
