"""Which worker runs which task.

Tasks come in rows, such as the blocks of an iteration, and neighbours in a row share data. So the tasks are laid end
to end by their seconds, and that line is cut in proportion to the workers' threads. A task goes where its middle is.
Left to itself, Dask would move a task and its data whenever another worker could start it a little sooner.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dcvx._kernels.jit import Ints

Place = str | None  # A place is a worker's address, or None for any worker.

# One slow iteration should not move a task, so its seconds are averaged over about five.
_DECAY = 0.8
# A task takes its data along, so tasks move only if that cuts the busiest worker's time to this share.
_WORTH_MOVING = 0.97


class Assignment:
    """The places of a row of tasks. If the row comes again, the tasks stay put unless their seconds are uneven."""

    def __init__(self, count: int) -> None:
        self._seconds = np.full(count, 1e-9)  # The tasks count as equal until they have been timed.
        self._workers: Mapping[Place, int] = {}
        self._owners: Ints = np.zeros(count, int)

    def record(self, seconds: Sequence[float]) -> None:
        """Take note of how long each task took this time."""
        self._seconds = _DECAY * self._seconds + seconds

    def places(self, workers: Mapping[Place, int]) -> list[Place]:
        """Give each task one of these `workers`, which come with their numbers of threads."""
        threads = np.array(list(workers.values()), float)
        # Where all the tasks start at once, a move gains nothing.
        seconds = self._seconds if len(self._seconds) > threads.sum() else np.ones(len(self._seconds))
        middles = (np.cumsum(seconds) - seconds / 2) / seconds.sum()
        owners = np.searchsorted(np.cumsum(threads)[:-1] / threads.sum(), middles)
        if workers != self._workers or self._longest(owners) < _WORTH_MOVING * self._longest(self._owners):
            self._workers, self._owners = workers, owners
        addresses = list(self._workers)
        return [addresses[owner] for owner in self._owners]

    def _longest(self, owners: Ints) -> float:
        """Return the seconds that the busiest worker would take if the tasks had these owners."""
        threads = list(self._workers.values())
        return float((np.bincount(owners, self._seconds, len(threads)) / threads).max())
