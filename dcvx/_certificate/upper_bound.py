"""The certificate's two passes over the block pairs, as task graphs.

Bend a nearly feasible fit a little, so that every pair has some slack and few points change plane.

The upper half of the certificate: turn any iterate into a fit that is feasible for every pair.

Taking the maximum of the planes is enough for feasibility, but a
point that changes plane pays a jump in the slope penalty, however small the violation was. So the fit is
first lifted by a small convex function, and the points that still change plane get their slopes repaired.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.search import PairSearch
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.search import highest_planes, worst_points
from dcvx._kernels.tree import Tree, build_plane_tree, build_tree
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import project
from dcvx._problem.tolerances import FEASIBLE_VIOLATION
from dcvx._problem.variables import Fit, row_dots, squared_norms

_UNDOING = 4.0  # times the least that it can cost to bring the lifted values back within their limits


def lift(problem: Problem, fit: Fit, cost: float) -> Fit:
    """The fit, moved towards a strictly convex one by about `cost` in the objective, and then made admissible."""
    if cost > 0 and problem.n:
        change, longest_step = problem.slope_set.lift_direction(problem.x, problem.weight, fit, partial(_bowl, problem))
        # Moving a value that is at a limit costs |ν| to undo.
        limited, prices = problem.limits.point, np.abs(problem.limits.multipliers)
        if problem.has_intercept:
            level = np.average(change.values, weights=problem.weight)
            level = np.average(change.values[limited], weights=prices) if prices.any() else level
            change = Fit(change.values - level, change.slopes)
        if undoing := _UNDOING * float(prices @ np.abs(change.values[limited])):
            longest_step = min(longest_step, cost / undoing)
        fit = fit.plus(change, min(_step(problem, fit, change, cost), longest_step))
    fit = Fit(fit.values, problem.slope_set.admitted(fit.slopes))
    for constraint in problem.constraints:
        fit = constraint.enforced(problem.x, fit)
    return problem.within_limits(fit) or problem.flattest_fit()


def _bowl(problem: Problem, curvature: Floats) -> Fit:
    slopes = problem.x * curvature
    bowl = Fit(0.5 * row_dots(slopes, problem.x), slopes)
    for constraint in problem.constraints:
        bowl = constraint.bowl(bowl)
    return bowl


def _step(problem: Problem, fit: Fit, change: Fit, cost: float) -> float:
    """The step at which the objective has changed by `cost`, in whichever direction it rises faster."""
    weight, gamma = problem.weight, problem.gamma
    linear = abs(weight @ ((fit.values - problem.target) * change.values + gamma * row_dots(fit.slopes, change.slopes)))
    quadratic = weight @ (change.values**2 + gamma * squared_norms(change.slopes))
    if quadratic == 0:
        return 0.0
    before = problem.objective(fit)

    def rise(step: float) -> float:
        return max(problem.objective(fit.plus(change, sign * step)) for sign in (1, -1)) - before

    return problem.datafit.step_for(cost, float(2 * cost / (linear + np.sqrt(linear**2 + 2 * quadratic * cost))), rise)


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


_SLOPES_PER_TASK = 500
_SMALLER_LIFTS = 3
_UNREPAIRED = 0.2  # of the lift's cost: what the slopes that are not repaired may add to the objective


def feasible_fit(flow: Flow, iterate: Fit, lift_cost: float, repair_below: float) -> tuple[Fit, float]:
    """A fit near `iterate` that is feasible for every pair, and the objective that a perfect repair would give.

    The repair costs several passes, so it is made only if that objective is under `repair_below`.
    """
    problem, best = flow.problem, _lifted_envelope(flow, iterate, lift_cost, repair_below)
    # Bringing a lift back within limits on the values can cost more than it was meant to, so smaller ones are tried.
    for _ in range(_SMALLER_LIFTS if len(problem.limits) else 0):
        if not problem.objective(iterate) < repair_below <= best[1]:
            break
        other = _lifted_envelope(flow, iterate, lift_cost := lift_cost / 8, repair_below)
        if other[1] >= best[1]:
            break
        best = other
    return best


def _lifted_envelope(flow: Flow, iterate: Fit, lift_cost: float, repair_below: float) -> tuple[Fit, float]:
    problem, tasks = flow.problem, len(flow.strips())
    lifted = lift(problem, iterate, lift_cost)

    search = PairSearch(flow, tasks)
    planes = search.index("index-planes", index_planes, lifted)
    batches = [(rows,) for rows in search.batches(problem.size)]
    plane = np.concatenate(search.run("certify-block-pairs", higher_planes, planes, batches))
    feasible = envelope(problem, lifted, plane)

    ideal = Fit(feasible.values, lifted.slopes)
    ideal_objective = problem.objective(ideal)
    if ideal_objective < repair_below and len(
        moved := worth_repairing(problem, feasible, ideal, _UNREPAIRED * lift_cost)
    ):
        search = PairSearch(flow, min(tasks, len(moved) // _SLOPES_PER_TASK))
        points = search.index("index-points", index_points, ideal)
        repairs = [(moved[rows], feasible.slopes[moved[rows]]) for rows in search.batches(len(moved))]
        feasible.slopes[moved] = np.concatenate(search.run("repair-slopes", repaired_slopes, points, repairs))
    return feasible, ideal_objective
