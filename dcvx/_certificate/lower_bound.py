"""The lower half of the certificate: the least value of the Lagrangian, which any θ ≥ 0 keeps below the optimum.

For a strongly convex datafit that value is finite. Otherwise it is finite only if the rows have multipliers u that
cancel θ's gradient at each point, that are orthogonal to the linear terms, and that are slopes of the loss. An iterate
meets these only nearly, so θ is amended until it meets them to within rounding.

At γ = 0 the value is finite only if no slope can lower the Lagrangian without end. So the gradient Σ_i θ_ij (x_i − x_j)
has to vanish along every direction in which the slope is unbounded. Given a θ that nearly does so, each multiplier is
changed by a small share of itself until it does to within rounding.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from dcvx._kernels.jit import Floats
from dcvx._problem.datafits import conjugate_value, row_multipliers
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import PlaneGroup, SlopeSet, slope_set_of
from dcvx._problem.theta import ListedTheta, Theta
from dcvx._problem.tolerances import LINEAR_TERM_IMBALANCE, SLOPE_IMBALANCE
from dcvx._problem.variables import Gradient, ratio
from dcvx._problem.working_set import WorkingSet

_NO_SCATTER = 1e-12  # A scatter of the linear terms below this share of the whole weight counts as none.
_SPARE = 0.05  # A point takes others' excess only if it has this share of the loss's slopes to spare on each side.
_AMENDING_PASSES = 3
_SCALING_PASSES = 5  # An excess reaches a corner of its face in about as many steps.
_MOST_SCALING = 0.5  # One pass changes a plane's multipliers by at most this share.
_CHEAP_EXCESS = 30.0  # Up to this many times γw, an excess costs less in a new pair than by scaling planes down.
_HELD_FREEDOM = 1e-5  # A row whose slope is at a limit moves as if it had this much to spare.
_POLISH_REDUCTION, _POLISH_STEPS = 3e-3, 1000  # Conjugate gradients stop at this share of the residual.


class LowerBound(NamedTuple):
    theta: Theta
    value: float


def lower_bound(
    problem: Problem, theta: Theta, gradient: Gradient, nonzeros: Callable[[], WorkingSet], loss_slopes: Floats
) -> LowerBound:
    """What θ proves, given its gradient and the loss's slopes at the iterate. `nonzeros` serve only to amend it."""
    if problem.datafit.is_strongly_convex:
        return LowerBound(theta, problem.dual_value(gradient, loss_slopes))
    return amended_bound(problem, nonzeros(), loss_slopes)


def amended_bound(problem: Problem, lists: WorkingSet, slopes: Floats) -> LowerBound:
    """Amend θ until its dual value is finite, and return both. The value is −∞ if that fails."""
    datafit, terms = problem.datafit, LinearTerms(problem)
    low, _ = datafit.loss.slope_range
    for _ in range(_AMENDING_PASSES if np.isfinite(low) and datafit.n_terms else 1):
        if np.isfinite(low):
            lists = _without_excess(problem, _with_planes_scaled(problem, lists, slopes), slopes)
        if datafit.n_terms:
            u = row_multipliers(datafit, slopes, problem.gradient(lists).grad_y)
            problem, lists = terms.balanced(problem, lists, u, terms.differences(lists))
    in_xi = partial(problem.slope_set.dual_value, problem.gamma * problem.weight)
    return balanced_bound(problem, terms, lists, slopes, in_xi)


def balanced_bound(
    problem: Problem, terms: "LinearTerms", lists: WorkingSet, slopes: Floats, in_xi: Callable[[Floats], float]
) -> LowerBound:
    """The value of an amended θ, or −∞ if it is out of balance. `in_xi` gives the slopes' share, from its gradient."""
    datafit, rows, gradient = problem.datafit, problem.datafit.rows, problem.gradient(lists)
    low, high = datafit.loss.slope_range
    u = terms.without_tied_part(row_multipliers(datafit, slopes, gradient.grad_y))
    summed = (np.abs(u) + rows.weight * _NO_SCATTER) @ np.abs(rows.z) + terms.size(lists)
    if (np.abs(u @ rows.z) > LINEAR_TERM_IMBALANCE * summed).any():
        return LowerBound(ListedTheta(lists, problem.block_size), -np.inf)

    # Scaling keeps every balance, and brings the last of the excess within the loss's slopes.
    scale = 1 / max(1.0, (u / rows.weight).max() / high, (u / rows.weight).min() / low)
    theta = ListedTheta(replace(lists, lam=scale * lists.lam), problem.block_size)
    in_y = conjugate_value(datafit, scale * u) + scale * problem.limits.dual_value()
    return LowerBound(theta, in_y + in_xi(scale * gradient.grad_xi))


def polished_bound(problem: Problem, lists: WorkingSet, slopes: Floats) -> LowerBound:
    """Amend θ after changing each multiplier by a small share of itself, so that its gradient cancels these slopes.

    Newton's steps leave an error there, since pairs keep entering and leaving. With the pairs fixed, the least change
    that removes it and keeps the gradient in ξ solves one linear system. Rows with slope to spare take what is left.
    """
    rows, (low, high), shape = problem.datafit.rows, problem.datafit.loss.slope_range, (problem.size, problem.size)
    group = _as_equations(problem, lists, _whole_space(problem), problem.gamma * problem.weight, 0.0)
    diagonal, product = np.zeros((2, problem.size))
    group.evaluate(product)
    curvature = group.curvature(group.active(), diagonal)
    spare = rows.by_point(rows.weight * (np.minimum(slopes - low, high - slopes) + _HELD_FREEDOM))

    def multiply(vector: Floats) -> Floats:
        curvature.multiply(vector, product)
        return product + spare * vector

    error = problem.gradient(lists).grad_y + rows.by_point(rows.weight * slopes)
    system = scipy.sparse.linalg.LinearOperator(shape, multiply, dtype=float)
    jacobi = scipy.sparse.diags_array(1 / (diagonal + spare))
    group.evaluate(scipy.sparse.linalg.cg(system, -error, rtol=_POLISH_REDUCTION, maxiter=_POLISH_STEPS, M=jacobi)[0])
    return amended_bound(problem, _changed_by_shares(lists, group.shifted_violations()), slopes)


def _with_planes_scaled(problem: Problem, lists: WorkingSet, slopes: Floats) -> WorkingSet:
    """Scale each plane's multipliers, so that the gradient that the loss cannot cancel passes along active pairs.

    This leaves the gradient in the slopes as small as it was, which matters since the dual value divides it by γ.
    First a point whose loss is at a limit of its slope passes its error on to the points that its plane lists. Some
    errors end at points that list none, and there the planes that list the point are scaled down.
    """
    datafit, rows, size = problem.datafit, problem.datafit.rows, problem.size
    is_held = np.isin(slopes, datafit.loss.slope_range)
    least, most = (rows.by_point(rows.weight * limit) for limit in datafit.slope_limits(slopes))
    held = [rows.by_point(rows.weight * np.where(is_held, slopes, limit)) for limit in datafit.loss.slope_range]
    pairs = scipy.sparse.csr_array((lists.lam * ~lists.equations(), lists.point, lists.start), shape=(size, size))
    sent, received, has_list = _by_plane(lists, lists.lam), pairs.sum(axis=0), lists.lengths > 0
    first_u, scale = -problem.gradient(lists).grad_y, np.ones(size)

    def u() -> Floats:
        return first_u - (scale - 1) * sent + (scale - 1) @ pairs

    def passed_on(excess: Floats) -> Floats:
        return np.maximum(scale + np.clip(ratio(excess, sent, 0.0), -_MOST_SCALING, _MOST_SCALING), 0.0)

    for _ in range(_SCALING_PASSES):
        scale = passed_on((now := u()) - np.clip(now, *held))
    for _ in range(_SCALING_PASSES):
        over = ratio(np.maximum(u() - most - _CHEAP_EXCESS * problem.gamma * problem.weight, 0.0), received, 0.0)
        if over.any():
            scale[has_list] *= 1 - np.maximum.reduceat(np.minimum(over, 1.0)[lists.point], lists.start[:-1][has_list])
            scale = passed_on(np.minimum(u() - least, 0.0))
    return replace(lists, lam=lists.lam * lists.by_entry(scale))


def _without_excess(problem: Problem, lists: WorkingSet, slopes: Floats) -> WorkingSet:
    """Pass the gradient that a point's loss cannot cancel to the nearest point whose loss can, through their pair.

    That pair is nearly active, so it costs little. Scaling alone would charge the worst point's excess to all.
    """
    datafit, rows = problem.datafit, problem.datafit.rows
    least, most = (rows.by_point(rows.weight * limit) for limit in datafit.slope_limits(slopes))
    below, above = _SPARE * np.outer(datafit.loss.slope_range, problem.weight)
    u = -problem.gradient(lists).grad_y
    excess = u - np.clip(u, least, most)
    takers, over = np.flatnonzero((u > least - below) & (u < most - above)), np.flatnonzero(excess)
    if not len(takers) or not len(over):
        return lists
    taker = takers[scipy.spatial.KDTree(problem.x[takers]).query(problem.x[over], eps=0.5)[1]]
    plane, point = np.where(excess[over] > 0, over, taker), np.where(excess[over] > 0, taker, over)
    entries = np.r_[lists.by_entry(lists.owner), plane], np.r_[lists.point, point]
    return WorkingSet.of_entries(problem.size, *entries, np.r_[lists.lam, np.abs(excess[over])])


class LinearTerms:
    """Zᵀu has a part between points, which only θ and ν can change, and a part within ties, which u can."""

    def __init__(self, problem: Problem) -> None:
        self._rows = rows = problem.datafit.rows
        self.means = rows.by_point(rows.weight[:, None] * rows.z) / problem.weight[:, None]
        self._within = rows.z - self.means[rows.point]
        self._scatter = self._within.T @ (rows.weight[:, None] * self._within)

    def differences(self, lists: WorkingSet) -> Floats:
        """Return what a unit of each multiplier takes from Zᵀu."""
        of_point = np.where(lists.equations()[:, None], 0.0, self.means[lists.point])
        return self.means[lists.by_entry(lists.owner)] - of_point

    def balanced(
        self, problem: Problem, lists: WorkingSet, u: Floats, differences: Floats
    ) -> tuple[Problem, WorkingSet]:
        """Change each multiplier by a small share of itself, so that no new pair is needed and none turns negative."""
        weighted = np.abs(lists.lam)[:, None] * differences
        nu, of_limits = problem.limits.multipliers, self.means[problem.limits.point]
        weighted_limits = np.abs(nu)[:, None] * of_limits
        shares = self._solved(
            weighted.T @ differences + weighted_limits.T @ of_limits + self._scatter, u @ self._rows.z
        )
        lam = lists.lam + weighted @ shares
        return problem.with_value_multipliers(nu + weighted_limits @ shares), replace(
            lists, lam=np.where(lists.equations(), lam, np.maximum(lam, 0.0))
        )

    def without_tied_part(self, u: Floats) -> Floats:
        return u - self._rows.weight * (self._within @ self._solved(self._scatter, u @ self._rows.z))

    def size(self, lists: WorkingSet) -> Floats:
        return np.abs(lists.lam) @ np.abs(self.means[lists.point])

    def _solved(self, matrix: Floats, right: Floats) -> Floats:
        spectrum, axes = np.linalg.eigh(matrix)
        kept = spectrum > _NO_SCATTER * self._rows.weight.sum()
        return axes[:, kept] @ (right @ axes[:, kept] / spectrum[kept])


_NEGLIGIBLE = 1e-10  # A multiplier below this share of all those of its plane is dropped.
_TINY = 1e-150
_BALANCING_PASSES = 2


def unpenalized_bound(problem: Problem, lists: WorkingSet, loss_slopes: Floats) -> float:
    """A lower bound on the least loss without the penalty. It is −∞ if θ cannot be amended."""
    terms = LinearTerms(problem)
    for _ in range(_BALANCING_PASSES):
        lists = _balanced(problem, lists)
    if np.isfinite(problem.datafit.loss.slope_range[0]):
        lists = _with_planes_scaled(problem, lists, loss_slopes)
    if problem.datafit.n_terms:
        # Only the part of z that a plane's x cannot explain is used, so that its gradient stays as it is.
        whole = _whole_space(problem)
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
    return _changed_by_shares(lists, _residuals(problem, lists, cone, np.zeros(problem.size), grad_xi))


def _changed_by_shares(lists: WorkingSet, shares: Floats) -> WorkingSet:
    lam = lists.lam + np.abs(lists.lam) * shares
    return replace(lists, lam=np.where(lists.equations(), lam, np.maximum(lam, 0.0)))


def _whole_space(problem: Problem) -> SlopeSet:
    return slope_set_of(np.full(problem.n, -np.inf), np.full(problem.n, np.inf))


def _residuals(
    problem: Problem, lists: WorkingSet, cone: SlopeSet, values: Floats, slope_cost: Floats | float
) -> Floats:
    """Each entry's v_ij, for the slope in the cone that minimises slope_cost·ξ + ½ Σ_i |θ_ij| v_ij²."""
    group = _as_equations(problem, lists, cone, np.full(problem.size, _TINY), slope_cost)
    group.evaluate(values)
    return group.shifted_violations()


def _as_equations(
    problem: Problem, lists: WorkingSet, allowed: SlopeSet, ridge: Floats, slope_cost: Floats | float
) -> PlaneGroup:
    """Lay out each plane's least squares on its pairs, with the weights |θ_ij|."""
    slopes, weight = np.zeros(problem.x.shape), np.abs(lists.lam) + _TINY
    seen = problem.kernel_lists(replace(lists, lam=np.zeros(len(lists))))._replace(equations=len(lists))
    return PlaneGroup(allowed, seen, problem.n, ridge, slopes + slope_cost, weight, slopes)


def _rounding(problem: Problem, lists: WorkingSet) -> Floats:
    """The gradient that the last digits of x could account for, as a column."""
    norms = np.linalg.norm(problem.x, axis=1)
    return SLOPE_IMBALANCE * _by_plane(lists, np.abs(lists.lam) * (norms[lists.point] + lists.by_entry(norms)))[:, None]


def _by_plane(lists: WorkingSet, by_entry: Floats) -> Floats:
    return np.bincount(lists.by_entry(lists.owner), by_entry, len(lists.owner)).astype(float, copy=False)
