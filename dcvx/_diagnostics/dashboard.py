"""Feeding the dcvx page of a cluster's dashboard. It relies on Dask's internals, so no failure here stops a fit."""

import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dcvx._common.events import Progress
from dcvx._dataflow.runners import current_client

TOPIC = "dcvx"
_SECONDS_BETWEEN_EVENTS = 0.25  # a topic keeps only its last 1,000
_TIMEOUT_SECONDS = 5
_LOG = logging.getLogger("dcvx")


@contextmanager
def dashboard_feed() -> Iterator["Feed | None"]:
    """A feed if there is a cluster, and its page could be installed. It is told how the block ended."""
    client = current_client()
    if client is None or not _installed_on(client):
        yield None
        return
    feed = Feed(client)
    try:
        yield feed
    except BaseException as error:
        feed.announce("failed", "interrupted" if isinstance(error, KeyboardInterrupt) else str(error)[:300])
        raise
    feed.announce("done", "")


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


class Feed:
    """Each event has all that the page shows of one moment: the phase, and the last iteration if there is one."""

    def __init__(self, client: Any) -> None:
        self._client, self._sent = client, 0.0
        self._state = {"fit": uuid.uuid4().hex, "client": client.id, "phase": "", "detail": "", "progress": None}

    def announce(self, phase: str, detail: str) -> None:
        is_new = phase != self._state["phase"]
        self._state |= {"phase": phase, "detail": detail}
        self._send(at_once=is_new)

    def update(self, progress: Progress) -> None:
        self._state["progress"] = _plain(progress)
        self._send(at_once=progress.iteration <= 100)

    def _send(self, at_once: bool) -> None:
        client = self._client
        if client.status == "running" and (at_once or time.monotonic() >= self._sent + _SECONDS_BETWEEN_EVENTS):
            self._sent = time.monotonic()
            try:  # `client.log_event` would wait for good on a scheduler that has stopped
                event = {"topic": TOPIC, "msg": dict(self._state)}
                client.sync(client.scheduler.log_event, **event, callback_timeout=_TIMEOUT_SECONDS)
            except Exception:
                _LOG.info("The dashboard missed an event.", exc_info=True)


def _plain(progress: Progress) -> dict[str, Any]:
    """An event can hold Python's numbers, but not numpy's."""
    return {name: np.asarray(value, float).tolist() for name, value in vars(progress).items()}
