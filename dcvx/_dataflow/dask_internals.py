"""Everything in dcvx that relies on parts of Dask that Dask does not document. Look here first after upgrading it.

A function with an argument `dask_scheduler` runs in the scheduler, through `client.run_on_scheduler`. Imports are made
inside the functions, because `distributed` and bokeh are slow to import and most fits do without them.
"""

import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple

import dask
from dask.tokenize import normalize_token

# These are the beginnings of the names that Dask gives the tasks of a shuffle. One on threads goes through files,
# and one on a cluster over the network. A barrier is the task between the writing and the reading.
DISK_WRITE, DISK_BARRIER, DISK_READ = "shuffle-partition-", "barrier-", "diskshuffle-"
NETWORK_BARRIER = "shuffle-barrier-"
ANY_SHUFFLE = (DISK_READ, "taskshuffle-", "simpleshuffle-", "shuffle-transfer-", "hash-join-transfer-")

# These annotations tell the scheduler whose a task is, and that every copy of its result is to be kept.
OWNER, KEEPS_COPIES = "dcvx_owner", "dcvx_keeps_copies"

_config_lock = threading.Lock()


def frames_as_one_graph(frames: Sequence[Any], keep_partitions: bool) -> tuple[dict[Any, Any], list[list[Any]]]:
    """Optimise Dask frames together, and return their tasks and the keys of each one's partitions.

    Dask may join the partitions of a Parquet frame, and then they no longer line up with those that the user sees.
    """
    from dask.base import collections_to_expr

    together = collections_to_expr(list(frames))
    together = together.simplify().lower_completely() if keep_partitions else together.optimize()
    keys = together.__dask_keys__()
    return dict(together.__dask_graph__()), keys if isinstance(keys[0], list) else [keys]


def as_task_objects(tasks: Mapping[Any, Any]) -> dict[Any, Any]:
    """Convert the tasks that a collection has in Dask's older form, as tuples."""
    from dask._task_spec import convert_legacy_graph

    return dict(convert_legacy_graph(tasks))


def workers_in_this_process() -> list[str]:
    """List the addresses of this process's workers. Unlike `get_worker`, this works in any thread, such as zarr's."""
    workers = sys.modules["distributed"].Worker._instances if "distributed" in sys.modules else ()
    return [worker.address for worker in workers if worker.status.name in ("running", "paused")]


def was_made_in_this_process(client: Any) -> bool:
    """Tell a client from one that a fork inherited. Its id ends in a UUID that has 14 bits of its process's id."""
    return uuid.UUID(client.id[-36:]).clock_seq == os.getpid() % 2**14


class _UnhashedTasks(dict[Any, Any]):
    """Dask names a graph by a hash of all its tasks' arguments, which is slow and can fail. Our keys are unique."""


normalize_token.register(_UnhashedTasks, lambda tasks: next(iter(tasks), None))


def submit(client: Any, tasks: Mapping[Any, Any], keys: list[Any]) -> list[Any]:
    """Send a graph to a cluster, and return a future for each of the keys."""
    # Data travel in the graph on purpose, as scattered data would die with their worker, so Dask's warning is off.
    # The setting is global. Without the lock, one thread could restore what another had set.
    with _config_lock, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        futures = list(client.get(_UnhashedTasks(tasks), keys, sync=False))
    _forget_messages(client.scheduler_comm)
    return futures


def within(seconds: float, client: Any, method: Callable[..., Any], *args: Any) -> Any:
    """Call a method of a client, or raise TimeoutError. By itself it would wait for good on a stopped scheduler."""
    return client.sync(method, *args, callback_timeout=seconds)


def logs_silenced(level: int) -> AbstractContextManager[None]:
    """Raise the level of the handlers that Dask's loggers have."""
    from distributed.utils import silence_logging_cmgr

    return silence_logging_cmgr(level)


def _forget_messages(connection: Any) -> None:
    """Empty a connection's log of its last 1,000 messages, which can hold a gigabyte of our data."""
    with suppress(AttributeError):
        connection.recent_message_log.clear()


class WorkerFacts(NamedTuple):
    """What the scheduler knows of a worker."""

    host: str
    threads: int
    memory_limit: int  # It is 0 if there is no limit.
    last_seen: float  # This is the time of its last heartbeat, on the scheduler's clock.
    is_paused: bool


def allowed_workers(annotations: Mapping[str, Any], dask_scheduler: Any) -> dict[str, WorkerFacts]:
    """Return the workers on which Dask would run a task with these annotations, by address."""
    workers = [
        worker
        for worker in dask_scheduler.workers.values()
        if all(worker.resources.get(name, 0) >= amount for name, amount in annotations.get("resources", {}).items())
    ]
    names = set()
    for name in annotations.get("workers", ()):
        try:
            names.add(dask_scheduler.coerce_address(name))
        except (ValueError, TypeError):  # It is a host, or the name of a worker that has not joined yet.
            names.add(name)
    named = [worker for worker in workers if worker.address in names or worker.host in names]
    if named or (names and not annotations.get("allow_other_workers")):
        workers = named
    for connection in dask_scheduler.stream_comms.values():
        _forget_messages(connection)
    return {
        one.address: WorkerFacts(one.host, one.nthreads, one.memory_limit, one.last_seen, one.status.name == "paused")
        for one in workers
    }


def move_stranded_tasks(owner: str, usable: Sequence[str], dask_scheduler: Any) -> None:
    """Let any `usable` worker take the owner's tasks whose own workers are gone or paused. Nobody else's are moved."""

    def is_ours(task: Any) -> bool:
        return bool((task.annotations or {}).get(OWNER) == owner)

    running = {worker.address for worker in dask_scheduler.running}
    stranded = sorted(filter(is_ours, dask_scheduler.unrunnable), key=lambda task: task.priority, reverse=True)
    if stranded and not running.isdisjoint(usable):
        # Those that come later in a replay are freed too, or each would be stranded in its turn.
        for task in filter(is_ours, dask_scheduler.tasks.values()):
            if running.isdisjoint(task.worker_restrictions or ()):
                task.worker_restrictions = set(usable)
        dask_scheduler.transitions({task.key: "processing" for task in stranded}, "dcvx-move-stranded-tasks")


class _CopyKeepingPolicy:
    """Stands in for Dask's policy that drops spare copies of results, for as long as some fit needs its own kept.

    Dask drops all but one copy whenever no task is waiting for it, as between two of our graphs.
    """

    def __init__(self, manager: Any, original: Any) -> None:
        self._manager, self._original = manager, original
        self.clients: dict[str, str] = {}  # It has the id of the client of each run that needs the policy.
        manager.policies.remove(original)
        manager.policies.add(self)

    def run(self) -> Iterator[Any]:
        for run, client in list(self.clients.items()):
            if client not in self._manager.scheduler.clients:  # Its process was killed.
                self.release(run)
        for suggestion in self._original.run():
            if KEEPS_COPIES not in (suggestion.ts.annotations or {}):
                yield suggestion

    def release(self, run: str) -> None:
        self.clients.pop(run, None)
        if not self.clients:
            self._manager.policies.remove(self)
            self._manager.policies.add(self._original)


def keep_copies(run: str, client: str | None, dask_scheduler: Any) -> None:
    """Keep all copies of the results annotated with `KEEPS_COPIES`, until this is called again with no `client`."""
    from distributed.active_memory_manager import ReduceReplicas

    manager = dask_scheduler.extensions["amm"]
    for policy in list(manager.policies):
        if client and type(policy) is ReduceReplicas:
            policy = _CopyKeepingPolicy(manager, policy)
        if isinstance(policy, _CopyKeepingPolicy):
            if client:
                policy.clients[run] = client
            else:
                policy.release(run)


def workers_that_failed(keys: Sequence[Any], dask_scheduler: Any) -> list[str]:
    """Return the workers on which the tasks ran whose errors these keys have."""
    tasks = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
    return sorted({worker for task in tasks if task.exception_blame for worker in task.exception_blame.erred_on or ()})


def add_dashboard_page(name: str, fill: Callable[[Any, Any], None], dask_scheduler: Any) -> None:
    """Add a page to the dashboard and its navigation bar, unless it is there. `fill` gets each bokeh document."""
    from distributed.dashboard.components.scheduler import BOKEH_THEME, env
    from distributed.dashboard.core import BokehApplication
    from distributed.dashboard.scheduler import template_variables
    from tornado.ioloop import IOLoop

    def make(scheduler: Any, extra: dict[str, Any], document: Any) -> None:
        fill(scheduler, document)
        document.title, document.theme = f"Dask: {name}", BOKEH_THEME
        document.template = env.get_template("simple.html")
        document.template_variables.update(extra)

    variables = template_variables(dask_scheduler)  # Dask's own pages build their navigation bar from this very dict.
    if name not in variables["pages"]:
        server = dask_scheduler.http_application
        prefix = next((one.prefix for one in server.applications if hasattr(one, "app_paths")), "")
        application = BokehApplication({f"/{name}": make}, dask_scheduler, prefix, variables)
        server.add_application(application)
        application.initialize(IOLoop.current())
        application.start()
        variables["pages"].insert(1, name)


def call_while_paused(worker: Any, function: Callable[[], Any]) -> None:
    """Have a worker call a function five times a second for as long as it is paused, which it is if short of memory."""
    from tornado.ioloop import PeriodicCallback

    def check() -> None:
        if worker.status.name == "paused":
            function()

    worker.periodic_callbacks["dcvx-while-paused"] = callback = PeriodicCallback(check, 200)
    callback.start()
