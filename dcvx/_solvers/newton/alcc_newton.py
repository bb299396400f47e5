"""ALCC-Newton: the paper's augmented Lagrangian method, with Newton steps on a working set of pairs.

A round minimises the augmented Lagrangian on the working set and updates the multipliers (`descent`), and then checks
every plane against all points to renew the set (`sweep`). ALCC is from Aybat and Wang, "A Parallel Method for Large
Scale Convex Regression Problems" (arXiv 1407.7220).

While the working set fits one worker, a round is one task graph. Beyond that, the lists live in the store between
rounds and in `shards` on the workers during one, and the driver steers the Newton steps.
"""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcvx._certificate.bounds import Iterate
from dcvx._certificate.lower_bound import lower_bound, polished_bound
from dcvx._common.errors import InputError
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph
from dcvx._dataflow.resources import Footprint, Resources, Size, memory_shortfall
from dcvx._kernels.jit import Floats
from dcvx._kernels.lanes import BATCH
from dcvx._kernels.tree import BRANCH, Tree
from dcvx._problem.datafits import LossState
from dcvx._problem.problem import Problem
from dcvx._problem.theta import ListedTheta, ShardedLists, Theta, WrittenRun
from dcvx._problem.tolerances import NEGLIGIBLE_VIOLATION
from dcvx._problem.variables import Fit, Gradient
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.measures import duality_gap, swept_infeasibility
from dcvx._solvers.newton.descent import State, cold_start, descend, first_penalty, minimise
from dcvx._solvers.newton.one_feature import is_line, solve_line
from dcvx._solvers.newton.shards import ShardedTerms
from dcvx._solvers.newton.sweep import MAX_NEW_POINTS, Swept, index_fit, sweep
from dcvx._solvers.solver import MODELS, Solver, Storage, Tuning

_RESTART_PENALTY, _MOST_RELIEF = 0.3, 1e3  # At a new γ, σ falls to the first, but by no more than the second factor.
# With one feature, the first iterations solve to these gaps. Ordinary rounds follow if rounding spoils them.
_LINE_ACCURACIES = (1e-5, 1e-8, 1e-11)
_ROUNDS_PER_GAMMA = 2  # These keep up with the path to γ = 0, and do the early work of solving its last γ.
_LEAST_FIRST_GAMMA = 1e-9  # The path to γ = 0 never starts lower, since the dual value magnifies rounding by 1/γ.
_NEAR_END = 2e-3  # A quantile's θ is polished once the violations add up to less than this share of the lower bound.
_SECONDS_FOR_WORKERS = 120.0  # A fit that lacks memory waits this long for lost workers to be replaced.

# These are the terms of the memory estimate. The bytes are counted from the arrays, and checked against measured peaks.
_ENTRIES_PER_POINT = 22  # The working set peaks at about 15 for large bowls, and at 40 or more for flat faces.
_ENTRIES_ON_A_LINE = 3  # With one feature a point has three, from `one_feature`.
_LONGEST_LIST, _SCRATCH_ARRAYS = 100, 3  # A batch of planes has so many arrays, with a row of features for each entry.
_WORKER_POINT_BYTES, _WORKER_ROWS = 130, 7  # For each point, a worker holds the problem, the fit and the search tree.
_DRIVER_POINT_BYTES, _DRIVER_ROWS = 350, 20  # The driver also holds the user's points and the certificate's fits.
_LISTED_ENTRY_BYTES, _STORED_COPIES = 13, 4  # An entry is a point, a multiplier and an age. A store has a few rounds'.
_SHARD_ENTRY_BYTES = 50  # A shard has the lists, and their layout for the kernels.
_HESSIAN_ENTRY_BYTES, _SHARE_IN_HESSIAN = 12, 0.85  # An entry in the Hessian has a point, a σ and a row of factors.
_UPDATED_ENTRY_BYTES = 20  # A single task also holds the lists from before the update.
_SENT_ENTRY_BYTES, _RELAYED_ENTRY_BYTES = 40, 170  # On a cluster, messages copy the lists in a worker and the driver.


class _IndexedFit(NamedTuple):
    fit: Fit
    sigma: float
    tree: Tree


class _SweptPlanes(NamedTuple):
    swept: Swept
    squared_infeasibility: float


class NewtonSnapshot(NamedTuple):
    gamma: float
    fit: Fit
    lists: WorkingSet | ShardedLists
    sigma: float
    loss_state: LossState


class AlccNewton(Solver):
    patience = 40
    models = MODELS

    def __init__(self, flow: Flow, storage: Storage, tuning: Tuning, start: NewtonSnapshot | None) -> None:
        super().__init__(flow, storage, tuning, start)
        problem = flow.problem
        self._workers_at_start = flow.runner.resources().workers
        self._line_accuracies = [*_LINE_ACCURACIES] if is_line(problem) else []
        self.iterations_per_gamma = 0 if self._line_accuracies else _ROUNDS_PER_GAMMA
        if start is None:
            cold = cold_start(problem)
            start = NewtonSnapshot(problem.gamma, cold.fit, cold.lists, cold.sigma, cold.loss_state)
        gamma, self._fit, self._lists, self._sigma, self._loss_state = start
        if gamma != problem.gamma:
            # The active pairs are about to change, which Newton's method does badly under a stiff penalty.
            self._sigma = max(
                self._sigma / _MOST_RELIEF, min(self._sigma / 2, _RESTART_PENALTY), first_penalty(problem)
            )

    @classmethod
    def first_gamma_for(cls, problem: Problem) -> float:
        """One feature needs no warm start, so it begins near the γ at which slopes between neighbours appear."""
        if not is_line(problem):
            return cls.first_gamma
        exponent = math.floor(math.log10(10 / problem.size**2))  # The squared gaps are about 10/N².
        return min(max(10.0**exponent, _LEAST_FIRST_GAMMA), cls.first_gamma)

    @staticmethod
    def block_size_for(points: int, tuning: Tuning, slots: int = 1) -> int:
        """Choose a multiple of the search tree's branches that keeps the number of block pairs modest."""
        return 256 if points <= 16_384 else 1024 if points <= 131_072 else 4096

    @classmethod
    def footprint(cls, size: Size, resources: Resources, tuning: Tuning, on_disk: bool) -> Footprint:
        return _projected_footprint(size, resources, on_disk)

    def step(self, deadline: float) -> Iterate:
        if self._line_accuracies and (iterate := self._solve_line(deadline)):
            return iterate
        return self._round_in_shards() if self._outgrows_a_worker() else self._round_in_one_task()

    def snapshot(self) -> NewtonSnapshot:
        return NewtonSnapshot(self._flow.problem.gamma, self._fit, self._lists, self._sigma, self._loss_state)

    def _solve_line(self, deadline: float) -> Iterate | None:
        flow, graph, accuracy = self._flow, Graph(), self._line_accuracies.pop(0)
        task = graph.add("solve-line", solve_line, flow.shared, self._fit, self._loss_state, accuracy, deadline)
        if (found := flow.runner.run(graph, [task])[0]) is None:
            return None
        self._fit, self._lists, self._loss_state = found
        return self._iterate(ListedTheta(found.lists, flow.problem.block_size), flow.problem.gradient(found.lists))

    def _outgrows_a_worker(self) -> bool:
        if not self._flow.runner.is_remote:
            return False
        size, resources = Size.of(self._flow.problem), self._flow.runner.resources()
        # A sweep can add this many, and its results pass through the same workers.
        entries = len(self._lists) + (min(size.n + 1, MAX_NEW_POINTS) + 1) * size.points
        if not memory_shortfall(_footprint_in_one_task(size, entries, resources), resources):
            return False
        # A worker that has died is usually replaced.
        deadline = time.monotonic() + _SECONDS_FOR_WORKERS
        while shortfall := memory_shortfall(_footprint_in_shards(size, len(self._lists), resources), resources):
            if resources.workers >= self._workers_at_start or time.monotonic() > deadline:
                raise InputError(
                    f"The working set has {len(self._lists):,} pairs by now, and needs {shortfall}. "
                    "Add workers or memory, or reduce the data with max_points. A fit with a store resumes."
                )
            time.sleep(1.0)
            resources = self._flow.runner.resources()
        return True

    def _round_in_one_task(self) -> Iterate:
        flow, lists, graph = self._flow, self._lists, Graph()
        problem = flow.problem
        if isinstance(lists, ShardedLists):
            lists = lists.read_planes(slice(0, problem.size))
        start, exact = State(self._fit, lists, self._sigma, loss_state=self._loss_state), self._tuning.stop == "paper"
        state = graph.add("newton-steps", descend, flow.shared, start, flow.runner.threads_per_host)
        tree = graph.add("index-points", _index_state, flow.shared, state)
        sweeps = [
            graph.add("sweep-block-pairs", _sweep_held, flow.shared, state, tree, rows, exact) for rows in flow.strips()
        ]
        (values, self._sigma, self._loss_state), *swept = flow.runner.run(
            graph, [graph.add("collect-fit", _outcome, state), *sweeps]
        )

        self._lists = lists = WorkingSet.joined([part.swept.lists for part in swept])
        return self._adopt(values, swept, ListedTheta(lists, problem.block_size), problem.gradient(lists))

    def _round_in_shards(self) -> Iterate:
        flow, graph = self._flow, Graph()
        fit, lists, gradient = self._descend_in_shards()
        into, exact = self._storage.new_lists(), self._tuning.stop == "paper"
        indexed = graph.add("index-points", _index, flow.shared, fit, self._sigma)
        sweeps = [
            graph.add("sweep-block-pairs", _sweep_kept, flow.shared, indexed, lists.part(rows), rows, exact, into)
            for rows in flow.strips()
        ]
        swept, runs = zip(*flow.runner.run(graph, sweeps), strict=True)
        self._lists = into.with_runs(runs)
        return self._adopt(fit.values, swept, self._lists, gradient)

    def _descend_in_shards(self) -> tuple[Fit, ShardedLists, Gradient]:
        flow = self._flow
        if isinstance(self._lists, WorkingSet):
            first = self._storage.new_lists()
            self._lists = first.with_runs(first.write_strips(self._lists, flow.strips()))
        terms = ShardedTerms(flow, self._fit.slopes, self._lists, self._sigma)
        descent = minimise(flow.problem, terms, self._fit.values, self._loss_state, self._sigma)
        into, self._sigma, self._loss_state = self._storage.new_lists(), descent.sigma, descent.loss_state
        shards, grad_y = terms.update(descent.accepted, into)
        lists = into.with_runs([run for shard in shards for run in shard.runs])
        fit = Fit(descent.values, np.concatenate([shard.slopes for shard in shards]))
        return fit, lists, Gradient(grad_y, np.concatenate([shard.grad_xi for shard in shards]))

    def _adopt(self, values: Floats, swept: Sequence[_SweptPlanes], theta: Theta, gradient: Gradient) -> Iterate:
        """Make a round's result the present fit, and return its iterate. Near the end, a quantile's θ is polished."""
        problem, self._fit = self._flow.problem, Fit(values, np.concatenate([part.swept.slopes for part in swept]))
        worst = np.concatenate([part.swept.worst for part in swept])
        beyond_limits = np.maximum(-problem.limits.slack(values), 0.0).sum() / problem.size
        iterate = self._iterate(theta, gradient)._replace(
            violation=float(np.average(worst, weights=problem.weight) + beyond_limits),
            infeasibility=math.sqrt(sum(part.squared_infeasibility for part in swept)),
            worst=worst - NEGLIGIBLE_VIOLATION,
        )
        is_near_end = iterate.violation * problem.weight.sum() <= _NEAR_END * iterate.lower_bound
        if problem.datafit.loss.degree == 1 and is_near_end and isinstance(self._lists, WorkingSet):
            problem = problem.with_value_multipliers(iterate.value_multipliers)
            bound = polished_bound(problem, self._lists.nonzero(), iterate.loss_slopes)
            if bound.value > iterate.lower_bound:
                return iterate._replace(theta=bound.theta, lower_bound=bound.value)
        return iterate

    def _iterate(self, theta: Theta, gradient: Gradient) -> Iterate:
        """Return the present state with its lower bound, as an iterate that breaks no constraint."""
        lists, state = self._lists, self._loss_state
        problem = self._flow.problem.with_value_multipliers(state.value_multipliers)
        nonzeros = lists.nonzero if isinstance(lists, WorkingSet) else lists.read_nonzero
        theta, bound = lower_bound(problem, theta, problem.limits.with_gradient(gradient), nonzeros, state.loss_slopes)
        return Iterate(self._fit, theta, bound, 0.0, duality_gap(gradient, self._fit), 0.0, len(lists), *state)


def _outcome(state: State) -> tuple[Floats, float, LossState]:
    return state.fit.values, state.sigma, state.loss_state


def _index_state(problem: Problem, state: State) -> Tree:
    return index_fit(problem, state.fit)


def _sweep_held(problem: Problem, state: State, tree: Tree, planes: slice, exact: bool) -> _SweptPlanes:
    return _sweep(problem, State(state.fit, state.lists.part(planes), state.sigma), tree, exact)


def _index(problem: Problem, fit: Fit, sigma: float) -> _IndexedFit:
    return _IndexedFit(fit, sigma, index_fit(problem, fit))


def _sweep_kept(
    problem: Problem, indexed: _IndexedFit, lists: ShardedLists, planes: slice, exact: bool, into: ShardedLists
) -> tuple[_SweptPlanes, WrittenRun]:
    swept, squares = _sweep(problem, State(indexed.fit, lists.read_planes(planes), indexed.sigma), indexed.tree, exact)
    return _SweptPlanes(swept._replace(lists=swept.lists.part(slice(0, 0))), squares), into.write(swept.lists)


def _sweep(problem: Problem, state: State, tree: Tree, exact: bool) -> _SweptPlanes:
    lists, slopes, worst = swept = sweep(problem, state, tree)
    return _SweptPlanes(swept, swept_infeasibility(problem, tree, state.fit.values, lists.owner, slopes, worst, exact))


def _projected_footprint(size: Size, resources: Resources, on_disk: bool) -> Footprint:
    entries = (_ENTRIES_ON_A_LINE if size.n == 1 else _ENTRIES_PER_POINT) * size.points
    footprint = _footprint_in_one_task(size, entries, resources)
    if on_disk and resources.is_remote and memory_shortfall(footprint, resources):
        # The rounds before the working set outgrows a worker still run in one task.
        while entries > size.points and memory_shortfall(footprint, resources):
            entries = int(0.9 * entries)
            footprint = _footprint_in_one_task(size, entries, resources)
        in_shards = _footprint_in_shards(size, _ENTRIES_PER_POINT * size.points, resources)
        footprint = Footprint._make(map(max, footprint, in_shards))
    return footprint if on_disk else footprint._replace(disk=0)


def _footprint_in_shards(size: Size, entries: int, resources: Resources) -> Footprint:
    points = size.points * (_WORKER_POINT_BYTES + _WORKER_ROWS * size.row)
    tree_padding = 2 * BRANCH * size.row
    scratch = _SCRATCH_ARRAYS * BATCH * min(_LONGEST_LIST, size.points) * size.row
    hessian = _SHARE_IN_HESSIAN * (_HESSIAN_ENTRY_BYTES + size.row)
    shards = entries * (_SHARD_ENTRY_BYTES + hessian) / resources.workers
    return Footprint(
        task=points + tree_padding + scratch + shards / resources.threads,
        worker=points + tree_padding + resources.threads * scratch + shards,
        driver=size.points * (_DRIVER_POINT_BYTES + _DRIVER_ROWS * size.row),
        disk=entries * _LISTED_ENTRY_BYTES * _STORED_COPIES,
    )


def _footprint_in_one_task(size: Size, entries: int, resources: Resources) -> Footprint:
    _, worker, driver, disk = _footprint_in_shards(size, entries, resources._replace(workers=1))
    task = worker + entries * _UPDATED_ENTRY_BYTES
    if resources.is_remote:
        return Footprint(task, task + entries * _SENT_ENTRY_BYTES, driver + entries * _RELAYED_ENTRY_BYTES, disk)
    return Footprint(task, task, driver + entries * 2 * _LISTED_ENTRY_BYTES, disk)
