"""The lower half of the certificate under a row loss.

The Lagrangian has a minimum only if the rows have multipliers u that balance θ's net force at each point, that
are orthogonal to the linear terms, and that are slopes of the loss. An iterate meets these only nearly, so θ is
amended until it meets them to within rounding. The bound is then Σ −u·ȳ − w·loss*(u/w), plus the slopes' part.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dcvx._kernels.jit import Floats
from dcvx._problem.losses import RowLoss
from dcvx._problem.problem import Problem
from dcvx._problem.working_set import WorkingSet

_ROUNDING = 1e-13  # what may be left of Zᵀu, beside the terms of its sum
_NO_SCATTER = 1e-12  # of the whole weight
_SPARE = 0.05  # of a point's range of forces: with less on either side, it takes none from others
_PASSES = 3


def repaired_dual(problem: Problem, rows: RowLoss, lists: WorkingSet, slopes: Floats) -> tuple[WorkingSet, float]:
    """θ as amended and its bound, given the loss's `slopes` at the iterate. The bound is −∞ if it cannot be done."""
    terms = _Terms(problem, rows)
    is_bounded = np.isfinite(rows.loss.slope_range[0])
    for _ in range(_PASSES if is_bounded and problem.n_terms else 1):
        if is_bounded:
            lists = _without_excess(problem, rows, lists)
        if problem.n_terms:
            lists = terms.balanced(lists, _shared_out(rows, slopes, lists.gradient(problem).grad_y))
    gradient = lists.gradient(problem)
    u = terms.without_tied_part(_shared_out(rows, slopes, gradient.grad_y))
    if (
        np.abs(u @ rows.z) > _ROUNDING * ((np.abs(u) + rows.weight * _NO_SCATTER) @ np.abs(rows.z) + terms.size(lists))
    ).any():
        return lists, -np.inf

    # Scaling keeps every balance, and brings the last of the excess within the loss's slopes.
    low, high = rows.loss.slope_range
    scale = 1 / max(1.0, (u / rows.weight).max() / high, (u / rows.weight).min() / low)
    u *= scale
    in_y = -float(u @ rows.target + rows.weight @ rows.loss.conjugate(u / rows.weight))
    in_xi = problem.slope_set.least_value(problem.gamma * problem.weight, scale * gradient.grad_xi)
    return replace(lists, lam=scale * lists.lam), in_y + in_xi + problem.constant


def _shared_out(rows: RowLoss, slopes: Floats, grad_y: Floats) -> Floats:
    """Multipliers near w·slopes that balance `grad_y`. The rows of a tie take the difference as they have room."""
    u = rows.weight * slopes
    missing = (-grad_y - rows.by_point(u))[rows.point]
    low, high = rows.loss.slope_range
    capacity = rows.weight * (np.where(missing > 0, high - slopes, slopes - low) + 1e-9 if np.isfinite(low) else 1.0)
    return u + missing * capacity / rows.by_point(capacity)[rows.point]


def _without_excess(problem: Problem, rows: RowLoss, lists: WorkingSet) -> WorkingSet:
    """Pass the force that a point cannot bear to the nearest point that can, through the pair of the two.

    That pair is nearly active, so it costs little. Scaling alone would charge the worst point's excess to all.
    """
    low, high = rows.loss.slope_range
    slope = -lists.gradient(problem).grad_y / problem.weight
    excess = problem.weight * (slope - np.clip(slope, low, high))
    takers, over = (
        np.flatnonzero((slope > low + _SPARE * -low) & (slope < high - _SPARE * high)),
        np.flatnonzero(excess),
    )
    if not len(takers) or not len(over):
        return lists
    taker = takers[KDTree(problem.x[takers]).query(problem.x[over], eps=0.5)[1]]
    plane, point = np.where(excess[over] > 0, over, taker), np.where(excess[over] > 0, taker, over)
    entries = np.r_[lists.by_entry(lists.owner), plane], np.r_[lists.point, point]
    return WorkingSet.of_entries(problem.size, *entries, np.r_[lists.lam, np.abs(excess[over])])


class _Terms:
    """Zᵀu has a part between points, which only θ can change, and a part within ties, which u can."""

    def __init__(self, problem: Problem, rows: RowLoss) -> None:
        self._rows = rows
        self._means = rows.by_point(rows.weight[:, None] * rows.z) / problem.weight[:, None]
        self._within = rows.z - self._means[rows.point]
        self._scatter = self._within.T @ (rows.weight[:, None] * self._within)

    def balanced(self, lists: WorkingSet, u: Floats) -> WorkingSet:
        """Change each multiplier by a small share of itself, so that no new pair is needed and none turns negative."""
        plane = lists.by_entry(lists.owner)
        is_pin = plane == lists.point
        differences = self._means[plane] - np.where(is_pin[:, None], 0.0, self._means[lists.point])
        weighted = np.abs(lists.lam)[:, None] * differences
        lam = lists.lam + weighted @ self._solved(weighted.T @ differences + self._scatter, u @ self._rows.z)
        return replace(lists, lam=np.where(is_pin, lam, np.maximum(lam, 0.0)))

    def without_tied_part(self, u: Floats) -> Floats:
        return u - self._rows.weight * (self._within @ self._solved(self._scatter, u @ self._rows.z))

    def size(self, lists: WorkingSet) -> Floats:
        return np.abs(lists.lam) @ np.abs(self._means[lists.point])

    def _solved(self, matrix: Floats, right: Floats) -> Floats:
        spectrum, axes = np.linalg.eigh(matrix)
        kept = spectrum > _NO_SCATTER * self._rows.weight.sum()
        return axes[:, kept] @ (right @ axes[:, kept] / spectrum[kept])
