"""The first half of a round of ALCC-Newton: minimise the augmented Lagrangian on the working set, and update λ.

    L(y, β, ξ) = datafit(y, β) + (γ/2) Σ w_j ‖ξ_j‖² + Σ σ_ij/2 (λ_ij/σ_ij + v_ij)₊²

For fixed y, each plane's slopes are a small problem of their own, which the kernels solve exactly. What remains is a
smooth, piecewise quadratic function of y and β. It gets a few Newton steps, with directions from conjugate gradients
and a backtracking line search. Then λ_ij becomes (λ_ij + σ_ij v_ij)₊ and σ grows, but only if the gradient that is left
is small beside that update.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from dcvx._kernels.hessian import conjugate_step
from dcvx._kernels.jit import Floats
from dcvx._problem.datafits import LossState, NewtonTerm
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import Curvature, PlaneGroup
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet

_Result = TypeVar("_Result")

_CG_REDUCTION, _MAX_CG_STEPS = 0.1, 500  # Conjugate gradients stop when this share of the residual is left.
_SUFFICIENT_DECREASE = 1e-4  # A step has to gain this share of what the gradient promises, which is Armijo's rule.
_SHORTEST_STEP = 1e-6  # A line search that gets down to this has failed.
_VALUE_ROUNDING = 1e-14  # A value that rises by a smaller share of itself has not risen.
_EASY_STEPS, _EASY_GROWTH, _HARD_GROWTH = 2, 2.0, 1.5  # σ grows faster after a round that took few Newton steps.
_MAX_PENALTY = 1e7  # A higher σ would only magnify the violations' rounding.
_MAX_IDLE = 100  # An entry's count of idle rounds has to fit in a byte.
_ENTRIES_PER_THREAD = 60_000  # With fewer, handing a product to a thread costs more than it saves.


def plane_group(
    problem: Problem, slope_cost: Floats | None, slopes: Floats, lists: WorkingSet, sigma: float
) -> PlaneGroup:
    """Lay out the terms of the lists' planes for the kernels. Their minimisation starts from `slopes`."""
    ridge = problem.gamma * problem.weight[lists.owner]
    slope_cost = np.zeros(slopes.shape) if slope_cost is None else slope_cost[lists.owner]
    penalties = lists.penalties(problem.x, problem.n, problem.weight, sigma / problem.datafit.spread)
    return PlaneGroup(problem.slope_set, problem.kernel_lists(lists), problem.n, ridge, slope_cost, penalties, slopes)


class Terms(ABC):
    """These are the planes' terms of the augmented Lagrangian, at the best slopes for the last values.

    Some pairs are watched, which means that they count in the Hessian even where they are slack. Otherwise a few of
    them would cut every step short. At first they are those with a positive multiplier.
    """

    @abstractmethod
    def evaluate(self, values: Floats) -> tuple[float, Floats]:
        """Move to these values. Return the terms' sum and its gradient."""

    @abstractmethod
    def progress(self) -> float:
        """Return Σ (Δλ)²/σ for an update of λ at the last values."""

    @abstractmethod
    def watch_active(self) -> None: ...

    @abstractmethod
    def watch_none(self) -> None: ...

    @abstractmethod
    def assemble(self) -> Floats:
        """Make the Hessian, and return its diagonal."""

    @abstractmethod
    def multiply(self, vector: Floats) -> Floats:
        """Return rows that add up to the Hessian times the vector. The caller may overwrite them."""


class ThreadedTerms(Terms):
    def __init__(
        self,
        problem: Problem,
        slope_cost: Floats | None,
        slopes: Floats,
        parts: list[WorkingSet],
        sigma: float,
        pool: Executor,
    ) -> None:
        """Each of `parts` gets a thread: the caller's, or one of the pool's."""
        self._pool = pool
        self._shares = np.empty((len(parts), problem.size))
        self._groups = self._in_parallel(
            lambda k: plane_group(problem, slope_cost, slopes[parts[k].owner], parts[k], sigma)
        )
        self._watched = [group.has_multiplier() for group in self._groups]
        self._curvatures: list[Curvature] = []

    def slopes(self) -> Floats:
        return np.concatenate(self._in_parallel(lambda k: self._groups[k].slopes()))

    def multipliers(self) -> Floats:
        self._curvatures = []
        return np.concatenate(self._in_parallel(lambda k: self._groups[k].multipliers()))

    def evaluate(self, values: Floats) -> tuple[float, Floats]:
        minima = self._in_parallel(lambda k: self._groups[k].evaluate(values, self._shares[k]))
        return sum(minima), self._shares.sum(axis=0)

    def progress(self) -> float:
        return sum(group.progress for group in self._groups)

    def watch_active(self) -> None:
        for watched, group in zip(self._watched, self._groups, strict=True):
            watched |= group.active()

    def watch_none(self) -> None:
        for watched in self._watched:
            watched.fill(False)

    def assemble(self) -> Floats:
        groups = self._groups
        self._curvatures = self._in_parallel(
            lambda k: groups[k].curvature(self._watched[k] | groups[k].active(), self._shares[k])
        )
        return self._shares.sum(axis=0)

    def multiply(self, vector: Floats) -> Floats:
        self._in_parallel(lambda k: self._curvatures[k].multiply(vector, self._shares[k]))
        return self._shares

    def _in_parallel(self, work: Callable[[int], _Result]) -> list[_Result]:
        others = [self._pool.submit(work, k) for k in range(1, len(self._shares))]
        return [work(0), *(other.result() for other in others)]


def shortened(step: float, rise: float, derivative: float, value: float) -> float | None:
    """Return the next step of a backtracking line search, or None if this one's `rise` of the `value` is low enough."""
    if not rise > _SUFFICIENT_DECREASE * step * derivative + _VALUE_ROUNDING * abs(value):
        return None
    to_minimum = -derivative * step / (2 * (rise - derivative * step))  # This minimises the parabola that fits.
    return step * min(max(to_minimum, 0.1), 0.5)


class AugmentedLagrangian:
    """This is the datafit plus the planes' terms, at the current unknowns."""

    def __init__(self, loss_term: NewtonTerm, terms: Terms, values: Floats) -> None:
        self._loss_term, self._terms, self._size = loss_term, terms, len(values)
        self._move_to(loss_term.unknowns(values))

    @property
    def values(self) -> Floats:
        return self._unknowns[: self._size]

    def error(self) -> float:
        """Return the gradient's squared norm, which bounds twice the distance in value from the minimum."""
        return float(self._gradient @ (self._gradient / self._loss_term.metric))

    def newton_step(self) -> bool:
        """Take one step, with backtracking. Return whether it made progress."""
        start, value = self._unknowns, self._value
        direction = self._newton_direction()
        descent = float(self._gradient @ direction)
        step = 1.0
        self._move_to(start + direction)
        while shorter := shortened(step, self._value - value, descent, value):
            if step == 1.0:
                self._terms.watch_active()
            if step < _SHORTEST_STEP:
                self._move_to(start)
                return False
            step = shorter
            self._move_to(start + step * direction)
        if step == 1.0 and self._gradient @ direction < 0.5 * descent:
            # The full step fell well short, so the watched pairs are what holds it back.
            self._terms.watch_none()
        return descent < 0

    def _move_to(self, unknowns: Floats) -> None:
        minimum, grad_y = self._terms.evaluate(unknowns[: self._size])
        loss, self._gradient = self._loss_term.evaluate(unknowns)
        self._unknowns, self._value = unknowns, minimum + loss
        self._gradient[: self._size] += grad_y

    def _newton_direction(self) -> Floats:
        """Solve Newton's equations roughly, by conjugate gradients with the Jacobi preconditioner."""
        weight = self._loss_term.diagonal()
        diagonal = weight.copy()
        diagonal[: self._size] += self._terms.assemble()
        inverse_diagonal = 1.0 / diagonal
        solution, residual = np.zeros(len(weight)), -self._gradient
        direction = residual * inverse_diagonal
        energy = float(residual @ direction)
        enough = _CG_REDUCTION**2 * energy
        for _ in range(_MAX_CG_STEPS):
            if energy <= enough:
                break
            shares = self._loss_term.coupled(direction, self._terms.multiply(direction[: self._size]))
            energy = conjugate_step(weight, shares, inverse_diagonal, solution, residual, direction, energy)
        return solution


@dataclass(frozen=True)
class State:
    fit: Fit
    lists: WorkingSet
    sigma: float
    residual: float = np.inf  # The last round was this far from a fixed point, in units of the objective.
    loss_state: LossState = LossState()  # noqa: RUF009
    accepted: bool = True  # The last round went far enough for λ to be updated.

    def __sizeof__(self) -> int:
        return self.fit.values.nbytes + self.fit.slopes.nbytes + self.lists.__sizeof__()


class Descent(NamedTuple):
    values: Floats
    accepted: bool  # If so, it went far enough for λ to be updated.
    sigma: float  # This is for the next round.
    residual: float
    loss_state: LossState


def first_penalty(problem: Problem) -> float:
    """Return the σ of a cold start. It is near γ, so that the first violations do not outweigh the slopes' penalty."""
    return 4 * min(max(problem.gamma, 1e-3), 1e-2)


def cold_start(problem: Problem) -> State:
    values, loss_state = problem.datafit.first_guess(problem.x[:, : problem.n], problem.has_intercept)
    fit = Fit(values, problem.flattest_fit().slopes)
    return State(fit, problem.first_lists(), first_penalty(problem), loss_state=loss_state)


def descend(
    problem: Problem,
    state: State,
    threads: int = 1,
    slope_cost: Floats | None = None,
    max_sigma: float = _MAX_PENALTY,
) -> State:
    """Take the Newton steps and update λ, all in this process, with slope_cost·ξ added to the objective."""
    parts = _balanced_parts(state.lists, threads)
    with ThreadPoolExecutor(len(parts)) as pool:
        terms = ThreadedTerms(problem, slope_cost, state.fit.slopes, parts, state.sigma, pool)
        descent = minimise(problem, terms, state.fit.values, state.loss_state, state.sigma, max_sigma)
        fit, lists = Fit(descent.values, terms.slopes()), updated(state.lists, terms.multipliers(), descent.accepted)
    return State(fit, lists, descent.sigma, descent.residual, descent.loss_state, descent.accepted)


def minimise(
    problem: Problem, terms: Terms, values: Floats, loss_state: LossState, sigma: float, max_sigma: float = _MAX_PENALTY
) -> Descent:
    loss_term = problem.newton_term(loss_state, sigma)
    lagrangian = AugmentedLagrangian(loss_term, terms, values)
    steps, moved, error, progress = 0, True, np.inf, 0.0
    while moved and error > loss_term.effort.accurate * progress and steps < loss_term.effort.steps:
        steps, moved = steps + 1, lagrangian.newton_step()
        error, progress = lagrangian.error(), terms.progress() + loss_term.progress()
    accepted = error <= loss_term.effort.acceptable * progress
    if accepted:
        sigma = min(sigma * (_EASY_GROWTH if steps <= _EASY_STEPS else _HARD_GROWTH), max_sigma)
    return Descent(lagrangian.values, accepted, sigma, error + progress, loss_term.state(accepted))


def updated(lists: WorkingSet, lam: Floats, accepted: bool) -> WorkingSet:
    if not accepted:
        # No pair ages either, since dropping one now can start a cycle.
        return replace(lists, idle=lists.idle * (lam == 0))
    return replace(lists, lam=lam, idle=np.minimum(lists.idle + 1, _MAX_IDLE) * (lam == 0))


def _balanced_parts(lists: WorkingSet, threads: int) -> list[WorkingSet]:
    count = min(threads, len(lists) // _ENTRIES_PER_THREAD)
    if count <= 1:
        return [lists]
    cuts = np.searchsorted(lists.start, np.arange(1, count) * len(lists) // count)
    return [lists.part(slice(*ends)) for ends in pairwise([0, *cuts, len(lists.owner)])]
