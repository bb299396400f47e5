"""Where work runs: on the current client, on Dask's threads, or in place.

BLAS gets one thread while dcvx works. Dask supplies the threads, and more on top of them would only contend.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import lru_cache
from importlib import import_module
from types import ModuleType
from typing import Any

import dask
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from dcvx._dataflow.graph import Runner


def local_runner() -> Runner:
    remote = _remote()
    return Runner(1 if remote and remote.inside_task() else dask.config.get("num_workers", None) or CPU_COUNT)


@contextmanager
def current_runner(parallel: bool = True, remote: bool = True) -> Iterator[Runner]:
    """Work that is not `parallel` stays in the calling thread, and work that is not `remote` in this process."""
    cluster = _remote() if remote else None
    if not parallel:
        place = nullcontext(Runner(1))
    elif cluster and (client := cluster.current_client()):
        place = cluster.cluster_runner(client)
    else:
        place = nullcontext(local_runner())
    with one_blas_thread(), place as runner:
        yield runner


def current_client() -> Any:
    remote = _remote()
    return remote.current_client() if remote else None


def _remote() -> ModuleType | None:
    """There is no client or worker unless `distributed` was imported, and importing it is slow."""
    return import_module("dcvx._dataflow.remote") if "distributed" in sys.modules else None


_lock = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A library that has one thread already is left alone: the limit may be that of a fit in another thread.

    That fit lifts it at its end. It cannot be left for the last fit to lift, as only the thread that set a limit can.
    """
    with ExitStack() as limit:
        with _lock:
            libraries = _loaded_libraries(len(sys.modules))
            if paths := [library["filepath"] for library in libraries.info() if library["num_threads"] != 1]:
                limit.enter_context(libraries.select(filepath=paths).limit(limits=1))
        yield


@lru_cache(maxsize=1)
def _loaded_libraries(n_modules: int) -> ThreadpoolController:
    """The search takes milliseconds, so it is repeated only after an import, which may have loaded another BLAS."""
    return ThreadpoolController().select(user_api="blas")
