"""The blocks' part of an iteration: a proximal step on each column of θ, and now and then a sweep.

The step is the ordinary problem on the block's members, with weights m and targets y + a/m. Here y has the shared
values, a is the column's last gradient, and m is the block's share of each point's weight times the step's length.
ALCC with Newton steps solves it roughly, from the last multipliers. A sweep then checks the block's planes against the
points of all chunks, and lists those that they violate most.
"""

import time
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dcvx._common.parts import Part
from dcvx._dataflow.chunks import Chunk, rows_of
from dcvx._dataflow.search import Forest, Heights
from dcvx._kernels.jit import Floats
from dcvx._kernels.search import Found, Queries
from dcvx._problem.datafits import PointSquares
from dcvx._problem.problem import Problem
from dcvx._problem.tolerances import NEGLIGIBLE_VIOLATION
from dcvx._problem.variables import Fit
from dcvx._solvers.measures import drawn_planes
from dcvx._solvers.newton.descent import State, descend, first_penalty
from dcvx._solvers.newton.sweep import MAX_NEW_POINTS, kept_entries
from dcvx._solvers.papg.column import ChunkColumns, Column
from dcvx._solvers.papg.consensus import Consensus, Gradients, Halo, Shared, gradients_of

_MAX_PENALTY = 0.2  # This holds at t = 1. A larger penalty needs more Newton steps than it saves.
# A block whose Newton steps fall short cuts its penalty to this share. Otherwise its column could stand still for long.
_RETREAT = 0.25
_DEMAND_DECAY = 0.9  # A block's demand falls no faster, so that the shares stay steady.
_UNLISTED_CHANCE = 0.1  # Any plane may have a violator that is not listed, of this share of the mean worst violation.


class BlockSettings(NamedTuple):
    """What the driver asks of every block in one iteration."""

    t: float  # The step is this many times as long as that of the plain proximal gradient method.
    rounds: int
    curvature: float  # For each unit of a point's weight, the metrics of its blocks add up to this.
    sweeps: bool
    measures: bool  # It says whether to measure the infeasibility, as every sweep does.
    measures_exactly: bool


class Measures(NamedTuple):
    """Terms of the sums that the driver steers by."""

    slope_term: float = 0.0  # This is the slopes' share of the dual value.
    squared_step: float = 0.0  # This is the multipliers' move, in the step's metric.
    duality_gap: float = 0.0
    squared_infeasibility: float = 0.0
    squared_worst: float = 0.0  # This adds up the planes' worst violations in the sweep.
    squared_unlisted: float = 0.0  # This adds up by how much those exceed the worst among the listed points.
    entries: int = 0

    @classmethod
    def total(cls, terms: "list[Measures]") -> "Measures":
        return cls(*map(sum, zip(*terms, strict=True)))


class Solved(NamedTuple):
    """The result of a chunk's task."""

    columns: Part[ChunkColumns]
    inside: Part[Gradients]
    halo: Halo
    numbers: tuple[Measures, tuple[float, ...]] = (Measures(), ())  # The second has each block's seconds.


def start_columns(chunk: Chunk, coef: Floats) -> Solved:
    """Begin with θ = 0, where every plane is flat and passes through its own target."""
    problem, columns = chunk.points.read().at(coef), []
    values, _ = problem.datafit.first_guess(problem.x[:, : problem.n], problem.has_intercept)
    for rows in map(problem.block_rows, range(problem.n_blocks)):
        x, zeros = problem.x[rows], np.zeros(rows.stop - rows.start)
        fit = Fit(values[rows], np.tile(problem.slope_set.least(), (len(x), 1)))
        members, lists = chunk.first + np.arange(rows.start, rows.stop), replace(problem, x=x).first_lists()
        columns.append(Column(members, x, lists, fit, first_penalty(problem), zeros, zeros.astype(np.float32)))
    return Solved(chunk.into.write(ChunkColumns(columns)), *gradients_of(chunk, columns))


def resume_columns(chunk: Chunk, columns: Part[ChunkColumns]) -> Solved:
    return Solved(columns, *gradients_of(chunk, columns.read()))


def own_planes(chunk: Chunk, columns: Part[ChunkColumns]) -> Part[Fit]:
    """Return each plane as its own block has it, which is nearer to feasible than the shared values with its slopes."""
    return chunk.into.write(Fit.joined([column.own_fit for column in columns.read()]))


def solve_chunk(
    chunk: Chunk, before: Part[ChunkColumns], shared: tuple[Shared, ...], settings: BlockSettings
) -> Solved:
    """Take the step of each block in a chunk."""
    problem, columns, measures, seconds = chunk.points.read(), list(before.read()), [], []
    members = np.concatenate([column.members for column in columns])
    consensus = _by_column(rows_of([one.consensus for one in shared], chunk.starts, members), columns)
    for block, at_members in enumerate(consensus):
        began = time.perf_counter()
        columns[block], terms = _proximal_step(problem, columns[block], at_members, settings, chunk.threads)
        measures.append(terms)
        seconds.append(time.perf_counter() - began)
    began = time.perf_counter()
    if settings.measures:
        indexes = [one.tree for one in shared if one.tree]
        measures.append(_check_planes(problem, chunk, columns, consensus, Forest(chunk, indexes), settings))
    total = Measures.total(measures)._replace(entries=sum(len(column.lists) for column in columns))
    parts = chunk.into.write(ChunkColumns(columns)), *gradients_of(chunk, columns)
    in_common = (time.perf_counter() - began) / len(columns)
    return Solved(*parts, (total, tuple(own + in_common for own in seconds)))


def _by_column(consensus: Consensus, columns: list[Column]) -> list[Consensus]:
    ends = list(accumulate(len(column.members) for column in columns))[:-1]
    return [Consensus(*arrays) for arrays in zip(*(np.split(array, ends) for array in consensus), strict=True)]


def _proximal_step(
    problem: Problem, column: Column, consensus: Consensus, settings: BlockSettings, threads: int
) -> tuple[Column, Measures]:
    """Solve one block's problem roughly, and return its new column with its terms of the driver's sums."""
    count, max_sigma = column.size, settings.t * _MAX_PENALTY
    metric = settings.t * settings.curvature * consensus.weight * consensus.shares(column.demand)
    datafit = PointSquares(consensus.values + column.grad_y / metric, metric)
    own = replace(problem, x=column.x, weight=consensus.weight, datafit=datafit)
    state = State(column.fit, column.lists, min(column.sigma, max_sigma))
    for _ in range(settings.rounds):
        state = descend(own, state, threads, max_sigma=max_sigma)

    lists, (grad_y, grad_xi) = state.lists, own.gradient(state.lists)
    sizes = np.abs(lists.lam)
    at_member = np.bincount(lists.point, sizes, own.size) + np.bincount(lists.by_entry(lists.owner), sizes, own.size)
    demand = np.maximum(np.sqrt(at_member).astype(np.float32), _DEMAND_DECAY * column.demand)
    measures = Measures(
        slope_term=problem.slope_set.dual_value(problem.gamma * own.weight[:count], grad_xi[:count]),
        squared_step=float((grad_y - column.grad_y) ** 2 @ (1 / metric)) + state.residual,
        duality_gap=-float(grad_y @ consensus.values + np.vdot(grad_xi[:count], state.fit.slopes)),
    )
    sigma = state.sigma if state.accepted else _RETREAT * state.sigma
    return Column(column.members, column.x, lists, state.fit, sigma, grad_y, demand), measures


def _check_planes(
    problem: Problem,
    chunk: Chunk,
    columns: list[Column],
    shared: list[Consensus],
    forest: Forest,
    settings: BlockSettings,
) -> Measures:
    """Measure the planes' violations at the shared values. In a sweep, also renew the `columns` in place."""
    values = np.concatenate([at.values[: column.size] for column, at in zip(columns, shared, strict=True)])
    worst = np.concatenate([_worst_listed(column, at.values) for column, at in zip(columns, shared, strict=True)])
    own, measures = Fit.joined([column.own_fit for column in columns]), Measures()
    if settings.sweeps:
        found = Found.nothing(np.full(problem.size, NEGLIGIBLE_VIOLATION), min(problem.n + 1, MAX_NEW_POINTS))
        queries = Queries.of_planes(own.slopes, own.values, problem.x, NEGLIGIBLE_VIOLATION)
        forest.search(queries, np.arange(problem.size), found)
        unlisted, worst = np.maximum(found.depth - worst, 0.0), found.depth
        measures = Measures(squared_worst=float(worst @ worst), squared_unlisted=float(unlisted @ unlisted))
        _renew(columns, found, forest)
    likely = worst + _UNLISTED_CHANCE * worst.mean() + 2 * NEGLIGIBLE_VIOLATION
    planes, chance = drawn_planes(likely, int(chunk.starts[-1]), settings.measures_exactly)
    squares = forest.squared_violations(Queries.of_planes(own.slopes[planes], values[planes], problem.x[planes], 0.0))
    return measures._replace(squared_infeasibility=float(squares @ (1 / chance)))


def _renew(columns: list[Column], found: Found, forest: Forest) -> None:
    """List the violators that a sweep has found, and drop the pairs that have long been slack."""
    offers = np.split(found.offered(), list(accumulate(column.size for column in columns))[:-1])
    newcomers = [column.outside(offered) for column, offered in zip(columns, offers, strict=True)]
    heights, first = forest.heights_at(np.concatenate(newcomers)), 0
    for block, (offered, points) in enumerate(zip(offers, newcomers, strict=True)):
        column, rows = columns[block], slice(first, first := first + len(points))
        violation, _ = column.lists.measure(column.x, *column.fit)
        usual = max(float(_largest_by_plane(column, violation).mean()), NEGLIGIBLE_VIOLATION)
        grown = column.joined_by(points, Heights(heights.x[rows], heights.values[rows]))
        columns[block] = grown.renewed(kept_entries(column.lists, violation, usual), offered)


def _worst_listed(column: Column, shared: Floats) -> Floats:
    """Return how far each plane is above the `shared` values, at its own point and at those that it lists."""
    violation, _ = column.lists.measure(column.x, shared, column.fit.slopes)
    return np.maximum(_largest_by_plane(column, violation) + column.own_fit.values - shared[: column.size], 0.0)


def _largest_by_plane(column: Column, by_entry: Floats) -> Floats:
    """Return the largest entry in each plane's list, or zero if none is positive."""
    largest = np.maximum.reduceat(np.append(by_entry, 0.0), column.lists.start[:-1])
    return np.where(column.lists.lengths > 0, np.maximum(largest, 0.0), 0.0)
