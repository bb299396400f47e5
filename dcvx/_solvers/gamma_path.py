"""The fit without a penalty, as the limit of the fits for a falling γ (Lemma 1 of the paper).

The fits on the way are only warm starts, so a method that can follow the path passes the large γ with a few iterations
each. From there on each γ is solved. The end is proved if a lower bound at γ = 0 is within `tol` of the fit's loss.
Only where no such bound can be had is it observed, from the loss having come to rest.

The bound's multipliers come from the method of multipliers at γ = 0, on the iterate's own pairs. An update of λ after
minimising over the slopes leaves no gradient in them, and minimising over y and β balances the loss as well. So the new
multipliers are the feasible ones nearest to the old, whichever method those came from. With one feature
they come from solving the problem at γ = 0 on its knots.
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
from dcvx._solvers.newton.one_feature import is_line, solve_line

LAST_GAMMA = 1e-14  # A path that has not ended by here has stalled.
LAST_PASSED_GAMMA = 2e-9  # Every γ below this is solved.
# These are multiples of `tol`.
_SMALL_PENALTY = 0.3  # From a penalty of this share of the loss on, each γ is solved.
_ACCURACY_TO_TRY = 0.7  # A fit is solved to this gap, which leaves the rest of `tol` to the proof.
_ACCURACY_TO_PROVE = 0.3  # Once a proof has fallen short, the later ones are left more.
_ACCURACY_TO_OBSERVE = 0.02  # Without a proof, each fit has to be finer than the fall of the loss that it is to detect.
_WITHIN_REACH = 5.0  # A proof is tried once the penalty, or the last fall of the loss, is below this share of the loss.

_FEW_POINTS = 300  # With so few, the finest accuracy costs little, and users compare the fit with other solvers'.
_MOST_PAIRS = 4_000_000  # One process takes on no more multipliers for a proof.
_NO_EXTENT = 1e-6  # Rounding leaves collinear columns this share of the extent of a neighbourhood's widest direction.
_VANISHING_GAMMA = 1e-24  # It stands for zero in the proof's Newton steps, which need some ridge.
_PENALTY = 0.02  # This is the σ of those steps. A soft one keeps the new multipliers near the old.
_STEPS_BY_TRY = (0, 2, 4, 8, 16)  # The bound is computed after each of these numbers of further steps.
_LINE_SHARE = 0.1  # With one feature, the problem at γ = 0 is solved to this share of the gap that is allowed.
_LEAST_PROGRESS = 0.9  # A try that leaves more than this share of the shortfall is the last.


class End(NamedTuple):
    """This is what is known of the least loss without a penalty."""

    how: str = ""  # It is "proved" or "observed" once that loss is reached.
    lower_bound: float = 0.0


def has_small_penalty(problem: Problem, iterate: Iterate, tol: float) -> bool:
    """Tell whether the penalty is so small beside the loss that the path may be near its end."""
    problem = problem.at(iterate.coef)
    loss = problem.datafit.value(iterate.fit.values)
    return problem.objective(iterate.fit) - loss <= _SMALL_PENALTY * tol * loss * problem.datafit.ordinary_share(loss)


class Path:
    """It is shown the solved fits in turn, and says how finely to solve the next one and when the end is reached."""

    def __init__(self, tol: float, points: int) -> None:
        self._tol, self.accuracy = tol, tol * (_ACCURACY_TO_OBSERVE if points <= _FEW_POINTS else _ACCURACY_TO_TRY)
        self._last_loss = math.inf
        self._fine_losses: list[float] = []  # These fits were solved finely enough for the end to be observed.

    def end_at(self, problem: Problem, bounds: Bounds, iterate: Iterate | None, deadline: float) -> End:
        """Tell whether the fit in `bounds` is within `tol` of the least loss."""
        datafit = problem.datafit.at(bounds.coef)
        loss = datafit.value(bounds.fit.values)
        allowed = self._tol * loss * datafit.ordinary_share(loss)
        if loss - datafit.constant <= max(allowed, _no_loss(problem, self._tol)):
            return End("proved", min(datafit.constant, loss))
        penalty, fall, self._last_loss = bounds.objective - loss, self._last_loss - loss, loss
        if self.accuracy <= _ACCURACY_TO_OBSERVE * self._tol:
            self._fine_losses.append(loss)
        if iterate is None or min(penalty, fall) > _WITHIN_REACH * allowed:
            return End()
        bound = -math.inf
        if iterate.working_set <= _MOST_PAIRS:
            bound = _least_loss_bound(problem, iterate, loss, allowed, deadline)
        if bound > 0 and is_lower_bound(bound, loss):  # A gap that stays open is the mark of a plateau.
            self.accuracy = min(self.accuracy, _ACCURACY_TO_PROVE * self._tol)
            return End("proved" if bound >= loss - allowed else "", min(bound, loss))
        self.accuracy = _ACCURACY_TO_OBSERVE * self._tol
        is_at_rest = _is_at_rest(self._fine_losses, allowed) and penalty <= allowed
        return End("observed" if is_at_rest and problem.gamma <= _gamma_past_plateaus(problem) else "")


def _is_at_rest(losses: Sequence[float], allowed: float) -> bool:
    """Tell whether the loss has stopped. Near the end its falls shrink, and near the edge of a plateau they grow."""
    if len(losses) < 3:
        return False
    earlier, last = -np.diff(losses[-3:])
    return bool(earlier + last <= allowed and last <= max(earlier / 5, _ACCURACY_TO_OBSERVE * allowed))


def _no_loss(problem: Problem, tol: float) -> float:
    """Return a loss that counts as none. That of data without noise falls with γ, so no relative gap can close.

    Medians keep one far target, or one large weight, from setting its scale.
    """
    spread = np.median(np.abs(problem.target - np.median(problem.target))) or 1.0
    ordinary, rounding = problem.datafit.loss.value(
        np.array([[spread, -spread], [FEASIBLE_VIOLATION, -FEASIBLE_VIOLATION]])
    ).min(axis=1)
    weight = np.minimum(problem.weight, np.quantile(problem.weight, 0.25, method="lower")).sum()
    return float(weight * (min(0.1 * tol, 1e-5) ** 2 * ordinary + rounding))


def _gamma_past_plateaus(problem: Problem) -> float:
    """Return a γ below which the fit cannot rest and then move again.

    A slope across a distance d stays flat until γ falls to d², and for longer if its point is heavier than the others.
    """
    nearest = scipy.spatial.KDTree(problem.x).query(problem.x, k=2, eps=1.0)[0][:, 1].min()
    return float(0.1 * min(nearest, _thinnest(problem)) ** 2 * np.median(problem.weight) / problem.weight.max())


def _thinnest(problem: Problem) -> float:
    """Return the least extent of any neighbourhood in any direction. Points in k-d order are neighbours."""
    size = min(problem.size, max(16, 2 * problem.n + 2))
    runs = problem.x[: problem.size // size * size].reshape(-1, size, problem.x.shape[1])
    extents = np.linalg.svdvals(runs - runs.mean(axis=1, keepdims=True)) / np.sqrt(size)
    return float(np.where(extents > _NO_EXTENT * extents[:, :1], extents, 1.0).min())


def _least_loss_bound(problem: Problem, iterate: Iterate, loss: float, allowed: float, deadline: float) -> float:
    """Return a lower bound on the loss of every feasible fit. The work stops once it is within `allowed` of `loss`."""
    problem, fit = replace(problem, gamma=_VANISHING_GAMMA), iterate.candidate
    loss_slopes = iterate.loss_slopes if len(iterate.loss_slopes) else np.zeros(len(problem.datafit.rows.target))
    start, wanted, best = LossState(iterate.coef, loss_slopes, iterate.value_multipliers), loss - allowed, -math.inf

    def bound_from(lists: WorkingSet, state: LossState) -> float:
        slopes = state.loss_slopes if len(state.loss_slopes) else loss_slopes
        return unpenalized_bound(problem.with_value_multipliers(state.value_multipliers), lists, slopes)

    with ThreadPoolExecutor(1) as pool, np.errstate(all="ignore"):
        if is_line(problem) and (line := solve_line(problem, fit, start, _LINE_SHARE * allowed / loss, deadline)):
            best = bound_from(line.lists.nonzero(), line.loss_state)
            if best >= wanted or problem.datafit.at(line.loss_state.coef).value(line.fit.values) < wanted:
                return best
        loss_term, lists = problem.newton_term(start, _PENALTY), _lists_of(problem, iterate.theta)
        terms = ThreadedTerms(problem, None, fit.slopes, [lists], _PENALTY, pool)
        lagrangian = AugmentedLagrangian(loss_term, terms, fit.values)
        for steps in _STEPS_BY_TRY:
            moved = all(time.time() < deadline and lagrangian.newton_step() for _ in range(steps))
            bound = bound_from(replace(lists, lam=terms.multipliers()), loss_term.state(accepted=True))
            is_stuck = steps > 2 and -math.inf < bound < wanted - _LEAST_PROGRESS * (wanted - best)
            best = max(best, bound)
            if best >= wanted or is_stuck or not moved:
                break
    return best


def _lists_of(problem: Problem, theta: Theta) -> WorkingSet:
    """Return lists of θ's nonzeros, after the entries that the constraints keep at the head of each list."""
    (points, planes, values), own = theta.entries(), problem.first_lists()
    entries = np.r_[own.by_entry(own.owner), planes], np.r_[own.point, points], np.r_[own.lam, values]
    lists = WorkingSet.of_entries(problem.size, *entries)
    order = np.lexsort((~lists.equations(), lists.by_entry(lists.owner)))
    return replace(lists, point=lists.point[order], lam=lists.lam[order])
