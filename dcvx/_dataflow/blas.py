"""BLAS gets one thread while dcvx works. Dask supplies the threads, and more on top of them would only contend."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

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
