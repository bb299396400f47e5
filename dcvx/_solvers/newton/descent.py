"""The first half of a round of ALCC with Newton steps: minimise on the working set, and update λ."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.datafits import LossState
from dcvx._problem.problem import Problem
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.newton.lagrangian import AugmentedLagrangian
from dcvx._solvers.newton.plane_terms import Terms, ThreadedTerms

_EASY_STEPS = 2
_EASY_GROWTH, _HARD_GROWTH = 2.0, 1.5
_MAX_PENALTY = 1e7
_ENTRIES_PER_THREAD = 60_000  # with fewer, handing a product to a thread costs more than it saves


@dataclass(frozen=True)
class State:
    fit: Fit
    lists: WorkingSet
    sigma: float
    residual: float = np.inf  # how far the last round was from a fixed point, in units of the objective
    loss_state: LossState = LossState()  # noqa: RUF009

    def __sizeof__(self) -> int:
        return self.fit.values.nbytes + self.fit.slopes.nbytes + self.lists.__sizeof__()


class Descent(NamedTuple):
    values: Floats
    accepted: bool  # whether it went far enough for λ to be updated
    sigma: float  # for the next round
    residual: float
    loss_state: LossState


def first_penalty(problem: Problem) -> float:
    return 4 * min(max(problem.gamma, 1e-3), 1e-2)


def cold_start(problem: Problem) -> State:
    values, loss_state = problem.datafit.first_guess(problem.x[:, : problem.n], problem.has_intercept)
    return State(
        Fit(values, problem.flattest_fit().slopes),
        problem.first_lists(),
        first_penalty(problem),
        loss_state=loss_state,
    )


def descend(
    problem: Problem,
    state: State,
    threads: int = 1,
    tilt: Floats | None = None,
    max_sigma: float = _MAX_PENALTY,
) -> State:
    """The whole half round in this process, with tilt·ξ added to the objective."""
    parts = _balanced_parts(state.lists, threads)
    with ThreadPoolExecutor(len(parts)) as pool:
        terms = ThreadedTerms(problem, tilt, state.fit.slopes, parts, state.sigma, pool)
        descent = minimise(problem, terms, state.fit.values, state.loss_state, state.sigma, max_sigma)
        fit, lists = Fit(descent.values, terms.slopes()), updated(state.lists, terms.multipliers(), descent.accepted)
    return State(fit, lists, descent.sigma, descent.residual, descent.loss_state)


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
    return replace(lists, lam=lam, idle=np.minimum(lists.idle + 1, 100) * (lam == 0))


def _balanced_parts(lists: WorkingSet, threads: int) -> list[WorkingSet]:
    count = min(threads, len(lists) // _ENTRIES_PER_THREAD)
    if count <= 1:
        return [lists]
    cuts = np.searchsorted(lists.start, np.arange(1, count) * len(lists) // count)
    return [lists.part(slice(*ends)) for ends in pairwise([0, *cuts, len(lists.owner)])]
