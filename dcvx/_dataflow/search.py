"""A pass over the pairs as one graph: every worker indexes a fit for itself, and its tasks search that index."""

from collections.abc import Callable, Sequence
from typing import Any

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import MANY_TASKS, TASKS_PER_SLOT, Graph, Place, batches_of, in_threads
from dcvx._problem.problem import Problem
from dcvx._problem.variables import Fit


def task_count(worthwhile: int, workers: int) -> int:
    """As many for each worker, if there are enough to go round."""
    if worthwhile <= workers:
        return max(worthwhile, 1)
    return workers * max(round(min(worthwhile, MANY_TASKS) / workers), 1)


class PairSearch:
    """Rows differ in their work, but neighbours are alike. So the tasks take batches in turns, and come out even."""

    def __init__(self, flow: Flow, tasks: int) -> None:
        """There is work for so many `tasks`."""
        self._flow, self._graph = flow, Graph()
        if flow.runner.is_remote:
            tasks = min(tasks, TASKS_PER_SLOT * flow.runner.slots)
        count = task_count(tasks, len(flow.runner.workers()))
        self._places = flow.runner.places(count)
        self._threads = flow.runner.threads_each(count)

    def batches(self, rows: int) -> list[slice]:
        return batches_of(rows, self._threads, len(self._places))

    def index(self, name: str, function: Callable[[Problem, Fit], Any], fit: Fit) -> dict[Place, Any]:
        """Only the fit travels, since its index is several times larger."""
        return {
            place: self._graph.add(name, function, self._flow.shared, copy, place=place)
            for place, copy in self._graph.broadcast(fit, self._places).items()
        }

    def run(
        self, name: str, function: Callable[..., Any], indexes: dict[Place, Any], batches: Sequence[tuple[Any, ...]]
    ) -> list[Any]:
        """The results of `function(problem, index, *batch)`."""
        count, tasks = len(self._places), []
        for first, place in enumerate(self._places):
            given = function, self._flow.shared, indexes[place], tuple(batches[first::count]), self._threads
            tasks.append(self._graph.add(name, _searched, *given, place=place))
        results = self._flow.runner.run(self._graph, tasks)
        return [results[at % count][at // count] for at in range(len(batches))]


def _searched(
    function: Callable[..., Any], problem: Problem, index: Any, batches: Sequence[tuple[Any, ...]], threads: int
) -> list[Any]:
    return in_threads(lambda batch: function(problem, index, *batch), batches, threads)
