"""Choosing where work runs: on the current client's cluster, on Dask's threads, or in the calling thread."""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import lru_cache
from importlib import import_module
from typing import Any

import dask
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from dcvx._dataflow.dask_internals import was_made_in_this_process
from dcvx._dataflow.graph import Runner

_blas_lock = threading.Lock()


@contextmanager
def current_runner(parallel: bool = True, remote: bool = True) -> Iterator[Runner]:
    """Give a runner. Work stays in this thread unless it is `parallel`, and in this process unless it is `remote`."""
    chosen: AbstractContextManager[Runner]
    if not parallel:
        chosen = nullcontext(Runner(1))
    elif remote and (client := current_client()):
        from dcvx._dataflow.remote import cluster_runner  # It imports `distributed`, which is slow.

        chosen = cluster_runner(client)
    else:
        chosen = nullcontext(local_runner())
    with one_blas_thread(), chosen as runner:
        yield runner


def local_runner() -> Runner:
    """Return a runner on this process's threads. Inside a worker's task, the other threads are not ours to use."""
    return Runner(1 if this_worker() else dask.config.get("num_workers", None) or CPU_COUNT)


def current_client() -> Any:
    """Return the `distributed` client that work should go to, or None."""
    client = _dasks_client()
    # A forked process inherits its parent's client, which never answers there. And a task that sent work to its own
    # cluster would wait for the thread that it occupies.
    return client if client and was_made_in_this_process(client) and not this_worker() else None


def computed(collection: Any) -> Any:
    """Compute a Dask collection as usual, or in this thread if Dask would use a client that cannot answer."""
    return collection.compute(scheduler="sync" if _dasks_client() and not current_client() else None)


def _dasks_client() -> Any:
    if "distributed" in sys.modules:  # There is no client or worker unless it has been imported.
        with suppress(ValueError):
            return import_module("distributed").Client.current()
    return None


def this_worker() -> str | None:
    """Return the address of the Dask worker whose task this thread is running, if there is one."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return str(import_module("distributed").get_worker().address)
    return None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Dask supplies the threads, and more on top of them would only contend.

    A library that has one thread already is left alone, as the limit may be that of a fit in another thread. That fit
    lifts it at its end. It cannot be left for the last fit to lift, since only the thread that set a limit can.
    """
    with ExitStack() as limit:
        with _blas_lock:
            libraries = _blas_libraries(len(sys.modules))
            if paths := [library["filepath"] for library in libraries.info() if library["num_threads"] != 1]:
                limit.enter_context(libraries.select(filepath=paths).limit(limits=1))
        yield


@lru_cache(maxsize=1)
def _blas_libraries(n_modules: int) -> ThreadpoolController:
    """Find the loaded BLAS libraries. That takes milliseconds, so it is repeated only after a module is imported."""
    return ThreadpoolController().select(user_api="blas")
