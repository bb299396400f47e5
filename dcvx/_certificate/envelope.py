"""The upper half of the certificate: turn any iterate into a fit that is feasible for every pair.

Taking the maximum of the planes is enough for feasibility, but a
point that changes plane pays a jump in the slope penalty, however small the violation was. So the fit is
first lifted by a small convex function, and the points that still change plane get their slopes repaired.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.search import highest_planes, worst_points
from dcvx._kernels.tree import Tree, build_plane_tree, build_tree
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import project
from dcvx._problem.tolerances import FEASIBLE_VIOLATION
from dcvx._problem.variables import Fit, squared_norms

_REPAIR_ROUNDS = 12


class Indexed(NamedTuple):
    fit: Fit
    tree: Tree


def index_points(problem: Problem, fit: Fit) -> Indexed:
    return Indexed(fit, build_tree(problem.x, fit.values, fit.slopes, problem.n))


def index_planes(problem: Problem, fit: Fit) -> Indexed:
    return Indexed(fit, build_plane_tree(problem.x, fit.values, fit.slopes, problem.n))


def higher_planes(problem: Problem, planes: Indexed, rows: slice) -> Ints:
    """For each of these points, the highest plane: its own, unless another is higher beyond rounding."""
    own = np.arange(rows.start, rows.stop)
    higher = highest_planes(planes.tree, problem.x[rows], planes.fit.values[rows] + FEASIBLE_VIOLATION, own)
    return np.where(higher < 0, own, higher)


def envelope(problem: Problem, fit: Fit, plane: Ints) -> Fit:
    """The feasible fit in which each point takes the given plane."""
    slopes = fit.slopes[plane]
    values = fit.values[plane] + np.einsum("ij,ij->i", slopes, problem.x - problem.x[plane])
    return Fit(problem.datafit.levelled(values) if problem.has_free_level else problem.limits.clipped(values), slopes)


def worth_repairing(problem: Problem, feasible: Fit, ideal: Fit, budget: float) -> Ints:
    """The points to repair, so that the others' slopes cost at most `budget` more than the ideal ones.

    On a flat face nearly every point changes plane, and most of them to one that is almost the same.
    """
    excess = 0.5 * problem.gamma * problem.weight * (squared_norms(feasible.slopes) - squared_norms(ideal.slopes))
    costly = np.flatnonzero(excess > 0)
    costly = costly[np.argsort(excess[costly])]
    return np.sort(costly[np.cumsum(excess[costly]) > budget])


def repaired_slopes(problem: Problem, points: Indexed, moved: Ints, fallback: Floats) -> Floats:
    """For the `moved` points, the feasible slopes nearest to their own, or else the feasible `fallback`.

    Each is a tiny QP, solved by adding violated points. A slope counts only once a search finds none.
    """
    values, wanted, best = points.fit.values, points.fit.slopes[moved], fallback.copy()
    lists, slopes, open_rows = problem.first_lists().take(moved), wanted.copy(), np.arange(len(moved))
    for _ in range(_REPAIR_ROUNDS):
        owner = lists.owner
        found = worst_points(
            points.tree, slopes, values[owner], problem.x[owner], owner, problem.n + 1, FEASIBLE_VIOLATION
        )
        violated = found.deepest >= 0
        for constraint in problem.constraints:
            violated |= constraint.violation(problem.x[owner], Fit(values[owner], slopes)) > FEASIBLE_VIOLATION
        better = squared_norms(slopes) < squared_norms(best[open_rows])
        best[open_rows[better & ~violated]] = slopes[better & ~violated]
        if not violated.any():
            break
        lists = lists.extended(found.offered()).take(np.flatnonzero(violated))
        slopes, open_rows = slopes[violated], open_rows[violated]
        lam = project(problem.slope_set, problem.kernel_lists(lists), problem.n, values, wanted[open_rows], slopes)
        lists = replace(lists, lam=lam)
    return best
