"""Which worker runs which of a row of tasks that comes again in every iteration.

Left to itself, Dask moves such a task and its data whenever another worker would start it a little sooner.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dcvx._dataflow.graph import Place
from dcvx._kernels.jit import Floats, Ints

_DECAY = 0.8  # of a task's past seconds, in each iteration
_WORTH_MOVING = 0.97  # of the time that the busiest worker takes now


class Assignment:
    """Each worker gets a run of consecutive tasks, which take it about as long as the others take for theirs."""

    def __init__(self, count: int) -> None:
        self._seconds = np.full(count, 1e-9)
        self._workers: Mapping[Place, int] = {}
        self._owners: Ints = np.zeros(count, int)

    def record(self, seconds: Sequence[float]) -> None:
        self._seconds = _DECAY * self._seconds + seconds

    def places(self, workers: Mapping[Place, int]) -> list[Place]:
        """For each task, one of these `workers`, which come with their numbers of threads."""
        threads = np.array(list(workers.values()), float)
        has_queues = len(self._seconds) > threads.sum()  # else all tasks start at once, and a move gains nothing
        owners = _owners(self._seconds if has_queues else np.ones(len(self._seconds)), threads)
        if workers != self._workers or self._longest(owners) < _WORTH_MOVING * self._longest(self._owners):
            self._workers, self._owners = workers, owners
        addresses = list(self._workers)
        return [addresses[owner] for owner in self._owners]

    def _longest(self, owners: Ints) -> float:
        threads = list(self._workers.values())
        return float((np.bincount(owners, self._seconds, len(threads)) / threads).max())


def _owners(seconds: Floats, threads: Floats) -> Ints:
    """Laid end to end, the tasks are cut in proportion to the threads. Each goes where its middle is."""
    middles = (np.cumsum(seconds) - seconds / 2) / seconds.sum()
    return np.searchsorted(np.cumsum(threads)[:-1] / threads.sum(), middles)
