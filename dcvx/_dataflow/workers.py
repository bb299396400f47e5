"""The workers of a cluster that a fit may use, and telling the user when they fail or keep it waiting.

A worker that cannot unpickle a task shuts down, with whatever other people keep on it. So each worker is asked first
whether it has this version of dcvx, however late it joins, and every task is restricted to workers that have. Dask
never moves such a task to another worker. The driver does, when it looks at the cluster about once a second.
"""

import logging
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import dask
import distributed
from dask.utils import key_split
from distributed.comm import CommClosedError

from dcvx._common.errors import ClusterError, listing
from dcvx._common.events import Delay, Observers, current_observers, log_delay
from dcvx._dataflow.dask_internals import WorkerFacts, allowed_workers, move_stranded_tasks, within
from dcvx._dataflow.graph import WorkerCheck

TASK_TOPIC = "dcvx-tasks"  # Tasks log under it that they are compiling, and what they read and wrote.
_SECONDS_BETWEEN_LOOKS = 1.0
_PATIENCE_SECONDS = 10.0  # This is longer than a busy worker goes without a heartbeat, or pauses to spill.

# This is evaluated with nothing but the standard library, so any process can answer it. numba is imported, as it
# often does not suit the installed numpy. The others are only looked for, since importing them takes much memory.
_QUESTION = "load('dcvx').__version__, load('numba').__name__, [name for name in others if not find(name)]"
_NAMES = {"load": import_module, "find": find_spec, "others": ("pandas", "pyarrow", "scipy", "sklearn", "zarr")}


class UsableWorkers:
    """Follows the workers that the user's `dask.annotate` allows, and that have all that a fit needs."""

    def __init__(self, client: distributed.Client) -> None:
        self._client, self._observers = client, current_observers.get() or Observers(announcers=[log_delay])
        given = dask.get_annotations().items()
        names = "workers", "allow_other_workers", "resources"
        self._annotations = {name: value for name, value in given if name in names and not callable(value)}
        self.run = uuid.uuid4().hex
        self.owner = f"{client.id} {self._annotations}"  # Results may be held from one run of a fit to the next.
        self.checks: list[WorkerCheck] = []
        self._usable: dict[str, WorkerFacts] = {}
        self._faults: dict[str, str] = {}  # It says what each worker that was asked lacks, and is empty if nothing.
        self._compiling: Counter[str] = Counter()
        self._has_begun, self._asked_at, self._last_event, self._lock = False, 0.0, 0.0, threading.Lock()

    def current(self) -> dict[str, WorkerFacts]:
        """Return the usable workers as they were a moment ago, by address. Wait until there is one."""
        if self._usable and time.monotonic() < self._asked_at + _SECONDS_BETWEEN_LOOKS:
            return self._usable
        if not self._has_begun:
            self._check_scheduler()
        while True:
            with suppress(TimeoutError):  # The watching thread tells the user.
                self._admit(allowed := self._look())
                if self._usable:
                    self._has_begun, self._asked_at = True, time.monotonic()
                    return self._usable
                if not self._has_begun and (reason := self._why_none_is_usable(allowed)):
                    raise ClusterError(reason[0].upper() + reason[1:])
                self._client.submit(int, pure=False).result()  # An adaptive cluster grows only for a task.
                time.sleep(0.1)

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Go on looking at the cluster from a thread, since the caller's is blocked while it waits for results."""
        ended = threading.Event()
        threading.Thread(target=self._watch, args=(ended,), name="dcvx-watch-cluster", daemon=True).start()
        try:
            yield
        finally:
            ended.set()
        with suppress(Exception):  # The work is done, and this only collects the last counts of bytes.
            self._look()

    def _watch(self, ended: threading.Event) -> None:
        health, said = WorkerHealth(), None
        while not ended.wait(_SECONDS_BETWEEN_LOOKS):
            allowed, delay = {}, None
            try:
                allowed = self._look()
                delay = self._delay(allowed, health)
            except TimeoutError:
                delay = Delay.WAITING, "the scheduler does not answer."
            except Exception:
                continue  # The connection is lost, and the work is about to fail with that.
            if delay != said and not ended.is_set():
                said = delay
                if delay:
                    self._observers.announce_delay(*delay)
                else:
                    self._observers.end_delay()
            if allowed and self._has_begun:
                with suppress(Exception):
                    self._admit(allowed)

    def _delay(self, allowed: dict[str, WorkerFacts], health: "WorkerHealth") -> tuple[Delay, str] | None:
        """Return what holds up the work, if anything does."""
        if not allowed and self._annotations:
            return Delay.WAITING, "no worker is one that dask.annotate allows. The work goes on when one joins."
        working = {address: facts for address, facts in allowed.items() if not self._faults.get(address)}
        if trouble := self._why_none_is_usable(allowed) or health.trouble(working, time.monotonic()):
            return Delay.WAITING, trouble
        if compiling := [address for address in working if self._compiling[address] > 0]:
            where = listing(compiling, most=3)
            return Delay.COMPILING, f"the numerical kernels on {where}, which happens once after installing there"
        return None

    def _why_none_is_usable(self, allowed: dict[str, WorkerFacts]) -> str:
        if not allowed or not all(map(self._faults.get, allowed)):
            return ""
        first = next(iter(allowed))
        return f"none of the {len(allowed)} worker(s) can be used. The worker {first} {self._faults[first]}"

    def _look(self) -> dict[str, WorkerFacts]:
        """Return the allowed workers. On the way, move stranded tasks, and take in what the tasks have logged."""
        with self._lock:  # Else both threads could count one event.
            given = self._annotations, self.owner, list(self._usable), self.run, self._last_event
            allowed, events = within(_PATIENCE_SECONDS, self._client, self._client.run_on_scheduler, _survey, *given)
            for self._last_event, event in events:
                self._compiling[event["worker"]] += event["compiling"]
                self._observers.count_bytes(event["read"], event["written"])
        return {address: WorkerFacts(*facts) for address, facts in allowed.items()}

    def _admit(self, allowed: dict[str, WorkerFacts]) -> None:
        """Check the workers that are new, and keep those that pass as the usable ones."""
        new = [address for address in allowed if address not in self._faults]
        answers = self.ask(new, eval, _QUESTION, _NAMES)
        faults = {address: _fault_in(answer) for address, answer in answers.items()}
        for check in self.checks:
            answers = self.ask([address for address, fault in faults.items() if not fault], check)
            faults = {address: fault for address, fault in faults.items() if fault}
            faults |= {address: f"fails a check. {answer}" if answer else "" for address, answer in answers.items()}
        self._faults |= faults
        self._usable = {address: facts for address, facts in allowed.items() if self._faults.get(address) == ""}
        for address, fault in faults.items():
            if fault and (self._usable or self._has_begun):
                _warn_once(f"dcvx leaves out the worker {address}, which {fault}")

    def ask(self, addresses: list[str], function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        """Call a function on these workers, and return its result or its error for each one that is still there."""
        answers = self._client.run(function, *args, workers=addresses, on_error="return") if addresses else {}
        return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}

    def _check_scheduler(self) -> None:
        """Refuse a scheduler without this dcvx, since it has to unpickle every graph."""
        try:
            answer = self._client.run_on_scheduler(eval, _QUESTION, _NAMES)
        except ImportError as error:
            answer = error
        if fault := _fault_in(answer):
            raise ClusterError(f"The scheduler {self._client.scheduler.address} {fault}")


def _fault_in(answer: Any) -> str:
    """Say what a process lacks, given its answer to `_QUESTION`. The text is empty if it lacks nothing."""
    version = import_module("dcvx").__version__
    remedy = f"Install dcvx {version} there."
    if isinstance(answer, BaseException):
        return f"cannot import dcvx ({answer}). {remedy}"
    its_version, _, missing = answer
    if its_version != version:
        return f"has dcvx {its_version}, and this process has {version}. {remedy}"
    return f"lacks {listing(missing)}. {remedy}" if missing else ""


@cache
def _warn_once(message: str) -> None:
    logging.getLogger("dcvx").warning(message)


def _survey(
    annotations: dict[str, Any], owner: str, usable: list[str], run: str, since: float, dask_scheduler: Any
) -> tuple[dict[str, tuple[Any, ...]], list[Any]]:
    """Do the scheduler's part of `UsableWorkers._look`, in one round trip."""
    move_stranded_tasks(owner, usable, dask_scheduler)
    workers = {address: tuple(facts) for address, facts in allowed_workers(annotations, dask_scheduler).items()}
    events = dask_scheduler.get_events(TASK_TOPIC)
    return workers, [(moment, event) for moment, event in events if moment > since and event["run"] == run]


class WorkerHealth:
    """Finds the workers that have been silent or paused for a while. It trusts no clock but this process's."""

    def __init__(self) -> None:
        self._since: dict[tuple[str, object], float] = {}  # When each heartbeat, and each pause, was first seen.

    def trouble(self, workers: Mapping[str, WorkerFacts], now: float) -> str:
        """Say what keeps the work waiting on these workers. The text is empty if nothing does."""
        if not workers:
            return "the cluster has no workers. The work goes on when one joins."
        seen: list[tuple[str, object]] = [(address, worker.last_seen) for address, worker in workers.items()]
        seen += [(address, "paused") for address, worker in workers.items() if worker.is_paused]
        self._since = {state: self._since.get(state, now) for state in seen}
        lasting = {state for state, since in self._since.items() if now - since >= _PATIENCE_SECONDS}
        if silent := [address for address, worker in workers.items() if (address, worker.last_seen) in lasting]:
            return (
                f"{len(silent)} of {len(workers)} worker(s) stopped answering: {listing(silent, most=3)}. "
                "The work goes on when they answer, are ended, or are given up by the scheduler."
            )
        if paused := [address for address in workers if (address, "paused") in lasting]:
            return f"{len(paused)} of {len(workers)} worker(s) paused for lack of memory: {listing(paused, most=3)}."
        return ""


@contextmanager
def failures_explained(client: distributed.Client) -> Iterator[None]:
    """Turn the failures of a cluster into a `ClusterError`. Dask has many errors for a lost scheduler alone."""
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
