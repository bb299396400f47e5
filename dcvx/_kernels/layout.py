"""Lists laid out in batches, with one plane in each lane of a vector. This is the sliced ELLPACK format.

One plane's problem is too small to keep a processor busy, and its branches are hard to predict. So a batch takes every
step together. Its lists are about equally long, and row k of the batch has entry k of each.
"""

import numpy as np

from dcvx._kernels.jit import Floats, Ints, kernel
from dcvx._kernels.lanes import BATCH, aligned_empty

_WINDOW = 1024  # planes that are sorted by length. Those of a window are near each other, and share points in the cache


class Layout:
    """Of the lists whose entries are start[p]:start[p+1]. The last plane is repeated to fill up the last batch."""

    def __init__(self, start: Ints) -> None:
        self._entries, self.planes = start, len(start) - 1
        lengths = start[1:] - start[:-1]
        keys = np.full(self.planes + -self.planes % _WINDOW, 255, np.uint8)  # bytes are the quickest to sort
        keys[: self.planes] = np.minimum(lengths, 255)
        order = np.argsort(keys.reshape(-1, _WINDOW), kind="stable") + np.arange(0, self.planes, _WINDOW)[:, None]
        self._order = order.ravel()[: self.planes]
        self._lanes = np.append(self._order, self._order[-1:].repeat(-self.planes % BATCH)).reshape(-1, BATCH)
        self.start = np.append(0, np.cumsum(lengths[self._lanes].max(axis=1)))  # of each batch's rows

    def by_lane(self, by_plane: np.ndarray) -> np.ndarray:
        """(P,) as (batches, BATCH), or (P, columns) as (batches, columns, BATCH)."""
        return np.ascontiguousarray(by_plane.take(self._lanes, axis=0).swapaxes(1, -1))

    def by_plane(self, by_lane: Floats) -> Floats:
        """The inverse."""
        place = np.empty_like(self._order)
        place[self._order] = np.arange(self.planes)
        return by_lane.swapaxes(1, -1).reshape(self._lanes.size, *by_lane.shape[1:-1]).take(place, axis=0)

    def in_rows(self, by_entry: np.ndarray, filling: np.ndarray | None = None) -> np.ndarray:
        """(E,) as (rows, BATCH). A short list is filled up with its lane of `filling` (batches, BATCH), or zero."""
        rows = aligned_empty((int(self.start[-1]), BATCH), by_entry.dtype.type)
        rows[:] = 0 if filling is None else filling.repeat(np.diff(self.start), axis=0)
        _copy(self._order, self._entries, self.start, by_entry, rows.ravel(), True)
        return rows

    def by_entry(self, rows: Floats) -> Floats:
        """The inverse."""
        by_entry = np.empty(self._entries[-1])
        _copy(self._order, self._entries, self.start, by_entry, rows.ravel(), False)
        return by_entry


@kernel
def _copy(order: Ints, entries: Ints, start: Ints, by_entry: Floats, rows: Floats, into_rows: bool) -> None:
    """Copy `by_entry` (E,) into the flat `rows`, or the other way. The rest are the arrays of a `Layout`."""
    for place in range(len(order)):
        at = np.uint64(start[place // BATCH] * BATCH + place % BATCH)  # an unsigned index needs no check of its sign
        for e in range(np.uint64(entries[order[place]]), np.uint64(entries[order[place] + 1])):
            if into_rows:
                rows[at] = by_entry[e]
            else:
                by_entry[e] = rows[at]
            at += np.uint64(BATCH)
