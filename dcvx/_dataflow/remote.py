"""Running graphs on a `distributed` cluster."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import dask
import distributed
from dask.task_spec import TaskRef

from dcvx._dataflow.graph import Graph, Runner


class ClusterRunner(Runner):
    is_remote = True

    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        threads: Counter[str] = Counter()
        for address, count in client.nthreads().items():
            threads[urlsplit(address).hostname or address] += count
        self._host_threads = list(threads.values()) or [1]

    @property
    def slots(self) -> int:
        return sum(self._host_threads)

    @property
    def threads_per_host(self) -> int:
        return min(self._host_threads)

    def share(self, name: str, make: Callable[..., Any], *args: Any) -> Any:
        # Unlike scattered data, a task's result is made again if its worker dies.
        graph = Graph()
        return self._submit(graph, [graph.add(name, make, *args)])[0]

    def on_every_worker(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        # A worker that has just left has no answer, and needs none.
        answers = self._client.run(function, *args, on_error="return")
        return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}

    def run(self, graph: Graph, wanted: list[TaskRef]) -> list[Any]:
        return list(self._client.gather(self._submit(graph, wanted)))

    def _submit(self, graph: Graph, wanted: list[TaskRef]) -> Any:
        # The iterate travels in the graph on purpose: scattered data would die with their worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            return self._client.get(graph.tasks, [task.key for task in wanted], sync=False)


@contextmanager
def cluster_runner(client: distributed.Client) -> Iterator[Runner]:
    with distributed.span("dcvx-fit"):
        yield ClusterRunner(client)


def inside_task() -> bool:
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def current_client() -> distributed.Client | None:
    if inside_task():
        return None  # it would wait for the thread that it occupies
    try:
        return distributed.Client.current()
    except ValueError:
        return None
