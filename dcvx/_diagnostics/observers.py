"""Gathering all that watches one fit: the progress display, the dashboard's page and the user's callback.

When a fit turns out to need compiling, tell the waiting user, and set a second core to it.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dask.system import CPU_COUNT
from numba.core import event

from dcvx._common.events import Listener, Observers, log_delay
from dcvx._diagnostics.dashboard import dashboard_feed
from dcvx._diagnostics.progress import Display, progress_display
from dcvx._fitting.compile_ahead import start_compiling_ahead


class _Watcher(event.Listener):
    """numba's events nest, as a kernel compiles the functions that it calls."""

    def __init__(self, observers: Observers, fit: ExitStack) -> None:
        self._observers, self._fit, self._depth, self._is_first = observers, fit, 0, True

    def on_start(self, _: Any) -> None:
        self._depth += 1
        if self._is_first:
            self._is_first = False
            self._observers.announce_delay("compiling", "the numerical kernels, which happens once after installing")
            if CPU_COUNT > 1:
                start_compiling_ahead(self._fit)
        elif self._depth == 1:
            self._observers.announce_delay("compiling")

    def on_end(self, _: Any) -> None:
        self._depth = max(self._depth - 1, 0)  # another thread may have been compiling when the fit began
        if not self._depth:
            self._observers.end_delay()


@contextmanager
def compilation_watched(observers: Observers) -> Iterator[None]:
    with ExitStack() as fit, event.install_listener("numba:compile", _Watcher(observers, fit)):
        yield


@contextmanager
def observers_of_fit(verbose: bool, callback: Listener | None) -> Iterator[Observers]:
    with ExitStack() as stack:
        displays = [stack.enter_context(progress_display()) if verbose else Display(lambda _: None, log_delay)]
        if feed := stack.enter_context(dashboard_feed()):
            displays.append(Display(feed.update, feed.announce))
        listeners = [display.update for display in displays] + ([callback] if callback else [])
        observers = Observers(listeners, [display.announce for display in displays])
        stack.enter_context(observers.as_current())
        stack.enter_context(compilation_watched(observers))
        observers.announce("reading rows")
        yield observers
