"""Tell a waiting user when the time goes to compiling."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

from dcvx._common.events import Observers


class _Announcer(event.Listener):
    """numba's events nest, as a kernel compiles its helpers."""

    def __init__(self, observers: Observers) -> None:
        self._observers, self._depth = observers, 0
        self._detail = "the numerical kernels, which happens once after installing"

    def on_start(self, _: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._observers.announce_delay("compiling", self._detail)
            self._detail = ""

    def on_end(self, _: Any) -> None:
        self._depth = max(self._depth - 1, 0)  # another thread may have been compiling when the fit began
        if not self._depth:
            self._observers.end_delay()


@contextmanager
def compilation_announced(observers: Observers) -> Iterator[None]:
    with event.install_listener("numba:compile", _Announcer(observers)):
        yield
