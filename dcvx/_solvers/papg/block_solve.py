"""One block's part of an iteration: the proximal step on its column of θ, by ALCC with Newton steps."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem
from dcvx._problem.variables import Fit
from dcvx._solvers.measures import swept_infeasibility
from dcvx._solvers.newton.descent import State, descend
from dcvx._solvers.newton.sweep import ROUNDING, kept_entries, violators
from dcvx._solvers.papg.column import Column, subproblem
from dcvx._solvers.papg.consensus import Consensus

MAX_PENALTY = 1.0  # momentum makes up for a small one, and a larger one needs more Newton steps than it saves
_CLAIM_DECAY = 0.9


class Settings(NamedTuple):
    """What the driver asks of every block."""

    momentum: float
    rounds: int
    sweeps: bool
    measures_exactly: bool


class Measures(NamedTuple):
    """A block's terms of the sums that the driver steers by."""

    slope_term: float = 0.0
    alignment: float = 0.0  # Σ (a − â)(a − previous a)/m, which is negative when momentum works against the step
    residual: float = 0.0  # how far the last round was from a fixed point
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


def solve_block(problem: Problem, start: Solved, consensus: Consensus, settings: Settings) -> Solved:
    began = time.perf_counter()
    column, measures = _proximal_step(problem, start.column, consensus, settings)
    own, tree = column.own, consensus.tree(problem)
    worst = _worst_listed(problem, column, consensus.values)
    if settings.sweeps:
        offered, found = violators(problem, tree, column.fit.slopes, column.fit.values[: len(own)], own)
        unlisted, worst = np.maximum(found - worst, 0.0), found
        measures = measures._replace(squared_worst=float(worst @ worst), squared_unlisted=float(unlisted @ unlisted))
        violation, _ = column.lists.measure(problem.x[column.members], *column.fit)
        usual = max(float(_largest_by_plane(column, violation).mean()), ROUNDING)
        column = column.renewed(kept_entries(column.lists, violation, usual), offered, consensus.values)
    likely = worst + 0.1 * worst.mean() + 2 * ROUNDING  # any plane may have a violator that is not listed
    squares = swept_infeasibility(
        problem, tree, consensus.values, own, column.fit.slopes, likely, settings.measures_exactly
    )
    measures = measures._replace(squared_infeasibility=squares, entries=len(column.lists))
    return Solved(column, measures, time.perf_counter() - began)


def _proximal_step(
    problem: Problem, column: Column, consensus: Consensus, settings: Settings
) -> tuple[Column, Measures]:
    """Solve the block's own problem, with weights m and targets y + â/m, from the extrapolated multipliers."""
    members, lists, count = column.members, column.lists, len(column.own)
    grad_ahead = column.grad_y + settings.momentum * (column.grad_y - column.previous_grad_y)
    lam_ahead = lists.lam + settings.momentum * (lists.lam - column.previous_lam)
    metric = consensus.metric(members, column.claim)
    own = subproblem(problem, members, consensus.values[members] + grad_ahead / metric, metric)

    state = State(column.fit, replace(lists, lam=lam_ahead), column.sigma)
    for _ in range(settings.rounds):
        state = descend(own, state, max_sigma=MAX_PENALTY)
    # If no round got near enough to update them, they are still the extrapolated ones, which may be negative.
    new = replace(state.lists, lam=lists.lam) if state.lists.lam is lam_ahead else state.lists

    grad_y, grad_xi = own.gradient(new)
    size = np.abs(new.lam)
    touching = np.bincount(new.point, size, len(members)) + np.bincount(new.by_entry(new.owner), size, len(members))
    claim = np.maximum(np.sqrt(touching), _CLAIM_DECAY * column.claim)
    measures = Measures(
        slope_term=problem.slope_set.dual_value(problem.gamma * own.weight[:count], grad_xi[:count]),
        alignment=float((grad_y - grad_ahead) @ ((grad_y - column.grad_y) / metric)),
        residual=state.residual / state.sigma,
        gradient_times_slopes=float(np.vdot(grad_xi[:count], state.fit.slopes)),
    )
    return Column(members, new, lists.lam, state.fit, state.sigma, grad_y, column.grad_y, claim), measures


def _worst_listed(problem: Problem, column: Column, values: Floats) -> Floats:
    """How far each plane is above the shared `values`, at its own point and at those that it lists."""
    shared, count = values[column.members], len(column.own)
    violation, _ = column.lists.measure(problem.x[column.members], *Fit(shared, column.fit.slopes))
    return np.maximum(_largest_by_plane(column, violation) + column.fit.values[:count] - shared[:count], 0.0)


def _largest_by_plane(column: Column, by_entry: Floats) -> Floats:
    """Or zero, if that is more."""
    largest = np.maximum.reduceat(np.append(by_entry, 0.0), column.lists.start[:-1])
    return np.where(column.lists.lengths > 0, np.maximum(largest, 0.0), 0.0)
