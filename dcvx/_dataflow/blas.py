"""BLAS gets one thread while dcvx works. Dask supplies the threads, and more on top of them would only contend."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

_lock, _limits, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process. So where blocks overlap in threads, the last one to end lifts it."""
    global _users
    with _lock:
        libraries = _loaded_libraries(len(sys.modules))
        if any(library["num_threads"] > 1 for library in libraries.info()):
            _limits.enter_context(libraries.limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()


@lru_cache(maxsize=1)
def _loaded_libraries(n_modules: int) -> ThreadpoolController:
    """The search takes milliseconds, so it is repeated only after an import, which may have loaded another BLAS."""
    return ThreadpoolController().select(user_api="blas")
