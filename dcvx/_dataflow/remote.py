"""Running graphs on a `distributed` cluster."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import dask
import distributed
from dask.task_spec import Task, TaskRef
from dask.tokenize import normalize_token

from dcvx._dataflow.dask_internals import FreeStrandedTasks, keep_replicas
from dcvx._dataflow.graph import Graph, Place, Runner
from dcvx._dataflow.health import failures_explained, stalls_announced
from dcvx._dataflow.resources import WORKER_LIBRARIES, Resources

_SECONDS_BETWEEN_LOOKS = 1.0


class ClusterRunner(Runner):
    is_remote = True

    def __init__(self, client: distributed.Client) -> None:
        self._client, self._looked = client, -float("inf")
        self._known: dict[str, dict[str, Any]] = {}
        self._copies: list[Any] = []  # Dask cancels a task whose future is dropped

    @property
    def slots(self) -> int:
        return sum(worker["nthreads"] for worker in self._workers().values())

    @property
    def threads_per_host(self) -> int:
        workers = self._workers().values()
        hosts = {worker["host"] for worker in workers}
        return min(sum(worker["nthreads"] for worker in workers if worker["host"] == host) for host in hosts)

    def resources(self) -> Resources:
        workers = self._workers().values()
        # A worker that passes this share of its limit stops taking tasks.
        share = dask.config.get("distributed.worker.memory.pause") or 0.9
        limit = min(worker["memory_limit"] or float("inf") for worker in workers)
        threads, hosts = max(worker["nthreads"] for worker in workers), {worker["host"] for worker in workers}
        return Resources(True, len(workers), threads, len(hosts), share * limit - WORKER_LIBRARIES)

    def workers(self) -> dict[Place, int]:
        return {address: worker["nthreads"] for address, worker in self._workers().items()}

    def share(self, name: str, make: Callable[..., Any], *args: Any) -> Any:
        with suppress(Exception):  # a fit can do without it
            self._client.run_on_scheduler(keep_replicas, name)
        # Unlike scattered data, a task's result is made again if its worker dies.
        graph = Graph()
        (shared,) = self.hold(graph, [graph.add(name, make, *args)])
        # Dask starts a task where its inputs are, so a worker that lacks a copy only gets the tasks that it steals.
        for worker in self._workers():
            graph = Graph()
            self._copies += self.hold(graph, [graph.add("copy-to-worker", id, shared)], worker)
        return shared

    def on_every_worker(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        self._workers()
        # A worker that has just left has no answer, and needs none.
        answers = self._client.run(function, *args, on_error="return")
        return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}

    def hold(self, graph: Graph, wanted: list[TaskRef], place: Place = None) -> list[Any]:
        self._workers()
        with _large_graphs_allowed(), _placed(dict.fromkeys(graph.tasks, place) if place else graph.places):
            return list(self._client.get(_Unhashed(graph.tasks), [task.key for task in wanted], sync=False))

    def fetch(self, held: Sequence[Any]) -> list[Any]:
        return list(self._client.gather(held))

    def seconds_idle(self) -> float:
        """About how long it is since work was last sent to the cluster."""
        return time.monotonic() - self._looked

    def _workers(self) -> dict[str, dict[str, Any]]:
        """The workers as they were a moment ago, since they come and go. It waits until there is one."""
        while not self._known or time.monotonic() > self._looked + _SECONDS_BETWEEN_LOOKS:
            self._known = self._client.sync(self._client.scheduler.identity, n_workers=-1)["workers"]
            self._looked = time.monotonic()
            if self._known:
                self._forget_messages()
            else:
                self._client.submit(int, pure=False).result()  # an adaptive cluster grows only for a task
        return self._known

    def _forget_messages(self) -> None:
        """For debugging, each of Dask's connections keeps its last 1,000 messages: up to a gigabyte of ours."""
        with suppress(Exception):  # it relies on internals, and a fit can do without it
            _forget(self._client.scheduler_comm)
            self._client.run_on_scheduler(_forget_on_scheduler)


class _Unhashed(dict[Any, Task]):
    """Dask names a graph by a hash of all its tasks' arguments, which is slow and can fail. Our keys are unique."""


normalize_token.register(_Unhashed, lambda tasks: next(iter(tasks), None))


def _forget(connection: Any) -> None:
    connection.recent_message_log.clear()


def _forget_on_scheduler(dask_scheduler: Any) -> None:
    for connection in dask_scheduler.stream_comms.values():
        _forget(connection)


def _placed(places: dict[Any, str]) -> Any:
    if not places:
        return nullcontext()
    workers = defaultdict(list, {key: [place] for key, place in places.items()})
    return dask.annotate(workers=workers.__getitem__, allow_other_workers=True)


def _large_graphs_allowed() -> Any:
    """The iterate travels in the graph on purpose: scattered data would die with their worker."""
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})


@contextmanager
def cluster_runner(client: distributed.Client) -> Iterator[Runner]:
    runner = ClusterRunner(client)
    with failures_explained(client), stalls_announced(client, runner.seconds_idle), distributed.span("dcvx-fit"):
        client.register_plugin(FreeStrandedTasks())
        yield runner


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
