"""From an iterate at a small γ to multipliers for γ = 0, by the method of multipliers on the iterate's own pairs.

An update of λ after minimising over the slopes leaves no gradient in them, and minimising over y and β balances the
loss as well. So the new multipliers are the feasible ones nearest to the old, whichever method those came from.
"""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from dcvx._certificate.unpenalized import unpenalized_bound
from dcvx._problem.datafits import LossState
from dcvx._problem.iterate import Iterate
from dcvx._problem.problem import Problem
from dcvx._problem.theta import Theta
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.newton.lagrangian import AugmentedLagrangian
from dcvx._solvers.newton.plane_terms import ThreadedTerms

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
                problem.priced(value_multipliers),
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
