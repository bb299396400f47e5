"""Task graphs, and running them in this process."""

import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.threaded
from dask.task_spec import List, Task, TaskRef

from dcvx._dataflow.resources import Resources


class Graph:
    """The tasks of one step. A lost worker replays only that step, and any earlier ones whose results are held."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Task] = {}
        self._token = uuid.uuid4().hex  # a scheduler would answer a reused key with the old result
        self._counts: Counter[str] = Counter()

    def add(self, name: str, function: Callable[..., Any], *args: Any) -> TaskRef:
        """Add a task, which the dashboard shows as `name`. Earlier tasks, or lists of them, can be arguments."""
        # The scheduler keeps statistics for each first element of a key, so that stays the same.
        key = (name, self._token, self._counts[name])
        self._counts[name] += 1
        self.tasks[key] = Task(key, function, *(List(*arg) if isinstance(arg, list) else arg for arg in args))
        return TaskRef(key)


class Runner:
    """Runs graphs on Dask's threads in this process. One thread needs no pool."""

    is_remote = False

    def __init__(self, threads: int) -> None:
        self._threads = threads

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""
        return self._threads

    @property
    def threads_per_host(self) -> int:
        """What a task may use while it is the only one, as the other workers on its host are then idle."""
        return self._threads

    def share(self, name: str, make: Callable[..., Any], *args: Any) -> Any:
        """A task argument that stands for `make(*args)`, made once for many graphs."""
        return make(*args)

    def resources(self) -> Resources:
        return Resources(is_remote=False, workers=1, threads=self._threads, hosts=1, worker=float("inf"))

    def places(self) -> list[str | None]:
        """A worker for each slot, in turns."""
        return [None] * self._threads

    def on_every_worker(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        """The results by worker, of which there are none here."""
        return {}

    def hold(self, graph: Graph, wanted: list[TaskRef], place: str | None = None) -> list[Any]:
        """Run a graph, at `place` if it is still there. The results stay put, as arguments for later graphs."""
        keys = [task.key for task in wanted]
        if self._threads == 1:
            return list(dask.get(graph.tasks, keys))
        with self._pool() as pool:
            return list(dask.threaded.get(graph.tasks, keys, pool=pool))

    def fetch(self, held: Sequence[Any]) -> list[Any]:
        return list(held)

    def run(self, graph: Graph, wanted: list[TaskRef]) -> list[Any]:
        return self.fetch(self.hold(graph, wanted))

    def run_groups(self, graph: Graph, *groups: list[TaskRef]) -> list[list[Any]]:
        results = iter(self.run(graph, [task for group in groups for task in group]))
        return [[next(results) for _ in group] for group in groups]

    def _pool(self) -> ThreadPoolExecutor:
        """Leaving it waits for running tasks. In Dask's own pool they would go on writing after an error or Ctrl-C."""
        return ThreadPoolExecutor(self._threads)


def split_evenly(count: int, parts: int) -> list[range]:
    """Cut range(count) into at most `parts` runs of nearly equal length."""
    parts = max(1, min(parts, count))
    return [range(count * k // parts, count * (k + 1) // parts) for k in range(parts)]
