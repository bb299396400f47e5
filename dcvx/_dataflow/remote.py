"""Running graphs on a `distributed` cluster, and leaving the cluster as it was."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import distributed
from dask.task_spec import Task, TaskRef
from numba.core import event

from dcvx._common.errors import detach_cause, listing
from dcvx._common.events import Observers
from dcvx._dataflow.dask_internals import (
    KEEPS_COPIES,
    NETWORK_BARRIER,
    OWNER,
    keep_copies,
    submit,
    within,
    workers_that_failed,
)
from dcvx._dataflow.graph import Graph, Place, Runner, WorkerCheck
from dcvx._dataflow.resources import WORKER_LIBRARIES, Resources
from dcvx._dataflow.workers import TASK_TOPIC, UsableWorkers, failures_explained

# A task that has no annotation of one of these names behaves as if it had this value.
_NEUTRAL: dict[str, Any] = {"workers": [], "allow_other_workers": False, "resources": {}, "retries": 0, "priority": 0}
_SECONDS_TO_TIDY = 5  # The scheduler tidies up by itself once our client has gone, so the driver need not wait long.


@contextmanager
def cluster_runner(client: distributed.Client) -> Iterator[Runner]:
    """Give a runner on a client's cluster. What it changes in the scheduler is undone at the end."""
    workers = UsableWorkers(client)
    with failures_explained(client), workers.watched(), distributed.span("dcvx-fit"), ExitStack() as tidying:
        yield ClusterRunner(client, workers, tidying)


class ClusterRunner(Runner):
    """Runs graphs on the usable workers of a cluster. A held result is a future."""

    is_remote = True

    def __init__(self, client: distributed.Client, workers: UsableWorkers, tidying: ExitStack) -> None:
        self._client, self._workers, self._tidying = client, workers, tidying
        self._copies: list[Any] = []  # Dask cancels a task whose future is dropped.

    def workers(self) -> dict[Place, int]:
        return {address: worker.threads for address, worker in self._workers.current().items()}

    @property
    def threads_per_host(self) -> int:
        threads: Counter[str] = Counter()
        for worker in self._workers.current().values():
            threads[worker.host] += worker.threads
        return min(threads.values())

    def resources(self) -> Resources:
        workers = self._workers.current().values()
        # A worker that passes this share of its limit stops taking tasks.
        share = dask.config.get("distributed.worker.memory.pause") or 0.9
        limit = min(worker.memory_limit or math.inf for worker in workers)
        threads, hosts = max(worker.threads for worker in workers), {worker.host for worker in workers}
        return Resources(True, len(workers), threads, len(hosts), share * limit - WORKER_LIBRARIES)

    def share(self, name: str, make: Callable[..., Any], *args: Any) -> Any:
        places = list(self.workers())
        if not self._copies:
            self._keep_copies(self._client.id)
            self._tidying.callback(self._keep_copies, None)
        # Unlike scattered data, a task's result is made again if its worker dies.
        graph = Graph()
        with dask.annotate(**{KEEPS_COPIES: True}):
            (shared,) = self.hold(graph, [graph.add(name, make, *args)])
        # Dask starts a task where its arguments are, so a worker without a copy would be passed over.
        graph = Graph()
        self._copies += self.hold(graph, [graph.add("copy-to-worker", id, shared, place=place) for place in places])
        return shared

    def on_every_worker(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        return self._workers.ask(list(self._workers.current()), function, *args)

    def check_late_workers(self, check: WorkerCheck) -> None:
        self._workers.checks.append(check)

    def hold(self, graph: Graph, wanted: list[TaskRef]) -> list[Any]:
        tasks = dict(graph.tasks)
        for key in tasks.keys() - graph.user_annotations.keys():
            tasks[key] = Task(key, _run_task, self._workers.run, tasks[key].func, *tasks[key].args)
        annotations = self._annotations(graph)
        with dask.annotate(**_as_functions(annotations)):
            return submit(self._client, tasks, [task.key for task in wanted])

    def fetch(self, held: Sequence[Any]) -> list[Any]:
        try:
            return list(self._client.gather(held))
        except (FileNotFoundError, PermissionError) as error:  # Another library's reader does not say where it ran.
            if failed := self._client.run_on_scheduler(workers_that_failed, [future.key for future in held]):
                error.add_note(f"This happened on the worker {listing(failed, most=3)}, which may not see the file.")
            raise

    def _annotations(self, graph: Graph) -> dict[Any, dict[str, Any]]:
        """Return each task's annotations: the user's, and our own restriction to its place or the usable workers."""
        usable, around_fit, annotations = list(self._workers.current()), dask.get_annotations(), {}
        # A shuffle chooses its own workers, and could not recover from a lost one if they were fixed.
        is_shuffle = any(str(key).startswith(NETWORK_BARRIER) for key in graph.user_annotations)
        for key in graph.tasks:
            own = graph.user_annotations.get(key, {})
            given = (around_fit | own).items()
            annotations[key] = {name: value(key) if callable(value) else value for name, value in given}
            is_users_choice = "workers" in own or "resources" in own or callable(around_fit.get("workers"))
            if not is_users_choice and not (is_shuffle and key in graph.user_annotations):
                workers = [graph.places[key]] if key in graph.places else usable
                annotations[key] |= {"workers": workers, "allow_other_workers": False, OWNER: self._workers.owner}
        return annotations

    def _keep_copies(self, client_id: str | None) -> None:
        if self._client.status == "running":
            with suppress(Exception):  # A fit can do without it.
                call = self._client.run_on_scheduler, keep_copies, self._workers.run, client_id
                within(_SECONDS_TO_TIDY, self._client, *call)


def _as_functions(annotations: dict[Any, dict[str, Any]]) -> dict[str, Any]:
    """Turn the annotations of each task into what `dask.annotate` takes: for each name, a function of a task's key."""
    names = {name for own in annotations.values() for name in own}
    return {name: {key: own.get(name, _NEUTRAL.get(name)) for key, own in annotations.items()}.get for name in names}


def _run_task(run: str, function: Callable[..., Any], *args: Any) -> Any:
    """Run a task of ours on a worker, so that its errors, its compiling and its counts of bytes reach the driver."""
    observers, log = Observers(), _TaskLog(run)
    try:
        with observers.as_current(), event.install_listener("numba:compile", log):
            return function(*args)
    except Exception as error:
        detach_cause(error)
        raise
    finally:
        if log.has_compiled or observers.bytes_read or observers.bytes_written:
            log.send(-log.has_compiled, observers.bytes_read, observers.bytes_written)


class _TaskLog(event.Listener):
    """Logs one task's events with the scheduler. The worker counts as compiling until the task has ended."""

    def __init__(self, run: str) -> None:
        self._run, self._worker, self.has_compiled = run, distributed.get_worker(), False

    def send(self, compiling: int, read: int = 0, written: int = 0) -> None:
        """Log a change in the number of tasks that are compiling, and a count of bytes."""
        self._worker.log_event(TASK_TOPIC, {"run": self._run, "compiling": compiling, "read": read, "written": written})

    def on_start(self, _: Any) -> None:
        if not self.has_compiled:
            self.has_compiled = True
            self.send(1)

    def on_end(self, _: Any) -> None:
        pass
