"""Move planes until their maximum is within the limits on the values.

That is so if no plane is above any point's upper limit, and each plane reaches the lower limit of its own point. Both
concern one plane at a time. So the limits can be met exactly if, and only if, every plane can be moved to meet them.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.ranking import Found
from dcvx._kernels.search import highest_planes, worst_points
from dcvx._kernels.tree import build_plane_tree, build_tree
from dcvx._problem.constraints import KernelLists
from dcvx._problem.slopes.projection import project
from dcvx._problem.variables import Fit, row_dots
from dcvx._problem.working_set import WorkingSet

if TYPE_CHECKING:
    from dcvx._problem.problem import Problem

_ROUNDING, _DIGITS = 1e-12, 1e-14  # in standard deviations of y, and as a share of a limit that is further off
_ROUNDS = 40


class InfeasibleError(ValueError):
    """No function meets the constraints."""


def feasible_near(problem: "Problem", fit: Fit) -> Fit:
    """The maximum of the planes of a feasible fit, after they were moved within the limits."""
    if not len(problem.limits):
        return fit
    if (planes := within_limits(problem, fit)) is None:
        raise InfeasibleError("No function of this shape meets value_bounds and through.")
    x, own = problem.x, np.arange(problem.size)
    higher = highest_planes(build_plane_tree(x, *planes, problem.n), x, planes.values + _ROUNDING, own)
    plane = np.where(higher < 0, own, higher)
    values = planes.values[plane] + row_dots(planes.slopes[plane], x - x[plane])
    return Fit(problem.limits.clipped(values), planes.slopes[plane])


def within_limits(problem: "Problem", fit: Fit) -> Fit | None:
    """Planes near these, whose slopes are admissible already. None if there are none.

    A plane that is too high is lowered, as far as its own lower limit allows. After that it can only turn.
    """
    limits, x = problem.limits, problem.x
    if not len(limits):
        return fit
    if (limits.low > limits.high).any():
        return None
    ceiling, low, own = _Ceiling(problem), limits.lows(problem.size), np.arange(problem.size)
    if problem.has_intercept:
        lowered = fit.values - ceiling.search(fit, x, own, 0.0).depth
        pivots, heights, unsure = x, np.maximum(lowered, low), np.flatnonzero(lowered < low)
    else:
        pivots, heights, unsure = np.zeros(x.shape), np.zeros(problem.size), own
    slopes = fit.slopes.copy()
    turned = _turned(problem, ceiling, Fit(heights[unsure], slopes[unsure]), pivots[unsure], unsure, low[unsure])
    if turned is None:
        return None
    slopes[unsure] = turned
    return Fit(heights + row_dots(slopes, x - pivots), slopes)


class _Ceiling:
    """The points that have an upper limit, at that height."""

    def __init__(self, problem: "Problem") -> None:
        limits, capped = problem.limits, np.isfinite(problem.limits.high)
        self._point, self._n = limits.point[capped], problem.n
        self.x, self.heights = problem.x[self._point], limits.high[capped]
        self._tree = build_tree(self.x, self.heights, np.zeros(self.x.shape), problem.n) if capped.any() else None

    def search(self, planes: Fit, pivots: Floats, owner: Ints, margin: float) -> Found:
        """For those that planes through the pivots are above."""
        if self._tree is None or not len(owner):
            none = np.full((len(owner), 1), -1, np.int32)
            return Found(none, np.zeros(none.shape), none[:, 0], np.zeros(len(owner)))
        guesses = np.minimum(np.searchsorted(self._point, owner), len(self._point) - 1)
        return worst_points(self._tree, planes.slopes, planes.values, pivots, guesses, self._n + 1, margin)


def _turned(
    problem: "Problem", ceiling: _Ceiling, planes: Fit, pivots: Floats, owner: Ints, low: Floats
) -> Floats | None:
    """The nearest slopes with which planes through the pivots meet the limits. Each is a tiny QP."""
    limits, count, reach = problem.limits, len(owner), problem.x[owner] - pivots
    margin = max(_ROUNDING, _DIGITS * max(limits.low.max(), -limits.high.min()))
    # A plane is above a point exactly if it is below that point's mirror image in the pivot.
    x, values = (
        np.vstack([ceiling.x, pivots, pivots - reach]),
        np.r_[ceiling.heights, planes.values, 2 * planes.values - low],
    )
    lists, slopes = WorkingSet.empty(len(ceiling.x) + np.arange(count)), planes.slopes.copy()
    for _ in range(_ROUNDS):
        at = lists.owner - len(ceiling.x)
        found = ceiling.search(Fit(planes.values[at], slopes[at]), pivots[at], owner[at], margin)
        is_short = planes.values[at] + row_dots(slopes[at], reach[at]) < low[at] - margin
        if not len(unsettled := np.flatnonzero(is_short | (found.deepest >= 0))):
            return slopes
        mirrored = np.where(is_short, lists.owner + count, -1).astype(np.int32)
        lists, at = lists.extended(np.column_stack([found.offered(), mirrored])).take(unsettled), at[unsettled]
        moved = slopes[at]
        lam = project(problem.slope_set, KernelLists(x, lists), problem.n, values, planes.slopes[at], moved)
        lists, slopes[at] = replace(lists, lam=lam), moved
    return None
