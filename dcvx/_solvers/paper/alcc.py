"""The algorithms ALCC, MAPG and APG, as Aybat and Wang print them (arXiv 1407.7220).

ALCC is an augmented Lagrangian method over all pairs. With f the objective, its iteration k minimises

    P_k(y, ξ) = f(y, ξ)/μ_k + ½ ‖(A₁y + A₂ξ − θ_k)₋‖²

over two balls Q_y and Q_ξ that hold the solution, and then sets μ_{k+1}·θ_{k+1} = μ_k·(A₁y + A₂ξ − θ_k)₋. The penalty
μ grows by a factor c each time. MAPG does the minimising. It is the accelerated projected gradient method APG, with one
step length for y and another for ξ.

The products with A₁ and A₂ use the points alone. Only θ, of N² entries, is stored.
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
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.newton.descent import State
from dcvx._solvers.paper.whole import WholeSolver
from dcvx._solvers.solver import Tuning

_FIRST_ERROR = 0.03  # The first subproblem may leave an error in y of this share of the radius of Q_y.
_FINEST_ALPHA = 1e-14  # A step below this share of a ball's radius is lost in rounding.
_BLOCK_ITERATIONS, _BLOCK_RESTARTS = 2, 10  # A block solve starts ALCC afresh after so many iterations, so many times.
NORM_ACCURACY = 1e-9  # The norms of the matrices are found to this relative accuracy, and are rounded up.
_BISECTIONS = 50  # They narrow an interval down to rounding.
# A task holds a few dense arrays with a number for each pair, and MAPG's copies of the slopes. The first term is about
# twice the peak that was measured in the first iterations.
_PAIR_BYTES, _ROWS_PER_POINT = 60, 20


class ByBlock(NamedTuple):
    """One constant for y and another for ξ, which are the two blocks of variables in MAPG."""

    y: float
    xi: float


def next_t(t: float) -> float:
    """Return the next of the numbers t_k that set an accelerated method's momentum. They grow like k/2."""
    return (1 + math.sqrt(1 + 4 * t * t)) / 2


def mapg(
    gradient: Callable[[Fit], Fit],
    project: Callable[[Fit], Fit],
    lipschitz: ByBlock,
    start: Fit,
    alpha: ByBlock,
    is_last: Callable[[int], bool],
) -> Fit:
    """Minimise by steps of 1/L in y and in ξ, until both are within α or `is_last` accepts the iteration's number."""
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


class _AlccParameters(NamedTuple):
    """The penalty μ_k, the accuracy τ_k and the least steps α_k of one iteration."""

    mu: float
    tau: float
    alpha: ByBlock


class Subproblems:
    """ALCC's subproblems P_k and its balls Q_y and Q_ξ, for a problem with slope_cost·ξ added to its objective."""

    def __init__(self, problem: Problem, slope_cost: Floats, tuning: Tuning, accuracy: float | None = None) -> None:
        self._problem, self._tuning, self._accuracy = problem, tuning, accuracy
        self._ridge = problem.gamma * problem.weight[:, None]
        # A cost on the slopes moves the centre of Q_ξ. In a block of P-APG, the other blocks move the target likewise.
        self._centre = Fit(problem.target, -slope_cost / self._ridge)
        feasible = problem.flattest_fit()
        spare = problem.weight @ (feasible.values - problem.target) ** 2
        spare += np.sum(self._ridge * (feasible.slopes - self._centre.slopes) ** 2)
        b_bar = math.sqrt(spare / problem.weight.min())  # The solution is no further from the centre than this.
        self.radius = ByBlock(b_bar, b_bar / math.sqrt(problem.gamma))
        # These are σ²max(A₁) and σ²max(A₂). A₁ᵀA₁ is twice the Laplacian of the complete graph.
        self._norms = ByBlock(2.0 * problem.size, squared_norm_of_a2(problem))

    def lipschitz(self, mu: float) -> ByBlock:
        """Return the Lipschitz constants of P_k's gradient in y and in ξ. This is the paper's step 1."""
        heaviest = self._problem.weight.max() / mu
        return ByBlock(heaviest + self._norms.y, self._problem.gamma * heaviest + self._norms.xi)

    def schedule(self, k: int) -> _AlccParameters:
        """Return iteration k's parameters, by the paper's steps 5 and 6. The first values are our own choice."""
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
        return _AlccParameters(mu * tuning.c ** (k - 1), (tuning.tau or error / mu) * shrink, alpha)

    def most_iterations(self, schedule: _AlccParameters) -> float:
        """Return ℓ_max, after which MAPG is sure to be within τ of the minimum. This is the paper's step 2."""
        reach = sum(L * radius**2 for L, radius in zip(self.lipschitz(schedule.mu), self.radius, strict=True))
        return 4 * math.sqrt(reach / schedule.tau) if schedule.tau > 0 else math.inf

    def solve(self, fit: Fit, multipliers: Floats, k: int, deadline: float) -> tuple[Fit, Floats]:
        """Minimise P_k and update the multipliers, as in steps 3 and 4. They are passed as μ·θ, which suits any μ."""
        mu, _, alpha = schedule = self.schedule(k)
        theta, most = multipliers / mu, min(self.most_iterations(schedule), self._tuning.max_inner)
        lipschitz = ByBlock._make(L / self._tuning.inner_step for L in self.lipschitz(mu))
        gradient = partial(self._gradient, theta, mu)

        def is_last(iteration: int) -> bool:
            return iteration >= most or time.time() >= deadline

        if self._tuning.inner == "apg":
            lipschitz = ByBlock(max(lipschitz), max(lipschitz))
        fit = mapg(gradient, self._project, lipschitz, self._project(fit), alpha, is_last)
        return fit, mu * self._shifted_violations(theta, fit)

    def _shifted_violations(self, theta: Floats, fit: Fit) -> Floats:
        """Return (A₁y + A₂ξ − θ)₋, with a row for each plane."""
        shifted = fit.slopes @ self._problem.x.T
        shifted += (fit.values - shifted.diagonal())[:, None]
        shifted -= fit.values
        shifted += theta
        np.fill_diagonal(shifted, 0.0)
        return np.maximum(shifted, 0.0, out=shifted)

    def _gradient(self, theta: Floats, mu: float, fit: Fit) -> Fit:
        problem, shifted = self._problem, self._shifted_violations(theta, fit)
        as_plane = shifted.sum(axis=1)
        in_y, in_xi = as_plane - shifted.sum(axis=0), shifted @ problem.x - as_plane[:, None] * problem.x
        values, slopes = fit.plus(self._centre, -1.0)
        return Fit(in_y + problem.weight / mu * values, in_xi + self._ridge / mu * slopes)

    def _project(self, fit: Fit) -> Fit:
        box = self._problem.slope_set
        values = _into_ball(fit.values, self._centre.values, self.radius.y, -np.inf, np.inf)
        return Fit(values, _into_ball(fit.slopes, self._centre.slopes, self.radius.xi, box.low, box.high))


def squared_norm_of_a2(problem: Problem) -> float:
    """Return σ²max(A₂). With d_j = x_j − x̄, the matrix A₂ᵀA₂ has a block Σ_i d_i·d_iᵀ + N·d_j·d_jᵀ for plane j."""
    offsets = problem.x - problem.x.mean(axis=0)
    spectrum, axes = np.linalg.eigh(offsets.T @ offsets)
    squares = problem.size * (offsets @ axes) ** 2
    # The top eigenvalue of a diagonal plus rank one is where Σ squares/(λ − spectrum) falls to one.
    below, above = spectrum[-1], spectrum[-1] + squares.sum(axis=1).max()
    while above - below > NORM_ACCURACY * above:
        middle = 0.5 * (below + above)
        below, above = (middle, above) if (squares @ (1 / (middle - spectrum))).max() > 1 else (below, middle)
    return float(above)


def _into_ball(point: Floats, centre: Floats, radius: float, low: Floats | float, high: Floats | float) -> Floats:
    """Project a point on the part of a ball within a box, by moving it towards the centre and clipping it."""
    nearest = np.minimum(np.maximum(point, low), high)
    if np.linalg.norm(nearest - centre) <= radius:
        return nearest
    inside, outside = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = 0.5 * (inside + outside)
        fits = np.linalg.norm(np.clip(centre + middle * (point - centre), low, high) - centre) <= radius
        inside, outside = (middle, outside) if fits else (inside, middle)
    return np.clip(centre + inside * (point - centre), low, high)


class Alcc(WholeSolver):
    """ALCC on the whole problem."""

    patience = 7
    has_long_iterations = True

    @staticmethod
    def advance(problem: Problem, state: State, iteration: int, tuning: Tuning, deadline: float) -> State:
        subproblems = Subproblems(problem, np.zeros(problem.x.shape), tuning)
        fit, multipliers = subproblems.solve(state.fit, state.lists.dense(), iteration, deadline)
        return replace(state, fit=fit, lists=WorkingSet.of_dense(multipliers))

    @staticmethod
    def task_bytes(size: Size) -> float:
        return _PAIR_BYTES * size.points**2 + _ROWS_PER_POINT * size.points * size.row


def solve_block(
    problem: Problem, slope_cost: Floats, state: State, accuracy: float, tuning: Tuning, deadline: float
) -> State:
    """Solve a block of P-APG from its last state, until the multipliers change the objective by under `accuracy`.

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
