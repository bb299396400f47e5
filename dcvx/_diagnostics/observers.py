"""Gathering all that watches one fit: the progress display, the dashboard's page and the user's callback."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dask.system import CPU_COUNT
from numba.core import event

from dcvx._common.events import Delay, Listener, Observers, log_delay
from dcvx._dataflow.runners import current_client
from dcvx._diagnostics.dashboard import dashboard_fed, install_page, print_link
from dcvx._diagnostics.progress import progress_display
from dcvx._fitting.compile_ahead import start_compiling_ahead


@contextmanager
def observers_of_fit(verbose: bool, callback: Listener | None) -> Iterator[Observers]:
    """Give the observers for one fit, and make them the current ones."""
    observers = Observers()
    with ExitStack() as fit:
        fit.enter_context(observers.as_current())
        if client := current_client():
            if verbose:
                print_link(client)
            if install_page(client):
                fit.enter_context(dashboard_fed(client, observers))
        if verbose:
            observers.add(*fit.enter_context(progress_display()))
        else:
            observers.announcers.append(log_delay)
        if callback:
            observers.listeners.append(callback)
        fit.enter_context(event.install_listener("numba:compile", _CompileWatcher(observers, fit)))
        observers.announce("reading rows")
        yield observers


class _CompileWatcher(event.Listener):
    """When this process turns out to need compiling, it tells the waiting user and sets a second core to it."""

    def __init__(self, observers: Observers, fit: ExitStack) -> None:
        self._observers, self._fit, self._is_first = observers, fit, True
        self._depth = 0  # numba's events nest, as a kernel compiles the functions that it calls.

    def on_start(self, _: Any) -> None:
        self._depth += 1
        if self._is_first:
            self._is_first = False
            detail = "the numerical kernels, which happens once after installing"
            self._observers.announce_delay(Delay.COMPILING, detail)
            if CPU_COUNT > 1:
                start_compiling_ahead(self._fit)
        elif self._depth == 1:
            self._observers.announce_delay(Delay.COMPILING)

    def on_end(self, _: Any) -> None:
        self._depth = max(self._depth - 1, 0)  # Another thread may have been compiling when the fit began.
        if not self._depth:
            self._observers.end_delay()
