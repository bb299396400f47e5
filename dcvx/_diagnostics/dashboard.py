"""Feeding the dcvx page of a cluster's dashboard. The page relies on Dask's internals, so no failure here stops a fit.

The driver logs events with the scheduler, from a thread of its own, and the page reads them there. A topic keeps only
its last 1,000 events. So the iterations have a topic of their own, where the fit's state cannot push them out.
"""

import logging
import math
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

import numpy as np

from dcvx._common.events import Observers, Progress
from dcvx._dataflow.dask_internals import add_dashboard_page, within
from dcvx._diagnostics import ITERATIONS, SECONDS_BETWEEN_EVENTS, STATES

PAGE = "dcvx"
_TIMEOUT_SECONDS = 5
_LOG = logging.getLogger("dcvx")
_clients_with_printed_link: WeakSet[Any] = WeakSet()


def install_page(client: Any) -> bool:
    """Add the page to a cluster's dashboard, unless it is there. Return whether the dashboard has it now."""
    try:
        return bool(client.run_on_scheduler(_install))
    except Exception:
        _LOG.info("The dashboard has no dcvx page.", exc_info=True)
        return False


def _install(dask_scheduler: Any) -> bool:
    if "dashboard" not in dask_scheduler.services:
        return False
    from dcvx._diagnostics.dashboard_page import fill_page  # Only a scheduler needs bokeh.

    add_dashboard_page(PAGE, fill_page, dask_scheduler)
    return True


def print_link(client: Any, for_fit: bool = True) -> None:
    """Print the address of the page for a fit, or else that of Dask's own dashboard, once for each client."""
    if client not in _clients_with_printed_link and (link := client.dashboard_link):
        _clients_with_printed_link.add(client)
        if for_fit and link.endswith("/status") and install_page(client):
            link = link.removesuffix("status") + PAGE
        print(f"Dashboard: {link}", file=sys.stderr, flush=True)


@contextmanager
def dashboard_fed(client: Any, observers: Observers) -> Iterator[None]:
    """Show a fit on the page for the length of a block, and then show how the block ended."""
    feed, ended = _Feed(client, observers), threading.Event()

    def keep_sending() -> None:
        while not ended.wait(SECONDS_BETWEEN_EVENTS):
            feed.send()

    observers.add(feed.iterations.append, feed.announce)
    thread = threading.Thread(target=keep_sending, name="dcvx-feed-dashboard", daemon=True)
    thread.start()
    try:
        yield
        feed.announce("done", observers.model.facts().get("Status", "") if observers.model else "")
    except BaseException as error:
        feed.announce("failed", "interrupted" if isinstance(error, KeyboardInterrupt) else str(error)[:300])
        raise
    finally:
        ended.set()
        thread.join()
        feed.send()


class _Feed:
    """Collects what one fit announces, and sends what is new to the scheduler."""

    def __init__(self, client: Any, observers: Observers) -> None:
        self._client, self._observers, self._fit, self._began = client, observers, uuid.uuid4().hex, time.monotonic()
        self.iterations: list[Progress] = []
        self._sent, self._phase = 0, ("", "")

    def announce(self, phase: str, detail: str) -> None:
        self._phase = phase, detail

    def send(self) -> None:
        iterations, observers = self.iterations.copy(), self._observers
        state = {
            "client": self._client.id,
            "phase": self._phase,
            "method": str(observers.method),
            "seconds": time.monotonic() - self._began,
            "seconds_left": seconds_left(iterations),
            "bytes": (observers.bytes_read, observers.bytes_written),
            "block_seconds": [float(one) for one in iterations[-1].block_seconds] if iterations else [],
        }
        if new := iterations[self._sent :]:
            self._log(ITERATIONS, {"iterations": [_numbers(progress) for progress in new]})
            self._sent = len(iterations)
        self._log(STATES, state)

    def _log(self, topic: str, event: dict[str, Any]) -> None:
        if self._client.status == "running":
            try:
                within(_TIMEOUT_SECONDS, self._client, self._client.log_event, topic, event | {"fit": self._fit})
            except Exception:
                _LOG.info("The dashboard missed an event.", exc_info=True)


def _numbers(progress: Progress) -> dict[str, float]:
    """Convert an iteration's figures to Python's own numbers, since an event cannot hold numpy's."""
    return {name: float(value) for name, value in vars(progress).items() if np.ndim(value) == 0}


def seconds_left(iterations: Sequence[Progress]) -> float | None:
    """Estimate when the gap will reach `tol`, if it goes on falling by the same factor each second as it lately has.

    There is no estimate until the gap has fallen twice, when it is overdue, or when γ changes from step to step.
    """
    falls: list[Progress] = []  # The gap is proved only now and then, so it falls in steps.
    for progress in iterations:
        if 0 < progress.gap < (falls[-1].gap if falls else 1):
            falls.append(progress)
    if len(falls) < 3 or iterations[0].gamma != iterations[-1].gamma:
        return None
    earlier, last = falls[len(falls) // 2 - 1], falls[-1]
    seconds_per_factor = (last.seconds - earlier.seconds) / math.log(earlier.gap / last.gap)
    end = last.seconds + seconds_per_factor * math.log(last.gap / last.tol)
    return float(end - iterations[-1].seconds) if end > iterations[-1].seconds else None
