"""The upper half of the certificate: turn any iterate into a fit that is feasible for every pair.

The maximum of an iterate's planes, its *envelope*, is feasible. But a point that changes plane pays a jump in the
penalty on its slopes, however small the violation was. So there are three stages.

1. The *lift* adds a small strictly convex function, which gives every pair some slack.
2. Each point takes the highest plane. The points stay in their chunk, and the planes of all chunks pass by.
3. The *repair* gives the points that changed plane the feasible slopes nearest to their own.

Only the searches of the last two stages have to be exact. The lift merely makes their result better. All three work
on chunks, and the driver sees a few sums.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcvx._common.parts import Part
from dcvx._dataflow.chunks import ByChunk, Chunk, Chunks, Step, rows_of
from dcvx._dataflow.graph import batches_of, in_threads
from dcvx._dataflow.search import Forest, Index
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.search import Found, Queries
from dcvx._kernels.tree import build_plane_tree, build_tree
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import Direction, project
from dcvx._problem.tolerances import FEASIBLE_VIOLATION
from dcvx._problem.variables import AnchoredPlanes, Fit, row_dots, squared_norms
from dcvx._problem.working_set import WorkingSet

_SAMPLED_POINTS = 2000  # So many points, with the outermost ones, are enough to choose the lift's direction.
_UNDOING = 4.0  # Bringing lifted values back within their limits is taken to cost this many times its least.
_SMALLER_LIFTS, _SHRINKING = 3, 8.0  # With limits on the values, so many lifts are tried, each so many times smaller.
_UNREPAIRED = 0.2  # The slopes that are not repaired may add this share of the lift's cost to the objective.
_REPAIR_ROUNDS = 12


class Feasible(NamedTuple):
    """A fit that is feasible for every pair."""

    fit: ByChunk
    objective: float
    ideal_objective: float  # This is what a perfect repair would give.


def feasible_fit(chunks: Chunks, iterate: ByChunk, lift_cost: float, repair_below: float) -> Feasible:
    """Find a feasible fit near `iterate`. The repair is costly, so it is made only if it can reach `repair_below`."""
    best = _lifted_envelope(chunks, iterate, lift_cost, repair_below)
    if best.ideal_objective < repair_below:
        return best
    # Bringing a lift back within limits on the values can cost more than it was meant to, so smaller ones are tried.
    objectives, has_limits = zip(*chunks.map("measure-lift", _objective_and_limits, iterate), strict=True)
    for _ in range(_SMALLER_LIFTS if any(has_limits) and sum(objectives) < repair_below else 0):
        other = _lifted_envelope(chunks, iterate, lift_cost := lift_cost / _SHRINKING, repair_below)
        if other.ideal_objective >= best.ideal_objective:
            break
        if (best := other).ideal_objective < repair_below:
            break
    return best


def flattest_fit(chunks: Chunks) -> Feasible:
    """Return the plane with the least slope allowed, through the centre of the points."""
    fit = chunks.made("start-fit", _flat_plane)
    objective = sum(one for one, _ in chunks.map("measure-lift", _objective_and_limits, fit))
    return Feasible(fit, objective, objective)


def _lifted_envelope(chunks: Chunks, iterate: ByChunk, lift_cost: float, repair_below: float) -> Feasible:
    """Run the three stages once, with a lift that costs about `lift_cost`."""
    lift = _lift_for(chunks, iterate, lift_cost) if lift_cost > 0 and chunks.problem.n else None

    step = Step(chunks)
    lifted = step.each("index-planes", _lifted, iterate, lift)
    everywhere = step.shared("share-planes", lifted)
    highest = step.each("certify-block-pairs", _envelope, everywhere)
    planes, envelope, shifts = step.run(keep=[lifted["planes"], highest["fit"]], fetch=[highest["shift"]])
    shift = float(np.average([shift for shift, _ in shifts], weights=[weight for _, weight in shifts]))

    step = Step(chunks)
    levelled = step.each("level-fit", _levelled, envelope, planes, shift)
    fit, objectives = step.run(keep=[levelled["fit"]], fetch=[levelled["objectives"]])
    objective, ideal_objective = np.sum(objectives, axis=0).tolist()
    if ideal_objective >= repair_below or objective == ideal_objective:
        return Feasible(fit, objective, ideal_objective)

    step = Step(chunks)
    indexes = step.shared("share-points", step.each("index-points", _index_points, fit, planes))
    repaired = step.each("repair-slopes", _repaired, fit, planes, indexes, _UNREPAIRED * lift_cost)
    fit, objectives = step.run(keep=[repaired["fit"]], fetch=[repaired["objectives"]])
    return Feasible(fit, sum(objective for objective, _ in objectives), ideal_objective)


def _flat_plane(chunk: Chunk) -> Part[Fit]:
    problem = chunk.points.read()
    slope = problem.slope_set.least()
    return chunk.into.write(Fit(problem.x @ slope, np.tile(slope, (problem.size, 1))))


def _objective_and_limits(chunk: Chunk, fit: Part[Fit]) -> tuple[float, bool]:
    problem = chunk.points.read()
    return problem.objective(fit.read()), bool(len(problem.limits))


class _Lift(NamedTuple):
    """It adds `step` times a direction to a fit, less a constant `level`."""

    direction: Direction
    level: float = 0.0
    step: float = 0.0

    def change(self, problem: Problem, fit: Fit) -> Fit:
        curvature, factor, slope, replaces_fit = self.direction
        bowl = _bowl(problem, problem.x, curvature)
        change = Fit(factor * bowl.values + problem.x @ slope - self.level, factor * bowl.slopes + slope)
        return change.plus(fit, -1.0) if replaces_fit else change


def _lift_for(chunks: Chunks, iterate: ByChunk, cost: float) -> _Lift:
    """Choose the lift that changes the objective by about `cost`, in whichever direction it rises faster."""
    problem = chunks.problem
    x, weight = map(np.concatenate, zip(*chunks.map("measure-lift", _sampled_points), strict=True))
    lift = _Lift(problem.slope_set.lift_direction(x, weight, partial(_bowl, problem, x)))
    if problem.has_intercept:
        change, total = np.sum(chunks.map("measure-lift", _mean_change, iterate, lift), axis=0)
        lift = lift._replace(level=change / total)
    linear, quadratic, undoing = np.sum(chunks.map("measure-lift", _cost_terms, iterate, lift), axis=0)
    if quadratic == 0:
        return lift

    def rise(step: float) -> float:
        return float(np.sum(chunks.map("measure-lift", _rises, iterate, lift._replace(step=step)), axis=0).max())

    step = problem.datafit.step_for(
        cost, float(2 * cost / (abs(linear) + np.sqrt(linear**2 + 2 * quadratic * cost))), rise
    )
    if undoing:
        step = min(step, cost / (_UNDOING * undoing))
    return lift._replace(step=min(step, 1.0) if lift.direction.replaces_fit else step)


def _bowl(problem: Problem, x: Floats, curvature: Floats) -> Fit:
    slopes = x * curvature
    bowl = Fit(0.5 * row_dots(slopes, x), slopes)
    for constraint in problem.constraints:
        bowl = constraint.bowl(bowl)
    return bowl


def _sampled_points(chunk: Chunk) -> tuple[Floats, Floats]:
    """Return points that stand for the chunk, with their weights. Those with the most extreme slopes have none."""
    problem = chunk.points.read()
    runs = np.arange(0, problem.size, 1 + int(chunk.starts[-1]) // _SAMPLED_POINTS)
    slopes = _bowl(problem, problem.x, np.ones(problem.x.shape[1])).slopes
    extreme = np.unique([find(array, axis=0) for array in (problem.x, slopes) for find in (np.argmin, np.argmax)])
    return problem.x[np.r_[runs, extreme]], np.r_[np.add.reduceat(problem.weight, runs), np.zeros(len(extreme))]


def _mean_change(chunk: Chunk, fit: Part[Fit], lift: _Lift) -> tuple[Any, Any]:
    """Return a weighted sum of the change in the values, and that of the weights. Values at a limit come first."""
    problem = chunk.points.read()
    change, prices = lift.change(problem, fit.read()).values, np.abs(problem.limits.multipliers)
    if prices.any():
        return prices @ change[problem.limits.point], prices.sum()
    return problem.weight @ change, problem.weight.sum()


def _cost_terms(chunk: Chunk, part: Part[Fit], lift: _Lift) -> tuple[Any, Any, Any]:
    """Return the first two derivatives of least squares along the lift, and the price of the limits it passes."""
    problem, fit = chunk.points.read(), part.read()
    change, weight, gamma = lift.change(problem, fit), problem.weight, problem.gamma
    linear = weight @ ((fit.values - problem.target) * change.values + gamma * row_dots(fit.slopes, change.slopes))
    quadratic = weight @ (change.values**2 + gamma * squared_norms(change.slopes))
    return linear, quadratic, np.abs(problem.limits.multipliers) @ np.abs(change.values[problem.limits.point])


def _rises(chunk: Chunk, part: Part[Fit], lift: _Lift) -> list[float]:
    problem, fit = chunk.points.read(), part.read()
    change, before = lift.change(problem, fit), problem.objective(fit)
    return [problem.objective(fit.plus(change, sign * lift.step)) - before for sign in (1, -1)]


class _Lifted(NamedTuple):
    planes: Part[AnchoredPlanes]
    tree: Index


class _HighestPlanes(NamedTuple):
    fit: Part[Fit]
    shift: tuple[float, float]  # It has the constant that would be best to add to this chunk, and the chunk's weight.


class _Measured(NamedTuple):
    fit: Part[Fit]
    objectives: tuple[float, float]  # It has the fit's own, and that with the lifted slopes.


def _lifted(chunk: Chunk, part: Part[Fit], lift: _Lift | None) -> _Lifted:
    """Lift the chunk's planes, make each of them admissible by itself, and index them."""
    problem, fit = chunk.points.read(), part.read()
    if lift:
        fit = fit.plus(lift.change(problem, fit), lift.step)
    fit = Fit(fit.values, problem.slope_set.admitted(fit.slopes))
    for constraint in problem.constraints:
        fit = constraint.enforced(problem.x, fit)
    fit = problem.within_limits(fit) or problem.flattest_fit()
    tree = build_plane_tree(problem.x, *fit, problem.n)
    return _Lifted(chunk.into.write(AnchoredPlanes(problem.x, *fit)), Index.of(chunk, tree, problem.x))


def _envelope(chunk: Chunk, everywhere: tuple[_Lifted, ...]) -> _HighestPlanes:
    """Give each point the highest plane: its own, unless another is higher by more than rounding."""
    problem, (planes, indexes) = chunk.points.read(), zip(*everywhere, strict=True)
    own, floors = np.arange(problem.size), planes[chunk.number].read().values + FEASIBLE_VIOLATION
    higher = Forest(chunk, indexes).search(Queries.of_points(problem.x), own, Found.nothing(floors, 1)).deepest
    anchors, values, slopes = rows_of(planes, chunk.starts, np.where(higher < 0, chunk.first + own, higher))
    values = problem.limits.clipped(values + row_dots(slopes, problem.x - anchors))
    shift = problem.datafit.best_shift(values) if problem.has_free_level else 0.0
    return _HighestPlanes(chunk.into.write(Fit(values, slopes)), (shift, float(problem.weight.sum())))


def _levelled(chunk: Chunk, envelope: Part[Fit], planes: Part[AnchoredPlanes], shift: float) -> _Measured:
    values, slopes = envelope.read()
    return _measured(chunk, chunk.points.read(), Fit(values + shift, slopes), planes.read().slopes)


def _measured(chunk: Chunk, problem: Problem, fit: Fit, wanted: Floats) -> _Measured:
    return _Measured(chunk.into.write(fit), (problem.objective(fit), problem.objective(Fit(fit.values, wanted))))


def _index_points(chunk: Chunk, fit: Part[Fit], planes: Part[AnchoredPlanes]) -> Index:
    x, _, slopes = planes.read()
    return Index.of(chunk, build_tree(x, fit.read().values, slopes, chunk.points.read().n), x)


def _repaired(
    chunk: Chunk, part: Part[Fit], planes: Part[AnchoredPlanes], indexes: tuple[Index, ...], budget: float
) -> _Measured:
    problem, fit, wanted = chunk.points.read(), part.read(), planes.read().slopes
    moved = _worth_repairing(problem, fit.slopes, wanted, budget * problem.size / chunk.starts[-1])
    forest, slopes = Forest(chunk._replace(threads=1), indexes), fit.slopes.copy()

    def repair(rows: slice) -> None:
        points = moved[rows]
        slopes[points] = _nearest_slopes(problem, chunk.first, forest, Fit(fit.values, wanted), points, slopes)

    in_threads(repair, batches_of(len(moved), chunk.threads) if len(moved) else [], chunk.threads)
    return _measured(chunk, problem, Fit(fit.values, slopes), wanted)


def _worth_repairing(problem: Problem, slopes: Floats, wanted: Floats, budget: float) -> Ints:
    """Return the points to repair, so that the others' slopes cost at most `budget` more than the `wanted` ones.

    On a flat face nearly every point changes plane, and most of them to one that is almost the same.
    """
    excess = 0.5 * problem.gamma * problem.weight * (squared_norms(slopes) - squared_norms(wanted))
    costly = np.flatnonzero(excess > 0)
    costly = costly[np.argsort(excess[costly])]
    return np.sort(costly[np.cumsum(excess[costly]) > budget])


def _nearest_slopes(problem: Problem, first: int, forest: Forest, ideal: Fit, moved: Ints, feasible: Floats) -> Floats:
    """Return the feasible slopes nearest to the ideal ones at the `moved` points, or else those in `feasible`.

    Each is a tiny quadratic program, solved by adding violated points. Slopes count only once a search finds none.
    """
    lists = problem.first_lists().take(moved)
    lists = replace(lists, owner=lists.owner + first, point=lists.point + first)
    slopes, best, unsettled = ideal.slopes[moved], feasible[moved], np.arange(len(moved))
    for _ in range(_REPAIR_ROUNDS):
        own = moved[unsettled]
        x, values = problem.x[own], ideal.values[own]
        found = Found.nothing(np.full(len(own), FEASIBLE_VIOLATION), problem.n + 1)
        forest.search(Queries.of_planes(slopes, values, x, FEASIBLE_VIOLATION), own, found)
        is_violated = found.deepest >= 0
        for constraint in problem.constraints:
            is_violated |= constraint.violation(x, Fit(values, slopes)) > FEASIBLE_VIOLATION
        is_better = ~is_violated & (squared_norms(slopes) < squared_norms(best[unsettled]))
        best[unsettled[is_better]] = slopes[is_better]
        if not is_violated.any():
            break
        lists = lists.extended(found.offered()).take(np.flatnonzero(is_violated))
        slopes, unsettled = slopes[is_violated], unsettled[is_violated]
        lists = _projected(problem, forest, lists, ideal.slopes[moved[unsettled]], slopes)
    return best


def _projected(problem: Problem, forest: Forest, lists: WorkingSet, wanted: Floats, slopes: Floats) -> WorkingSet:
    """Move `slopes` to the projections of `wanted` on the listed constraints, and return the lists with their λ."""
    members, local = np.unique(np.r_[lists.owner, lists.point], return_inverse=True)
    owner, point = np.split(local.astype(np.int32), [len(lists.owner)])
    x, values = forest.heights_at(members)
    seen = replace(problem, x=x).kernel_lists(replace(lists, owner=owner, point=point))
    return replace(lists, lam=project(problem.slope_set, seen, problem.n, values, wanted, slopes))
