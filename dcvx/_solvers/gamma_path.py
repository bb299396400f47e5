"""When a falling γ has come close enough to zero: the fit without a penalty is its limit.

The end is proved if a lower bound at γ = 0 is within `tol` of the fit's loss. Only where no such bound can be had is
it observed, from the loss having come to rest.

From an iterate at a small γ to multipliers for γ = 0, by the method of multipliers on the iterate's own pairs.

An update of λ after minimising over the slopes leaves no gradient in them, and minimising over y and β balances the
loss as well. So the new multipliers are the feasible ones nearest to the old, whichever method those came from.
"""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from dcvx._certificate.bounds import Bounds, Iterate, is_lower_bound
from dcvx._certificate.lower_bound import unpenalized_bound
from dcvx._problem.datafits import LossState
from dcvx._problem.problem import Problem
from dcvx._problem.theta import Theta
from dcvx._problem.tolerances import FEASIBLE_VIOLATION
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.newton.descent import AugmentedLagrangian, ThreadedTerms

LAST_GAMMA = 1e-14
ACCURACY = 0.02  # of tol: each fit on the way has to be finer than the fall that it is to detect
_WITHIN_REACH = 5.0  # times tol: a loss that fell by more than this in one stage is not worth a proof yet
_MOST_PAIRS = 4_000_000  # that one process takes on for a proof
_NO_EXTENT = 1e-6  # of a neighbourhood's widest direction: what rounding leaves of collinear columns


class End(NamedTuple):
    """What is known of the least loss without a penalty."""

    how: str = ""  # "proved" or "observed" once it is reached
    lower_bound: float = 0.0


def end_of_path(
    problem: Problem, bounds: Bounds, iterate: Iterate | None, before: Sequence[float], tol: float, deadline: float
) -> End:
    """Whether the fit in `bounds` is within `tol` of the least loss, given the loss at each γ `before`."""
    datafit = problem.datafit.at(bounds.coef)
    loss = datafit.value(bounds.fit.values)
    allowed = tol * loss * datafit.ordinary_share(loss)
    if loss - datafit.constant <= max(allowed, _no_loss(problem, tol)):
        return End("proved", min(datafit.constant, loss))
    if iterate is None or not before or before[-1] - loss > _WITHIN_REACH * allowed:
        return End()
    bound = -math.inf
    if iterate.working_set <= _MOST_PAIRS:
        bound = least_loss_bound(problem, iterate._replace(fit=iterate.candidate), loss - allowed, deadline)
    if bound > 0 and is_lower_bound(bound, loss):  # a gap that stays open is the mark of a plateau
        return End("proved" if bound >= loss - allowed else "", min(bound, loss))
    is_at_rest = _is_at_rest([*before, loss], allowed) and bounds.objective - loss <= allowed
    return End("observed" if is_at_rest and problem.gamma <= _gamma_past_plateaus(problem) else "")


def _is_at_rest(losses: Sequence[float], allowed: float) -> bool:
    """Towards the end the loss falls less in each stage, and towards the edge of a plateau it falls more."""
    if len(losses) < 3:
        return False
    earlier, last = -np.diff(losses[-3:])
    return bool(earlier + last <= allowed and last <= max(earlier / 5, ACCURACY * allowed))


def _no_loss(problem: Problem, tol: float) -> float:
    """A loss that counts as none, since that of data without noise falls with γ and no relative gap can close.

    Medians keep one far target, or one large weight, from setting its scale.
    """
    spread = np.median(np.abs(problem.target - np.median(problem.target))) or 1.0
    ordinary, rounding = problem.datafit.loss.value(
        np.array([[spread, -spread], [FEASIBLE_VIOLATION, -FEASIBLE_VIOLATION]])
    ).min(axis=1)
    weight = np.minimum(problem.weight, np.quantile(problem.weight, 0.25, method="lower")).sum()
    return float(weight * (min(0.1 * tol, 1e-5) ** 2 * ordinary + rounding))


def _gamma_past_plateaus(problem: Problem) -> float:
    """A fit can rest and then move again: a slope across a distance d stays flat until γ falls to d².

    It stays so for longer if its point is heavier than those that it would move.
    """
    nearest = scipy.spatial.KDTree(problem.x).query(problem.x, k=2, eps=1.0)[0][:, 1].min()
    return float(0.1 * min(nearest, _thinnest(problem)) ** 2 * np.median(problem.weight) / problem.weight.max())


def _thinnest(problem: Problem) -> float:
    """How thin the neighbourhoods get, in their thinnest direction. Points in k-d order are neighbours."""
    size = min(problem.size, max(16, 2 * problem.n + 2))
    runs = problem.x[: problem.size // size * size].reshape(-1, size, problem.x.shape[1])
    extents = np.linalg.svdvals(runs - runs.mean(axis=1, keepdims=True)) / np.sqrt(size)
    return float(np.where(extents > _NO_EXTENT * extents[:, :1], extents, 1.0).min())


_VANISHING_GAMMA = 1e-24
_PENALTY = 1.0
_STEPS_BY_TRY = (0, 2, 4, 8, 16)
_LEAST_PROGRESS = 0.9  # a try that leaves more than this share of the shortfall is the last


def least_loss_bound(problem: Problem, iterate: Iterate, wanted: float, deadline: float) -> float:
    """A lower bound on the loss of every feasible fit. The work stops once it is as high as `wanted`."""
    problem, lists = replace(problem, gamma=_VANISHING_GAMMA), _lists_of(problem, iterate.theta)
    loss_slopes = iterate.loss_slopes if len(iterate.loss_slopes) else np.zeros(len(problem.datafit.rows.target))
    loss_term = problem.newton_term(LossState(iterate.coef, loss_slopes, iterate.value_multipliers), _PENALTY)
    best = -math.inf
    with ThreadPoolExecutor(1) as pool, np.errstate(all="ignore"):
        terms = ThreadedTerms(problem, None, iterate.fit.slopes, [lists], _PENALTY, pool)
        lagrangian = AugmentedLagrangian(loss_term, terms, iterate.fit.values)
        for steps in _STEPS_BY_TRY:
            moved = all(time.time() < deadline and lagrangian.newton_step() for _ in range(steps))
            _, slopes, value_multipliers = loss_term.state(accepted=True)
            bound = unpenalized_bound(
                problem.with_value_multipliers(value_multipliers),
                replace(lists, lam=terms.multipliers()),
                slopes if len(slopes) else loss_slopes,
            )
            is_stuck = steps > 2 and -math.inf < bound < wanted - _LEAST_PROGRESS * (wanted - best)
            best = max(best, bound)
            if best >= wanted or is_stuck or not moved:
                break
    return best


def _lists_of(problem: Problem, theta: Theta) -> WorkingSet:
    """θ's nonzeros, after the entries that the constraints keep at the head of each list."""
    matrix, own = theta.to_sparse(np.arange(problem.size), problem.size), problem.first_lists()
    entries = np.r_[own.by_entry(own.owner), matrix.col], np.r_[own.point, matrix.row], np.r_[own.lam, matrix.data]
    lists = WorkingSet.of_entries(problem.size, *entries)
    order = np.lexsort((~lists.equations(), lists.by_entry(lists.owner)))
    return replace(lists, point=lists.point[order], lam=lists.lam[order])
