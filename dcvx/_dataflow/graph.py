"""Task graphs, and running them in this process.

A step of a fit builds a `Graph` and hands it to a `Runner`, which has threads here or workers on a cluster. A task may
run twice, so it never changes its arguments. A *slot* is a thread that can run a task.

Tasks come in rows, such as the blocks of an iteration, and neighbours in a row share data. So an `Assignment` lays them
end to end by their seconds, and cuts that line in proportion to the workers' threads. A task goes where its middle is.
Left to itself, Dask would move a task and its data whenever another worker could start it a little sooner.
"""

import math
import uuid
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import dask
import dask.threaded
import numpy as np
from dask.task_spec import List, Task, TaskRef

from dcvx._common.events import current_observers
from dcvx._dataflow.resources import Resources
from dcvx._kernels.jit import Ints

Place = str | None  # A place is a worker's address, or None for any worker.

# One slow iteration should not move a task, so its seconds are averaged over about five.
_DECAY = 0.8
# A task takes its data along, so tasks move only if that cuts the busiest worker's time to this share.
_WORTH_MOVING = 0.97

_Batch = TypeVar("_Batch")
_Result = TypeVar("_Result")
WorkerCheck = Callable[[], str | None]  # It runs on a worker, and says what is wrong there, if anything is.

# A task costs a cluster milliseconds, so work is cut no finer than this, even where it could be.
TASKS_PER_SLOT = 4
# Batches differ in their work, and several for each thread even that out.
_BATCHES_PER_THREAD = 4
# With fewer rows than this in a batch, calling a kernel takes longer than the kernel.
_LEAST_BATCH = 200


class Assignment:
    """The places of a row of tasks. If the row comes again, the tasks stay put unless their seconds are uneven."""

    def __init__(self, count: int) -> None:
        self._seconds = np.full(count, 1e-9)  # The tasks count as equal until they have been timed.
        self._workers: Mapping[Place, int] = {}
        self._owners: Ints = np.zeros(count, int)

    def record(self, seconds: Sequence[float]) -> None:
        """Take note of how long each task took this time."""
        self._seconds = _DECAY * self._seconds + seconds

    def places(self, workers: Mapping[Place, int]) -> list[Place]:
        """Give each task one of these `workers`, which come with their numbers of threads."""
        threads = np.array(list(workers.values()), float)
        # Where all the tasks start at once, a move gains nothing.
        seconds = self._seconds if len(self._seconds) > threads.sum() else np.ones(len(self._seconds))
        middles = (np.cumsum(seconds) - seconds / 2) / seconds.sum()
        owners = np.searchsorted(np.cumsum(threads)[:-1] / threads.sum(), middles)
        if workers != self._workers or self._longest(owners) < _WORTH_MOVING * self._longest(self._owners):
            self._workers, self._owners = workers, owners
        addresses = list(self._workers)
        return [addresses[owner] for owner in self._owners]

    def _longest(self, owners: Ints) -> float:
        """Return the seconds that the busiest worker would take if the tasks had these owners."""
        threads = list(self._workers.values())
        return float((np.bincount(owners, self._seconds, len(threads)) / threads).max())


class Graph:
    """The tasks of one step. A lost worker replays only that step, and any earlier ones whose results are held."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Task] = {}
        self.places: dict[Any, str] = {}
        self.user_annotations: dict[Any, dict[str, Any]] = {}  # Each task of a user's collection has an entry.
        self._token = uuid.uuid4().hex  # A scheduler would answer a reused key with the old result.
        self._counts: Counter[str] = Counter()

    def add(self, name: str, function: Callable[..., Any], *args: Any, place: Place = None) -> TaskRef:
        """Add a task, which the dashboard shows as `name`. Earlier tasks, or lists of them, can be arguments.

        It runs at its `place`, unless that worker is gone or paused. Without one, Dask runs it near its arguments.
        """
        # The scheduler keeps statistics for each first element of a key, so that stays the same.
        key = (name, self._token, self._counts[name])
        self._counts[name] += 1
        self.tasks[key] = Task(key, function, *(List(*arg) if isinstance(arg, list) else arg for arg in args))
        if place:
            self.places[key] = place
        return TaskRef(key)


class Runner:
    """Runs graphs on Dask's threads in this process, which counts as one worker whose place is None."""

    is_remote = False

    def __init__(self, threads: int) -> None:
        self._threads = threads

    def workers(self) -> dict[Place, int]:
        """Return the number of threads of each worker that may be given tasks now."""
        return {None: self._threads}

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""
        return sum(self.workers().values())

    @property
    def threads_per_host(self) -> int:
        """How many threads a task may use while it is the only one, as the other workers on its host are then idle."""
        return self._threads

    def threads_each(self, tasks: int) -> int:
        """Return how many threads each of so many tasks has to use, if they are to keep all slots busy."""
        return min(math.ceil(self.slots / tasks), max(self.workers().values()))

    def places(self, tasks: int) -> list[Place]:
        """Return a place for each of so many tasks of equal length. An `Assignment` also weighs their seconds."""
        return Assignment(tasks).places(self.workers())

    def resources(self) -> Resources:
        return Resources(is_remote=False, workers=1, threads=self._threads, hosts=1, worker=math.inf)

    def share(self, name: str, make: Callable[..., Any], *args: Any) -> Any:
        """Return a task argument that stands for `make(*args)`. It is made once, and every worker keeps a copy."""
        return make(*args)

    def on_every_worker(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        """Call a function in each worker's process, and return the results by address. There are none here."""
        return {}

    def check_late_workers(self, check: WorkerCheck) -> None:
        """From now on, a worker that joins gets tasks only if `check` finds nothing wrong there."""

    def hold(self, graph: Graph, wanted: list[TaskRef]) -> list[Any]:
        """Run a graph, and leave the wanted results where they are. What is returned can be a later task's argument."""
        keys = [task.key for task in wanted]
        if self._threads == 1:
            return list(dask.get(graph.tasks, keys))
        # Leaving this pool waits for its tasks. In Dask's own pool they would go on writing after an error or Ctrl-C.
        with _thread_pool(self._threads) as pool:
            return list(dask.threaded.get(graph.tasks, keys, pool=pool))

    def fetch(self, held: Sequence[Any]) -> list[Any]:
        """Wait for results that `hold` left on the workers, and bring them to the driver."""
        return list(held)

    def run(self, graph: Graph, wanted: list[TaskRef]) -> list[Any]:
        """Run a graph, and return the wanted results."""
        return self.fetch(self.hold(graph, wanted))

    def run_groups(self, graph: Graph, *groups: list[TaskRef]) -> list[list[Any]]:
        """Run a graph, and return a list of results for each list of tasks."""
        results = iter(self.run(graph, [task for group in groups for task in group]))
        return [[next(results) for _ in group] for group in groups]


def unchanged(value: Any) -> Any:
    """Return the value. As a task's result it travels to each worker once, however many tasks need it there."""
    return value


def split_evenly(count: int, parts: int) -> list[range]:
    """Cut range(count) into at most `parts` runs of nearly equal length."""
    parts = max(1, min(parts, count))
    return [range(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


def batches_of(rows: int, threads: int) -> list[slice]:
    """Cut rows into batches for so many threads."""
    count = 1 if threads == 1 else min(_BATCHES_PER_THREAD * threads, rows // _LEAST_BATCH)
    return [slice(run.start, run.stop) for run in split_evenly(rows, count)]


def in_threads(function: Callable[[_Batch], _Result], batches: Sequence[_Batch], threads: int) -> list[_Result]:
    """Apply a function to each batch. A task uses this when its worker has more threads than tasks."""
    if min(threads, len(batches)) <= 1:
        return [function(batch) for batch in batches]
    with _thread_pool(threads) as pool:
        return list(pool.map(function, batches))


def _thread_pool(threads: int) -> ThreadPoolExecutor:
    """Make a pool whose threads report to the same observers as the calling thread."""
    return ThreadPoolExecutor(threads, initializer=current_observers.set, initargs=(current_observers.get(),))
