"""The lower bound at γ = 0, which is finite only if no slope can lower the Lagrangian without end.

So its gradient Σ_i θ_ij (x_i − x_j) has to vanish along every direction in which the slope is unbounded. Given a θ
that nearly does so, each multiplier is changed by a small share of itself until it does to within rounding.
"""

from dataclasses import replace

import numpy as np

from dcvx._certificate.lower_bound import LinearTerms, balanced_bound
from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem
from dcvx._problem.row_loss import row_multipliers
from dcvx._problem.slopes import PlaneGroup, SlopeSet, slope_set_of
from dcvx._problem.tolerances import SLOPE_IMBALANCE
from dcvx._problem.working_set import WorkingSet

_NEGLIGIBLE = 1e-10  # of a plane's multipliers together
_TINY = 1e-150
_BALANCING_PASSES = 2


def unpenalized_bound(problem: Problem, lists: WorkingSet, loss_slopes: Floats) -> float:
    """A lower bound on the least loss without the penalty. It is −∞ if θ cannot be amended."""
    terms = LinearTerms(problem)
    for _ in range(_BALANCING_PASSES):
        lists = _balanced(problem, lists)
    if problem.datafit.n_terms:
        # Only the part of z that a plane's x cannot explain is used, so that its gradient stays as it is.
        whole = slope_set_of(np.full(problem.n, -np.inf), np.full(problem.n, np.inf))
        for _ in range(_BALANCING_PASSES):
            differences = np.column_stack([_residuals(problem, lists, whole, z, 0.0) for z in terms.means.T])
            u = row_multipliers(problem.datafit, loss_slopes, problem.gradient(lists).grad_y)
            problem, lists = terms.balanced(problem, lists, u, differences)

    def in_xi(grad_xi: Floats) -> float:
        is_rounding = np.abs(grad_xi) <= _rounding(problem, lists)
        return float(problem.slope_set.least_products(np.where(is_rounding, 0.0, grad_xi)).sum())

    # A plane that is still out of balance gives up its multipliers, which is always allowed.
    grad_xi = problem.gradient(lists).grad_xi
    grad_xi[np.abs(grad_xi) <= _rounding(problem, lists)] = 0.0
    is_balanced = np.isfinite(problem.slope_set.recession_cone().least_products(grad_xi))
    lists = replace(lists, lam=np.where(lists.by_entry(is_balanced), lists.lam, 0.0))
    return balanced_bound(problem, terms, lists, loss_slopes, in_xi).value


def _balanced(problem: Problem, lists: WorkingSet) -> WorkingSet:
    size = np.abs(lists.lam)
    lists = replace(lists, lam=np.where(size > _NEGLIGIBLE * lists.by_entry(_by_plane(lists, size)), lists.lam, 0.0))
    cone, grad_xi = problem.slope_set.recession_cone(), problem.gradient(lists).grad_xi
    lam = lists.lam + np.abs(lists.lam) * _residuals(problem, lists, cone, np.zeros(problem.size), grad_xi)
    return replace(lists, lam=np.where(lists.equations(), lam, np.maximum(lam, 0.0)))


def _residuals(
    problem: Problem, lists: WorkingSet, cone: SlopeSet, values: Floats, slope_cost: Floats | float
) -> Floats:
    """Each entry's v_ij, for the slope in the cone that minimises slope_cost·ξ + ½ Σ_i |θ_ij| v_ij²."""
    slopes, weight = np.zeros(problem.x.shape), np.abs(lists.lam) + _TINY
    seen = problem.kernel_lists(replace(lists, lam=np.zeros(len(lists))))._replace(equations=len(lists))
    group = PlaneGroup(cone, seen, problem.n, np.full(problem.size, _TINY), slopes + slope_cost, weight, slopes)
    group.evaluate(values)
    return group.shifted_violations()


def _rounding(problem: Problem, lists: WorkingSet) -> Floats:
    """The gradient that the last digits of x could account for, as a column."""
    norms = np.linalg.norm(problem.x, axis=1)
    return SLOPE_IMBALANCE * _by_plane(lists, np.abs(lists.lam) * (norms[lists.point] + lists.by_entry(norms)))[:, None]


def _by_plane(lists: WorkingSet, by_entry: Floats) -> Floats:
    return np.bincount(lists.by_entry(lists.owner), by_entry, len(lists.owner)).astype(float, copy=False)
