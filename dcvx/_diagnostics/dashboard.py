"""Feeding the dcvx page of a cluster's dashboard. It relies on Dask's internals, so no failure here stops a fit."""

import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dcvx._common.events import Listener, Progress
from dcvx._dataflow.placement import current_client

TOPIC = "dcvx"
_SECONDS_BETWEEN_EVENTS = 0.25  # a topic keeps only its last 1,000
_LOG = logging.getLogger("dcvx")


@contextmanager
def dashboard_feed() -> Iterator[list[Listener]]:
    """A listener if there is a cluster, and its page could be installed."""
    client = current_client()
    if client is None or not _installed_on(client):
        yield []
        return
    feed = _Feed(client)
    try:
        yield [feed.add]
    finally:
        feed.flush()


def _installed_on(client: Any) -> bool:
    try:
        return bool(client.run_on_scheduler(_install))
    except Exception:
        _LOG.info("The dashboard has no dcvx page.", exc_info=True)
        return False


def _install(dask_scheduler: Any) -> bool:
    if "dashboard" not in dask_scheduler.services:
        return False
    from dcvx._diagnostics.dashboard_page import install  # only a scheduler needs bokeh

    install(dask_scheduler, TOPIC)
    return True


class _Feed:
    def __init__(self, client: Any) -> None:
        self._client, self._fit, self._sent = client, uuid.uuid4().hex, 0.0
        self._waiting: Progress | None = None

    def add(self, progress: Progress) -> None:
        self._waiting = progress
        if progress.iteration <= 100 or time.monotonic() >= self._sent + _SECONDS_BETWEEN_EVENTS:
            self.flush()

    def flush(self) -> None:
        progress, self._waiting, self._sent = self._waiting, None, time.monotonic()
        try:
            if progress:
                self._client.log_event(TOPIC, {"fit": self._fit} | _plain(progress))
        except Exception:
            _LOG.info("The dashboard missed an iteration.", exc_info=True)


def _plain(progress: Progress) -> dict[str, Any]:
    """An event can hold Python's numbers, but not numpy's."""
    return {name: np.asarray(value, float).tolist() for name, value in vars(progress).items()}
