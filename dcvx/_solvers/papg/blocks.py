"""The K blocks on their workers, and the task graphs that work on all of them.

Consecutive blocks are near each other, so they share many of their points. They form groups, and the driver exchanges
numbers with a group only at the points that it works on. A task has one block, or a run of them if a worker has many.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain, groupby
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from dcvx._dataflow.assignment import Assignment
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import MANY_TASKS, TASKS_PER_SLOT, Graph, Place, in_threads, split_evenly
from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.papg.block_solve import Run, Settings, Solved, solve_block
from dcvx._solvers.papg.column import Column
from dcvx._solvers.papg.column_theta import Columns, HeldColumns, WrittenColumns, arguments
from dcvx._solvers.papg.consensus import Consensus
from dcvx._solvers.papg.heights import Heights, indexed
from dcvx._solvers.papg.reduction import Totals, reduced, summaries

_BLOCKS_PER_GROUP = 32


def groups_of(blocks: int) -> list[range]:
    return split_evenly(blocks, -(-blocks // _BLOCKS_PER_GROUP))


def longest_run(blocks: int, slots: int) -> int:
    """Of the blocks in one task on a cluster. They take turns, unless there are slots for all blocks at once."""
    return -(-blocks // (MANY_TASKS if blocks <= slots else TASKS_PER_SLOT * slots))


def runs_of(places: Sequence[Place], longest: int) -> dict[range, Place]:
    """The blocks of each task, given the place of each block. No run leaves its group or its worker."""
    runs = {}
    for group in groups_of(len(places)):
        for place, there in groupby(group, places.__getitem__):
            first, *others = there
            for part in split_evenly(len(others) + 1, len(others) // longest + 1):
                runs[range(first + part.start, first + part.stop)] = place
    return runs


class Blocks:
    def __init__(self, flow: Flow, new_columns: Callable[[], WrittenColumns]) -> None:
        self._flow, self._new_columns, self._count = flow, new_columns, flow.problem.n_blocks
        self._assignment = Assignment(self._count)
        self._assign()

    def started(self, values: Floats) -> HeldColumns:
        graph, flow = Graph(), self._flow
        tasks = [
            graph.add("start-column", _first, flow.shared, run, values[flow.problem.rows(run)], place=place)
            for run, place in self._runs.items()
        ]
        return self._held(flow.runner.hold(graph, tasks))

    def solved(
        self, columns: Columns, totals: Totals, values: Floats, settings: Settings
    ) -> tuple[HeldColumns, Totals]:
        """An iteration's graph: K block solves, and the reductions."""
        self._assign()
        graph, flow, solves = Graph(), self._flow, {}
        starts, threads = arguments(columns, graph, self._runs), flow.runner.threads_each(self._count)
        trees = self._trees(graph, Heights(values, totals.summary.leaf_slopes), starts) if settings.measures else {}
        for runs, points in zip(self._runs_by_group(), totals.points_by_group, strict=True):
            consensus = Consensus.of(values, totals.summary.sums, points)
            copies = graph.broadcast(consensus, [self._runs[run] for run in runs])
            for run in runs:
                place = self._runs[run]
                at_once = len(run) if self._count <= flow.runner.slots else 1
                given = flow.shared, starts[run], at_once, copies[place], trees.get(place), settings, threads
                solves[run] = graph.add("alcc-block", _solved, *given, place=place)
        held = flow.runner.hold(graph, [*solves.values(), *self._reductions(graph, solves)])
        totals = Totals.of(flow.runner.fetch(held[len(solves) :]), flow.problem.size)
        self._assignment.record(totals.summary.seconds)
        return self._held(held[: len(solves)]), totals

    def totals(self, columns: Columns) -> Totals:
        graph = Graph()
        tasks = self._reductions(graph, arguments(columns, graph, self._runs))
        return Totals.of(self._flow.runner.run(graph, tasks), self._flow.problem.size)

    def nonzeros(self, columns: Columns) -> WorkingSet:
        return WorkingSet.joined(self._collected("collect-multipliers", _nonzeros, columns))

    def own_fit(self, columns: Columns) -> Fit:
        """Each plane as its own block has it. That is nearer to feasible than the common values with these slopes."""
        return Fit(*map(np.concatenate, zip(*self._collected("collect-planes", _own_fits, columns), strict=True)))

    def _assign(self) -> None:
        runner = self._flow.runner
        longest = longest_run(self._count, runner.slots) if runner.is_remote else 1
        self._runs = runs_of(self._assignment.places(runner.workers()), longest)

    def _trees(self, graph: Graph, heights: Heights, starts: Mapping[range, Any]) -> dict[Place, TaskRef]:
        """Each waits for its worker's last solves, or a replay after a lost worker would build them all at once."""
        copies = graph.broadcast(heights, self._runs.values())
        return {
            place: graph.add("index-points", indexed, self._flow.shared, copies[place], before, place=place)
            for place, before in self._by_worker(starts, self._runs)
        }

    def _reductions(self, graph: Graph, solves: Mapping[range, Any]) -> list[TaskRef]:
        """One for each group. Of its blocks on other workers, it fetches only the summaries."""
        tasks = []
        for runs in self._runs_by_group():
            (home, here), *others = self._by_worker(solves, runs)
            elsewhere = [graph.add("summarise-blocks", summaries, there, place=place) for place, there in others]
            tasks.append(graph.add("reduce-blocks", reduced, self._flow.problem.size, here, elsewhere, place=home))
        return tasks

    def _collected(self, name: str, function: Callable[[list[Run]], list[Any]], columns: Columns) -> list[Any]:
        graph = Graph()
        by_worker = self._by_worker(arguments(columns, graph, self._runs), self._runs)
        tasks = [graph.add(name, function, there, place=place) for place, there in by_worker]
        return list(chain(*self._flow.runner.run(graph, tasks)))

    def _runs_by_group(self) -> list[list[range]]:
        return [[run for run in self._runs if run.start in group] for group in groups_of(self._count)]

    def _by_worker(self, solves: Mapping[range, Any], runs: Iterable[range]) -> list[tuple[Place, list[Any]]]:
        return [(place, [solves[run] for run in there]) for place, there in groupby(runs, self._runs.__getitem__)]

    def _held(self, solves: list[Any]) -> HeldColumns:
        held = dict(zip(self._runs, solves, strict=True))
        return HeldColumns(held, self._flow.runner, self._new_columns, self._flow.problem.block_size)


def _first(problem: Problem, run: range, values: Floats) -> Run:
    by_block = np.split(values, problem.block_size * np.arange(1, len(run)))
    return tuple(Solved(Column.first(problem, *given)) for given in zip(run, by_block, strict=True))


def _solved(problem: Problem, starts: Run, at_once: int, *given: Any) -> Run:
    return tuple(in_threads(lambda start: solve_block(problem, start, *given), starts, at_once))


def _nonzeros(runs: list[Run]) -> list[WorkingSet]:
    return [solved.column.global_lists().nonzero() for solved in chain(*runs)]


def _own_fits(runs: list[Run]) -> list[Fit]:
    columns = (solved.column for solved in chain(*runs))
    return [Fit(column.fit.values[: len(column.own)], column.fit.slopes) for column in columns]
