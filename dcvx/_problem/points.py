"""Rows and distinct points in the user's units. Equal rows are found by a hash, so no chunk needs another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dcvx._kernels.jit import Floats, Ints

Hashes = NDArray[np.uint64]


class Sample(NamedTuple):
    """These rows have been read and checked."""

    X: Floats
    y: Floats
    weight: Floats
    dropped: int = 0  # This many more were left out for a missing value.

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        X, y, weight, dropped = zip(*parts, strict=True)
        return cls(np.concatenate(X), np.concatenate(y), np.concatenate(weight), sum(dropped))

    def take(self, index: Ints | slice) -> "Sample":
        return Sample(self.X[index], self.y[index], self.weight[index])


class Points(NamedTuple):
    """These are the rows of positive weight with their ties merged, in order of hash."""

    hashes: Hashes
    X: Floats
    y: Floats  # This is the weighted mean of a point's targets.
    weight: Floats
    squares: Floats  # This is their weighted sum of squares about that mean.
    first_row: Ints

    @classmethod
    def of(cls, sample: Sample, hashes: Hashes, ceiling: int | None = None) -> "Points":
        """Merge a sample's ties. With a `ceiling`, keep only the points whose hash is no higher."""
        wanted = sample.weight > 0
        rows = np.flatnonzero(wanted if ceiling is None else wanted & (hashes <= ceiling))
        unmerged = cls(hashes, sample.X, sample.y, sample.weight, np.zeros(len(hashes)), np.arange(len(hashes)))
        return _merged(unmerged, rows)

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        if len(parts) == 1:
            return parts[0]
        rows = cls._make(np.concatenate(column) for column in zip(*parts, strict=True))
        return _merged(rows, np.arange(rows.size))

    @property
    def size(self) -> int:
        return len(self.hashes)

    def take(self, index: Ints | slice) -> "Points":
        return Points._make(column[index] for column in self)

    def as_rows(self) -> Sample:
        return Sample(self.X, self.y, self.weight)


class Finder:
    """It looks rows up among distinct points, by their hashes."""

    def __init__(self, X: Floats) -> None:
        hashes = row_hashes(X)
        self._X, self._order = X, np.argsort(hashes)
        self._hashes = hashes[self._order]

    def find(self, X: Floats) -> Ints:
        """Return the position of each row among the points, or -1 if it is not there."""
        hashes = row_hashes(X)
        order, point = np.argsort(hashes), np.empty(len(X), np.int64)  # A search in order stays in the cache.
        point[order] = self._order[np.minimum(np.searchsorted(self._hashes, hashes[order]), len(self._order) - 1)]
        return np.where((self._X[point] == X).all(axis=1), point, -1)


def row_hashes(X: Floats) -> Hashes:
    """Hash each row with SplitMix64, one column at a time. Stores keep digests of these, so it must not change."""
    state = np.zeros(len(X), np.uint64)
    for column in X.T:
        state ^= (column + 0.0).view(np.uint64)  # The sum turns −0 into 0.
        state += 0x9E3779B97F4A7C15
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state ^= state >> shift
            state *= factor
        state ^= state >> 31
    return state


def _merged(rows: Points, wanted: Ints) -> Points:
    """Sort the `wanted` rows by hash, and merge those with equal features into their weighted means."""
    rows = rows.take(wanted[np.argsort(rows.hashes[wanted])])
    is_first = np.ones(rows.size, bool)
    is_first[1:] = rows.hashes[1:] != rows.hashes[:-1]
    if is_first.all():
        return rows
    is_first[1:] |= (rows.X[1:] != rows.X[:-1]).any(axis=1)  # Different points can share a hash.
    starts, point = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    with np.errstate(over="ignore", invalid="ignore"):  # Such data are refused once their spread is known.
        weight = np.add.reduceat(rows.weight, starts)
        offsets = rows.y - rows.y[starts][point]  # A large common level would swamp the sums.
        shift = np.add.reduceat(rows.weight / weight[point] * offsets, starts)
        squares = np.add.reduceat(rows.squares + rows.weight * (offsets - shift[point]) ** 2, starts)
    first_row = np.minimum.reduceat(rows.first_row, starts)
    return Points(rows.hashes[starts], rows.X[starts], rows.y[starts] + shift, weight, squares, first_row)
