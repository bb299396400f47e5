"""When a running fit commits its state."""

import time

from dcvx._solvers.loop import Loop
from dcvx._store.store import Store
from dcvx._store.temporary import Temporary

_WORK_PER_COMMIT = 30.0  # the time between commits, in units of the time that one takes


class Commits:
    """After every iteration, or else `by_time`: as often as keeps them, with reading them back, under a tenth."""

    def __init__(self, loop: Loop, storage: Store | Temporary, by_time: bool) -> None:
        self._loop, self._storage, self._by_time = loop, storage, by_time
        self._iteration, self._due = len(loop.history), 0.0

    def commit_if_due(self) -> None:
        if not self._by_time or time.monotonic() >= self._due:
            self.commit()

    def commit(self) -> None:
        if len(self._loop.history) > self._iteration:
            began = time.monotonic()
            self._storage.commit(self._loop.checkpoint())
            self._iteration, ended = len(self._loop.history), time.monotonic()
            self._due = ended + _WORK_PER_COMMIT * (ended - began)
