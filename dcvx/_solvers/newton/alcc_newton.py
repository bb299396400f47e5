"""ALCC with Newton steps on the whole problem. A round is the Newton steps, then the sweep.

While the working set fits one worker, a round is one task graph. Beyond that, the lists live in the store
between rounds and in shards on the workers during one, and the driver steers the Newton steps.

The memory and disk that ALCC-Newton needs for a working set of so many entries.
"""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcvx._certificate.lower_bound import lower_bound
from dcvx._common.errors import InputError
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph
from dcvx._dataflow.resources import Footprint, Resources, Size, memory_shortfall
from dcvx._kernels.jit import Floats
from dcvx._kernels.lanes import BATCH
from dcvx._kernels.tree import BRANCH, Tree
from dcvx._problem.datafits import LossState
from dcvx._problem.iterate import Iterate
from dcvx._problem.problem import Problem
from dcvx._problem.stored_lists import Receipt, StoredLists
from dcvx._problem.theta import ListedTheta, Theta
from dcvx._problem.tolerances import NEGLIGIBLE_VIOLATION
from dcvx._problem.variables import Fit, Gradient
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.measures import duality_gap, swept_infeasibility
from dcvx._solvers.newton.descent import State, cold_start, descend, first_penalty, minimise
from dcvx._solvers.newton.one_feature import solve_line
from dcvx._solvers.newton.shards import ShardedTerms
from dcvx._solvers.newton.sweep import Swept, index_fit, sweep
from dcvx._solvers.solver import MODELS, Solver, Storage, Tuning

_RESTART_PENALTY = 0.3
_SECONDS_FOR_WORKERS = 120.0


class _Indexed(NamedTuple):
    fit: Fit
    sigma: float
    tree: Tree


class _Strip(NamedTuple):
    swept: Swept
    squared_infeasibility: float


class NewtonSnapshot(NamedTuple):
    gamma: float
    fit: Fit
    lists: WorkingSet | StoredLists
    sigma: float
    loss_state: LossState


class AlccNewton(Solver):
    patience = 40
    models = MODELS

    def __init__(self, flow: Flow, storage: Storage, tuning: Tuning, start: NewtonSnapshot | None) -> None:
        super().__init__(flow, storage, tuning, start)
        problem = flow.problem
        self._try_line, self._workers_at_start = problem.n == 1 and problem.is_plain, flow.runner.resources().workers
        if start is None:
            cold = cold_start(problem)
            start = NewtonSnapshot(problem.gamma, cold.fit, cold.lists, cold.sigma, cold.loss_state)
        gamma, self._fit, self._lists, self._sigma, self._loss_state = start
        if gamma != problem.gamma:
            # The active pairs are about to change, which Newton's method does badly under a stiff penalty.
            self._sigma = max(self._sigma * 1e-3, min(self._sigma / 2, _RESTART_PENALTY), first_penalty(problem))

    @staticmethod
    def block_size_for(points: int, tuning: Tuning, slots: int = 1) -> int:
        """A node size of the search tree, large enough to keep the number of block pairs modest."""
        return 256 if points <= 16_384 else 1024 if points <= 131_072 else 4096

    @classmethod
    def footprint(cls, size: Size, resources: Resources, tuning: Tuning, on_disk: bool) -> Footprint:
        return projected_footprint(size, resources, on_disk)

    def step(self, deadline: float) -> Iterate:
        problem, runner = self._flow.problem, self._flow.runner
        if self._try_line:
            # Should rounding spoil the exact answer's certificate, the ordinary rounds follow.
            self._try_line, graph = False, Graph()
            if exact := runner.run(graph, [graph.add("solve-line", solve_line, self._flow.shared)])[0]:
                fit, lists = exact
                gradient, theta = problem.gradient(lists), ListedTheta(lists, problem.block_size)
                return Iterate(
                    fit, theta, problem.dual_value(gradient), 0.0, duality_gap(gradient, fit), 0.0, len(lists)
                )
        return self._round_in_shards() if self._outgrows_a_worker() else self._round_in_one_task()

    def snapshot(self) -> NewtonSnapshot:
        return NewtonSnapshot(self._flow.problem.gamma, self._fit, self._lists, self._sigma, self._loss_state)

    def _outgrows_a_worker(self) -> bool:
        if not self._flow.runner.is_remote:
            return False
        size, resources = Size.of(self._flow.problem), self._flow.runner.resources()
        # A sweep can add this many, and its results pass through the same workers.
        entries = len(self._lists) + min(size.n + 2, 21) * size.points
        if not memory_shortfall(footprint_in_one_task(size, entries, resources), resources):
            return False
        # A worker that has died is usually replaced.
        deadline = time.monotonic() + _SECONDS_FOR_WORKERS
        while shortfall := memory_shortfall(footprint_in_shards(size, len(self._lists), resources), resources):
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
        if isinstance(lists, StoredLists):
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

        self._lists = lists = WorkingSet.joined([strip.swept.lists for strip in swept])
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
        swept, receipts = zip(*flow.runner.run(graph, sweeps), strict=True)
        self._lists = into.with_receipts(receipts)
        return self._adopt(fit.values, swept, self._lists, gradient)

    def _descend_in_shards(self) -> tuple[Fit, StoredLists, Gradient]:
        flow = self._flow
        if isinstance(self._lists, WorkingSet):
            first = self._storage.new_lists()
            self._lists = first.with_receipts(first.write_strips(self._lists, flow.strips()))
        terms = ShardedTerms(flow, self._fit.slopes, self._lists, self._sigma)
        descent = minimise(flow.problem, terms, self._fit.values, self._loss_state, self._sigma)
        into, self._sigma, self._loss_state = self._storage.new_lists(), descent.sigma, descent.loss_state
        shards, grad_y = terms.update(descent.accepted, into)
        lists = into.with_receipts([receipt for shard in shards for receipt in shard.receipts])
        fit = Fit(descent.values, np.concatenate([shard.slopes for shard in shards]))
        return fit, lists, Gradient(grad_y, np.concatenate([shard.grad_xi for shard in shards]))

    def _adopt(self, values: Floats, strips: Sequence[_Strip], theta: Theta, gradient: Gradient) -> Iterate:
        self._fit = fit = Fit(values, np.concatenate([strip.swept.slopes for strip in strips]))
        by_plane = np.concatenate([strip.swept.worst for strip in strips])
        worst = np.average(by_plane, weights=self._flow.problem.weight)
        infeasibility = math.sqrt(sum(strip.squared_infeasibility for strip in strips))
        problem, lists = self._flow.problem.with_value_multipliers(self._loss_state.value_multipliers), self._lists
        worst += np.maximum(-problem.limits.slack(values), 0.0).sum() / problem.size
        nonzeros = lists.nonzero if isinstance(lists, WorkingSet) else lists.read_nonzero
        theta, bound = lower_bound(
            problem, theta, problem.limits.with_gradient(gradient), nonzeros, self._loss_state.loss_slopes
        )
        return Iterate(
            fit,
            theta,
            bound,
            float(worst),
            duality_gap(gradient, fit),
            infeasibility,
            len(lists),
            *self._loss_state,
            worst=by_plane - NEGLIGIBLE_VIOLATION,
        )


def _outcome(state: State) -> tuple[Floats, float, LossState]:
    return state.fit.values, state.sigma, state.loss_state


def _index_state(problem: Problem, state: State) -> Tree:
    return index_fit(problem, state.fit)


def _sweep_held(problem: Problem, state: State, tree: Tree, planes: slice, exact: bool) -> _Strip:
    return _sweep(problem, State(state.fit, state.lists.part(planes), state.sigma), tree, exact)


def _index(problem: Problem, fit: Fit, sigma: float) -> _Indexed:
    return _Indexed(fit, sigma, index_fit(problem, fit))


def _sweep_kept(
    problem: Problem, indexed: _Indexed, lists: StoredLists, planes: slice, exact: bool, into: StoredLists
) -> tuple[_Strip, Receipt]:
    swept, squares = _sweep(problem, State(indexed.fit, lists.read_planes(planes), indexed.sigma), indexed.tree, exact)
    return _Strip(swept._replace(lists=swept.lists.part(slice(0, 0))), squares), into.write(swept.lists)


def _sweep(problem: Problem, state: State, tree: Tree, exact: bool) -> _Strip:
    lists, slopes, worst = swept = sweep(problem, state, tree)
    return _Strip(swept, swept_infeasibility(problem, tree, state.fit.values, lists.owner, slopes, worst, exact))


_ENTRIES_PER_POINT = 22  # at the working set's largest. Large bowls have about 15, and flat faces 40 or more
_COUNTED_SHARE = 0.85  # of the entries, in the Hessian
_LONGEST_LIST = 100


def projected_footprint(size: Size, resources: Resources, on_disk: bool) -> Footprint:
    entries = (2 if size.n == 1 and size.is_plain else _ENTRIES_PER_POINT) * size.points
    footprint = footprint_in_one_task(size, entries, resources)
    if on_disk and resources.is_remote and memory_shortfall(footprint, resources):
        # The rounds before the working set outgrows a worker still run in one task.
        while entries > size.points and memory_shortfall(footprint, resources):
            entries = int(0.9 * entries)
            footprint = footprint_in_one_task(size, entries, resources)
        footprint = Footprint._make(
            map(max, footprint, footprint_in_shards(size, _ENTRIES_PER_POINT * size.points, resources))
        )
    return footprint._replace(disk=footprint.disk * on_disk)


def footprint_in_shards(size: Size, entries: int, resources: Resources) -> Footprint:
    """The bytes for each entry and point are counted from the arrays, and checked against measured peaks."""
    # The problem, the fit and their search tree, which is filled up to a whole branch.
    common = size.points * (130 + 7 * size.row) + 2 * BRANCH * size.row
    scratch = 3 * BATCH * min(_LONGEST_LIST, size.points) * size.row  # for one batch of planes
    shards = entries * (50 + _COUNTED_SHARE * (12 + size.row)) / resources.workers
    driver = size.points * (350 + 20 * size.row)
    return Footprint(
        common + scratch + shards / resources.threads,
        common + shards + resources.threads * scratch,
        driver,
        entries * 13 * 4,
    )


def footprint_in_one_task(size: Size, entries: int, resources: Resources) -> Footprint:
    _, worker, driver, disk = footprint_in_shards(size, entries, resources._replace(workers=1))
    task = worker + entries * 20  # the lists before and after
    if resources.is_remote:  # they also travel, through the driver and the scheduler
        return Footprint(task, task + entries * 40, driver + entries * 170, disk)
    return Footprint(task, task, driver + entries * 26, disk)
