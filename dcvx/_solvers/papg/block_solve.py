"""One block's part of an iteration: the proximal step on its column of θ, by ALCC with Newton steps."""

import time
from typing import NamedTuple

import numpy as np

from dcvx._dataflow.graph import batches_of, in_threads
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.tree import Tree
from dcvx._problem.problem import Problem
from dcvx._problem.tolerances import NEGLIGIBLE_VIOLATION
from dcvx._problem.variables import Fit
from dcvx._solvers.measures import swept_infeasibility
from dcvx._solvers.newton.descent import State, descend
from dcvx._solvers.newton.sweep import kept_entries, violators
from dcvx._solvers.papg.column import Column, subproblem
from dcvx._solvers.papg.consensus import Consensus
from dcvx._solvers.papg.heights import IndexedHeights

MAX_PENALTY = 1.0  # at t = 1. A larger one needs more Newton steps than it saves
_CLAIM_DECAY = 0.9


class Settings(NamedTuple):
    """What the driver asks of every block."""

    t: float  # the step's length, against that of the plain proximal gradient method
    rounds: int
    curvature: float  # for each unit of weight: the blocks' metrics add up to it
    sweeps: bool
    measures: bool  # the infeasibility, as every sweep does
    measures_exactly: bool


class Measures(NamedTuple):
    """A block's terms of the sums that the driver steers by."""

    slope_term: float = 0.0
    squared_step: float = 0.0  # of the multipliers, in the step's metric
    gradient_times_slopes: float = 0.0
    squared_infeasibility: float = 0.0
    squared_worst: float = 0.0  # of the planes' worst violations in the sweep
    squared_unlisted: float = 0.0  # of what those are beyond the worst among the listed points
    entries: int = 0


class Solved(NamedTuple):
    column: Column
    measures: Measures = Measures()
    seconds: float = 0.0

    def __sizeof__(self) -> int:
        return self.column.__sizeof__()


Run = tuple[Solved, ...]  # of consecutive blocks: the result of one task


def solve_block(
    problem: Problem,
    start: Solved,
    consensus: Consensus,
    heights: IndexedHeights | None,
    settings: Settings,
    threads: int,
) -> Solved:
    """The `heights` of all points come only with an iteration that measures."""
    began = time.perf_counter()
    column, measures = _proximal_step(problem, start.column, consensus, settings, threads)
    if heights:
        own, slopes, worst = column.own, column.fit.slopes, _worst_listed(problem, column, heights.values)
        if settings.sweeps:
            offered, found = _violators(problem, column, heights.tree, threads)
            unlisted, worst = np.maximum(found - worst, 0.0), found
            measures = measures._replace(
                squared_worst=float(worst @ worst), squared_unlisted=float(unlisted @ unlisted)
            )
            column = _renewed(problem, column, offered, heights.values)
        likely = (
            worst + 0.1 * worst.mean() + 2 * NEGLIGIBLE_VIOLATION
        )  # any plane may have a violator that is not listed
        squares = swept_infeasibility(
            problem, heights.tree, heights.values, own, slopes, likely, settings.measures_exactly
        )
        measures = measures._replace(squared_infeasibility=squares)
    return Solved(column, measures._replace(entries=len(column.lists)), time.perf_counter() - began)


def _proximal_step(
    problem: Problem, column: Column, consensus: Consensus, settings: Settings, threads: int
) -> tuple[Column, Measures]:
    """Solve the block's own problem, with weights m and targets y + a/m, from its last multipliers."""
    members, count, max_sigma = column.members, len(column.own), settings.t * MAX_PENALTY
    values, shares = consensus.values_and_shares(members, column.claim)
    metric = settings.t * settings.curvature * problem.weight[members] * shares
    own = subproblem(problem, members, values + column.grad_y / metric, metric)

    state = State(column.fit, column.lists, min(column.sigma, max_sigma))
    for _ in range(settings.rounds):
        state = descend(own, state, threads, max_sigma=max_sigma)

    new = state.lists
    grad_y, grad_xi = own.gradient(new)
    size = np.abs(new.lam)
    touching = np.bincount(new.point, size, len(members)) + np.bincount(new.by_entry(new.owner), size, len(members))
    claim = np.maximum(np.sqrt(touching).astype(np.float32), _CLAIM_DECAY * column.claim)
    measures = Measures(
        slope_term=problem.slope_set.dual_value(problem.gamma * own.weight[:count], grad_xi[:count]),
        squared_step=float((grad_y - column.grad_y) ** 2 @ (1 / metric)) + state.residual,
        gradient_times_slopes=float(np.vdot(grad_xi[:count], state.fit.slopes)),
    )
    return Column(members, new, state.fit, state.sigma, grad_y, claim), measures


def _violators(problem: Problem, column: Column, tree: Tree, threads: int) -> tuple[Ints, Floats]:
    own, (values, slopes) = column.own, column.fit
    batches = batches_of(len(own), threads)
    found = in_threads(lambda rows: violators(problem, tree, slopes[rows], values[rows], own[rows]), batches, threads)
    offered, worst = map(np.concatenate, zip(*found, strict=True))
    return offered, worst


def _renewed(problem: Problem, column: Column, offered: Ints, values: Floats) -> Column:
    violation, _ = column.lists.measure(problem.x[column.members], *column.fit)
    usual = max(float(_largest_by_plane(column, violation).mean()), NEGLIGIBLE_VIOLATION)
    return column.renewed(kept_entries(column.lists, violation, usual), offered, values)


def _worst_listed(problem: Problem, column: Column, values: Floats) -> Floats:
    """How far each plane is above the shared `values`, at its own point and at those that it lists."""
    shared, count = values[column.members], len(column.own)
    violation, _ = column.lists.measure(problem.x[column.members], *Fit(shared, column.fit.slopes))
    return np.maximum(_largest_by_plane(column, violation) + column.fit.values[:count] - shared[:count], 0.0)


def _largest_by_plane(column: Column, by_entry: Floats) -> Floats:
    """Or zero, if that is more."""
    largest = np.maximum.reduceat(np.append(by_entry, 0.0), column.lists.start[:-1])
    return np.where(column.lists.lengths > 0, np.maximum(largest, 0.0), 0.0)
