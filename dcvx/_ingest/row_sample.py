"""A bounded sample of the rows, which pictures show where the fit has merged them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcvx._problem.points import Hashes, Points, Sample

_MOST_ROWS, _MOST_BYTES = 5000, 1 << 20
_ODD = 0x9E3779B97F4A7C15  # so that a row's two hashes do not cancel where y equals x


class RowSample(NamedTuple):
    """The rows with the lowest hashes: a uniform sample that depends on neither their order nor their chunks.

    Rows that are equal in both X and y are one, with the sum of their weights.
    """

    points: Points

    @classmethod
    def of(cls, rows: Sample, hashes_of_x: Hashes, hashes_of_y: Hashes, ceiling: int | None) -> "RowSample":
        hashes, most = hashes_of_x * _ODD + hashes_of_y, _most_rows(rows.X.shape[1])
        if ceiling is not None:
            low = np.flatnonzero(hashes <= ceiling)
            rows, hashes = rows.take(low), hashes[low]
        ordered = np.sort(hashes[rows.weight > 0])
        ends = np.flatnonzero(ordered[1:] != ordered[:-1])
        return cls(Points.of(rows, hashes, int(ordered[ends[most - 1]]) if len(ends) >= most else None))

    @classmethod
    def joined(cls, parts: Sequence["RowSample"]) -> "RowSample":
        points = Points.joined([part.points for part in parts])
        return cls(points.take(np.arange(min(points.size, _most_rows(points.X.shape[1])))))

    @property
    def ceiling(self) -> int | None:
        """The highest hash that can still be among those kept."""
        return int(self.points.hashes[-1]) if self.points.size == _most_rows(self.points.X.shape[1]) else None

    @property
    def rows(self) -> Sample:
        return Sample(self.points.X, self.points.y, self.points.weight)


def _most_rows(width: int) -> int:
    return min(_MOST_ROWS, max(1, _MOST_BYTES // (8 * (width + 5))))
