"""Task graphs, and running them in this process.

Threads inside a task, for when a worker has more of them than it has tasks.
"""

import math
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.task_spec import List, Task, TaskRef

from dcvx._dataflow.resources import Resources

Place = str | None  # a worker's address, or None for anywhere

# A task costs a cluster milliseconds, so work that could be cut finer is not.
TASKS_PER_SLOT = 4
MANY_TASKS = 32  # that all start at once: further work goes to their threads, or to one task for each worker
_DIRECT_COPIES = 4  # with more workers than this, a broadcast goes through some of them


class Graph:
    """The tasks of one step. A lost worker replays only that step, and any earlier ones whose results are held."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Task] = {}
        self.places: dict[Any, str] = {}
        self._token = uuid.uuid4().hex  # a scheduler would answer a reused key with the old result
        self._counts: Counter[str] = Counter()

    def add(self, name: str, function: Callable[..., Any], *args: Any, place: Place = None) -> TaskRef:
        """Add a task, which the dashboard shows as `name`. Earlier tasks, or lists of them, can be arguments.

        It runs at its `place`, unless that worker is gone, or is so busy that an idle one takes the task over.
        """
        # The scheduler keeps statistics for each first element of a key, so that stays the same.
        key = (name, self._token, self._counts[name])
        self._counts[name] += 1
        self.tasks[key] = Task(key, function, *(List(*arg) if isinstance(arg, list) else arg for arg in args))
        if place:
            self.places[key] = place
        return TaskRef(key)

    def broadcast(self, value: Any, places: Iterable[Place]) -> dict[Place, TaskRef]:
        """For each place, an argument that stands for `value`. Of W workers, none sends more than about 2√W copies."""
        workers = list(dict.fromkeys(places))
        source = self.add("share-values", unchanged, value, place=workers[0])
        if len(workers) <= _DIRECT_COPIES:
            return dict.fromkeys(workers, source)
        copies: dict[Place, TaskRef] = {}
        for run in split_evenly(len(workers), math.isqrt(len(workers))):
            relay = self.add("pass-on-values", unchanged, source, place=workers[run[0]])
            copies |= {workers[at]: relay for at in run}
        return copies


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

    def workers(self) -> dict[Place, int]:
        """With the threads of each."""
        return {None: self._threads}

    def places(self) -> list[Place]:
        """A worker for each slot, in turns."""
        workers = self.workers()
        return [place for turn in range(max(workers.values())) for place in workers if turn < workers[place]]

    def threads_each(self, tasks: int) -> int:
        """How many threads each of so many tasks has to use, if they are to keep all slots busy."""
        return min(-(-self.slots // tasks), max(self.workers().values()))

    def on_every_worker(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        """The results by worker, of which there are none here."""
        return {}

    def hold(self, graph: Graph, wanted: list[TaskRef], place: Place = None) -> list[Any]:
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


def unchanged(value: Any) -> Any:
    """As the result of a task, a value travels to each worker once, however many tasks need it there."""
    return value


def split_evenly(count: int, parts: int) -> list[range]:
    """Cut range(count) into at most `parts` runs of nearly equal length."""
    parts = max(1, min(parts, count))
    return [range(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


_Batch = TypeVar("_Batch")
_Result = TypeVar("_Result")

_BATCHES_PER_THREAD = 4  # batches differ in their work, and several for each thread even that out
_LEAST_BATCH = 200


def batches_of(rows: int, threads: int, tasks: int = 1) -> list[slice]:
    """As many for each of the `tasks`, which have so many `threads` each."""
    each = 1 if threads * tasks == 1 else min(_BATCHES_PER_THREAD * threads, rows // (tasks * _LEAST_BATCH))
    return [slice(run.start, run.stop) for run in split_evenly(rows, tasks * max(each, 1))]


def in_threads(function: Callable[[_Batch], _Result], batches: Sequence[_Batch], threads: int) -> list[_Result]:
    if min(threads, len(batches)) <= 1:
        return [function(batch) for batch in batches]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, batches))
