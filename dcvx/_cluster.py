"""Starting a cluster of processes on this machine, or joining one."""

import ctypes
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT

from dcvx._common.errors import InputError
from dcvx._common.interrupts import children_deaf_to_interrupts, interrupt_deferred
from dcvx._dataflow.dask_internals import call_while_paused, logs_silenced
from dcvx._diagnostics.dashboard import install_page

_starting_lock = threading.Lock()
_DASK_LOG, _SILENT = logging.getLogger("distributed"), logging.CRITICAL + 1
_LIGHTER: dict[str, Any] = {
    # By default every process wakes a hundred times a second to watch itself, on the cores that the tasks need.
    "distributed.admin.tick.interval": "500ms",
    "distributed.worker.profile.interval": "200ms",
    # By default a worker hands every freed array back to Linux, and spends a third of its time getting new pages.
    # With these it reuses them. With one arena its threads share them, which keeps its peak down.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 128 * 2**20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 * 2**20,
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
}


@contextmanager
def local_cluster(
    workers: int | None = None,
    *,
    threads_per_worker: int | None = None,
    memory_limit: str | int = "auto",
    host: str = "127.0.0.1",
    dashboard_port: int = 0,
) -> Iterator[distributed.Client]:
    """Start worker processes, and make their client the current one for the length of a `with` block.

    Workers are spawned, so a script that calls this needs an ``if __name__ == "__main__":`` guard.

    Parameters
    ----------
    workers : int, optional
        The number of processes. By default each core gets one.
    threads_per_worker : int, optional
        By default the cores are shared out evenly.
    memory_limit : str or int, default="auto"
        The memory of each worker, such as "2GB". By default the machine's memory is shared out.
    host : str, default="127.0.0.1"
        The only address on which the scheduler, the workers and the dashboard listen.
    dashboard_port : int, default=0
        The port of the dashboard. 0 picks a free one.

    Yields
    ------
    distributed.Client
        The client, whose `dashboard_link` is the address of the dashboard. That has a Dcvx page from the start.

    Examples
    --------
    >>> import dcvx
    >>> with dcvx.local_cluster(1):
    ...     model = dcvx.ConvexRegressor().fit([[0], [1], [2]], [1.0, 0.0, 1.0])
    >>> model.report_.status
    'optimal'
    """
    workers = CPU_COUNT if workers is None else workers
    for name, count in (("workers", workers), ("threads_per_worker", threads_per_worker)):
        if count is not None and not (isinstance(count, int) and count > 0):
            raise InputError(f"{name} must be a positive whole number, not {count!r}.")
    with ExitStack() as stack, ExitStack() as starting:
        # The settings and the environment are global, so another thread must not take ours for the user's.
        starting.enter_context(_starting_lock)
        stack.enter_context(dask.config.set(_lighter_settings()))
        stack.enter_context(_environment_restored())  # A worker that is restarted changes it again.
        # A half-started cluster cannot be closed.
        with starting, interrupt_deferred(), children_deaf_to_interrupts(), _environment_restored():
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=threads_per_worker or max(1, CPU_COUNT // workers),
                memory_limit=memory_limit,
                processes=True,
                host=host,
                dashboard_address=f"{host}:{dashboard_port}",
                worker_dashboard_address=f"{host}:0",
                silence_logs=max(logging.WARNING, _DASK_LOG.level),  # Workers are as quiet as this process.
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        install_page(client)
        client.register_plugin(_Trimmer())
        yield client


class _Trimmer(distributed.WorkerPlugin):
    """A paused worker hands back the memory that it had kept for reuse. Otherwise it could stay paused for good."""

    name = "dcvx-trimmer"

    def setup(self, worker: distributed.Worker) -> None:
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            call_while_paused(worker, partial(trim, 0))


def _lighter_settings() -> dict[str, Any]:
    """Return our lighter settings, but only those that the user has left at Dask's defaults."""
    defaults = dask.config.merge(*dask.config.defaults)
    get = dask.config.get
    return {key: value for key, value in _LIGHTER.items() if get(key, None) == get(key, None, config=defaults)}


def connect(address: str) -> distributed.Client:
    """Join a running cluster, or say why that is not possible."""
    if address.startswith(("tls://", "wss://")):
        _check_certificates(address)
    try:
        return distributed.Client(address, timeout=10)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot reach the scheduler {address}: {error}") from None


def _check_certificates(address: str) -> None:
    try:
        context = distributed.Security().get_connection_args("client")["ssl_context"]
    except OSError as error:
        raise InputError(f"Cannot load the TLS certificates that Dask's configuration names: {error}") from None
    if context is None:
        raise InputError(
            f"The scheduler {address} needs TLS certificates, and none are set. Name their files in "
            "DASK_DISTRIBUTED__COMM__TLS__CA_FILE, DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and "
            "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY, or under distributed.comm.tls in Dask's configuration."
        )


@contextmanager
def dask_logs_silenced() -> Iterator[None]:
    """Keep Dask from logging a traceback for every failed task, both here and in the workers that are started here."""
    before = _DASK_LOG.level
    _DASK_LOG.setLevel(_SILENT)
    try:
        with logs_silenced(_SILENT):
            yield
    finally:
        _DASK_LOG.setLevel(before)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Undo the variables that Dask sets here for its workers. A BLAS that was loaded under them keeps one thread."""
    before = {name: os.environ.get(name) for name in dask.config.get("distributed.nanny.pre-spawn-environ")}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
