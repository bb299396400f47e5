"""Telling the user when a cluster has failed, or keeps the work waiting."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import distributed
from dask.utils import key_split
from distributed.comm import CommClosedError

from dcvx._common.errors import ClusterError, listing
from dcvx._common.events import Observers, current_observers, log_waiting

_SECONDS_BETWEEN_CHECKS = 2.0
_PATIENCE_SECONDS = 10.0  # longer than a busy worker goes without a heartbeat, or pauses to spill


@contextmanager
def failures_explained(client: distributed.Client) -> Iterator[None]:
    """Dask has many errors for a lost scheduler, depending on the call that meets the loss. All become one."""
    address = client.scheduler.address if client.scheduler else "of this client"
    try:
        yield
    except Exception as error:
        if isinstance(error, distributed.KilledWorker):
            failure = ClusterError(
                f"Workers died {error.allowed_failures + 1} time(s) while they had the task {key_split(error.task)!r}, "
                f"the last at {error.last_worker.address}. They were killed, or ran out of memory."
            )
        elif client.status != "running" or isinstance(error, CommClosedError):
            failure = ClusterError(f"The connection to the scheduler {address} was lost.")
        elif isinstance(error, CancelledError):
            failure = ClusterError(f"The scheduler {address} cancelled the tasks. It may have been restarted.")
        else:
            raise
        failure.add_note("A fit that has a store resumes from its last commit when it is run again.")
        raise failure from error


@contextmanager
def stalls_announced(client: distributed.Client, seconds_idle: Callable[[], float]) -> Iterator[None]:
    """Watch the cluster from a thread, as the caller's is blocked while it waits."""
    observers, ended = current_observers.get() or Observers(announcers=[log_waiting]), threading.Event()

    def watch() -> None:
        health, said = WorkerHealth(), ""
        while not ended.wait(_SECONDS_BETWEEN_CHECKS):
            trouble = _trouble(client, health) if seconds_idle() >= _SECONDS_BETWEEN_CHECKS else ""
            if trouble and trouble != said and not ended.is_set():
                observers.announce_delay("waiting", trouble)
            elif said and not trouble and not ended.is_set():
                observers.end_delay()
            said = trouble

    threading.Thread(target=watch, name="dcvx-watch-cluster", daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def _trouble(client: distributed.Client, health: "WorkerHealth") -> str:
    try:
        identity = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=_PATIENCE_SECONDS)
    except TimeoutError:
        return "the scheduler does not answer."
    except Exception:
        return ""  # the connection is lost, and the work is about to fail with that
    return health.trouble(identity["workers"], time.monotonic())


class WorkerHealth:
    """Finds the workers that have been silent or paused for a while. It trusts no clock but this process's."""

    def __init__(self) -> None:
        self._since: dict[tuple[str, object], float] = {}  # when a worker was first seen with a heartbeat or a status

    def trouble(self, workers: Mapping[str, Mapping[str, Any]], now: float) -> str:
        """What keeps work waiting, given the scheduler's record of its workers. Empty if nothing does."""
        if not workers:
            return "the cluster has no workers. The work goes on when one joins."
        seen = [(address, worker[field]) for address, worker in workers.items() for field in ("last_seen", "status")]
        self._since = {state: self._since.get(state, now) for state in seen}
        lasting = {state for state, since in self._since.items() if now - since >= _PATIENCE_SECONDS}
        if silent := [address for address, worker in workers.items() if (address, worker["last_seen"]) in lasting]:
            return (
                f"{len(silent)} of {len(workers)} worker(s) stopped answering: {listing(silent, most=3)}. "
                "The work goes on when they answer, are ended, or are given up by the scheduler."
            )
        if paused := [address for address in workers if (address, "paused") in lasting]:
            return f"{len(paused)} of {len(workers)} worker(s) paused for lack of memory: {listing(paused, most=3)}."
        return ""
