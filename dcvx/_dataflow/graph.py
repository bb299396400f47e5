"""Task graphs, and where they run: on the current client, on Dask's threads, or in place."""

import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import dask
import dask.threaded
import distributed
from dask.system import CPU_COUNT
from dask.task_spec import List, Task, TaskRef
from threadpoolctl import ThreadpoolController


class Graph:
    """The tasks of one step. Nothing in it outlives the step, so a lost worker replays only that step."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Task] = {}
        self._token = uuid.uuid4().hex  # a scheduler would answer a reused key with the old result
        self._counts: Counter[str] = Counter()

    def add(self, name: str, function: Callable[..., Any], *args: Any) -> TaskRef:
        """Add a task, which the dashboard shows as `name`. Earlier tasks, or lists of them, can be arguments."""
        key = (f"{name}-{self._token}", self._counts[name])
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
    def threads_per_process(self) -> int:
        return self._threads

    def share(self, name: str, make: Callable[..., Any], *args: Any) -> Any:
        """A task argument that stands for `make(*args)`, made once for many graphs."""
        return make(*args)

    def run(self, graph: Graph, wanted: list[TaskRef]) -> list[Any]:
        keys = [task.key for task in wanted]
        if self._threads == 1:
            return list(dask.get(graph.tasks, keys))
        return list(dask.threaded.get(graph.tasks, keys, num_workers=self._threads))

    def run_groups(self, graph: Graph, *groups: list[TaskRef]) -> list[list[Any]]:
        results = iter(self.run(graph, [task for group in groups for task in group]))
        return [[next(results) for _ in group] for group in groups]


class ClusterRunner(Runner):
    is_remote = True

    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        self._worker_threads = list(client.nthreads().values()) or [1]

    @property
    def slots(self) -> int:
        return sum(self._worker_threads)

    @property
    def threads_per_process(self) -> int:
        return min(self._worker_threads)

    def share(self, name: str, make: Callable[..., Any], *args: Any) -> Any:
        # Unlike scattered data, a task's result is made again if its worker dies.
        graph = Graph()
        return self._submit(graph, [graph.add(name, make, *args)])[0]

    def run(self, graph: Graph, wanted: list[TaskRef]) -> list[Any]:
        return list(self._client.gather(self._submit(graph, wanted)))

    def _submit(self, graph: Graph, wanted: list[TaskRef]) -> Any:
        # The iterate travels in the graph on purpose: scattered data would die with their worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            return self._client.get(graph.tasks, [task.key for task in wanted], sync=False)


def local_runner() -> Runner:
    return Runner(1 if _inside_task() else dask.config.get("num_workers", None) or CPU_COUNT)


@contextmanager
def current_runner(parallel: bool = True) -> Iterator[Runner]:
    """The runner for one fit. Work that is not `parallel` stays in the calling thread."""
    client = _current_client() if parallel else None
    with ExitStack() as stack:
        # Dask supplies the threads; BLAS threads on top of them would only contend.
        stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        if client is None:
            yield local_runner() if parallel else Runner(1)
        else:
            stack.enter_context(distributed.span("dcvx-fit"))
            yield ClusterRunner(client)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _inside_task() -> bool:
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def _current_client() -> distributed.Client | None:
    if _inside_task():
        return None  # it would wait for the thread that it occupies
    try:
        return distributed.Client.current()
    except ValueError:
        return None


def split_evenly(count: int, parts: int) -> list[range]:
    """Cut range(count) into at most `parts` runs of nearly equal length."""
    parts = max(1, min(parts, count))
    return [range(count * k // parts, count * (k + 1) // parts) for k in range(parts)]
