"""The pass that checks the rows, digests them, and merges their ties.

It keeps the distinct points with the lowest hashes, up to a number. Those are all of them, or else a uniform
sample. Neither they nor the digests depend on how the rows are cut into pieces.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dcvx._ingest.row_sample import RowSample
from dcvx._problem.points import Hashes, Points, Sample, row_hashes

_MODULUS = 1 << 64
_BASE = 0xD1342543DE82EF95
_STANDARD_ERRORS = 8  # by which an estimated count is lowered, so that it is too high less than once in 1e15


class Digest(NamedTuple):
    """A polynomial in the hashes of a run of rows, so their order counts. Stores keep it, so it must not change."""

    rows: int = 0
    value: int = 0

    @classmethod
    def of(cls, hashes: Hashes) -> "Digest":
        return cls(len(hashes), int((hashes * np.cumprod(np.full(len(hashes), _BASE, np.uint64))).sum()))

    @classmethod
    def joined(cls, parts: Sequence["Digest"]) -> "Digest":
        rows = value = 0
        for part in parts:
            rows, value = rows + part.rows, (value + part.value * pow(_BASE, rows, _MODULUS)) % _MODULUS
        return cls(rows, value)


class Census(NamedTuple):
    points: Points
    digests: tuple[Digest, ...]  # of X, y and the weights
    dropped: int
    row_sample: RowSample

    @classmethod
    def empty(cls, n_features: int) -> "Census":
        return cls.of(Sample(np.zeros((0, n_features)), np.zeros(0), np.zeros(0)), None, None)

    @classmethod
    def of(cls, sample: Sample, floor: int | None, ceiling: int | None, row_ceiling: int | None = None) -> "Census":
        hashes = [row_hashes(sample.X), row_hashes(sample.y[:, None]), row_hashes(sample.weight[:, None])]
        if floor is not None:
            sample = sample._replace(weight=sample.weight * (hashes[0] > floor))
        row_sample = RowSample.of(sample, hashes[0], hashes[1], row_ceiling)
        return cls(Points.of(sample, hashes[0], ceiling), tuple(map(Digest.of, hashes)), sample.dropped, row_sample)

    @classmethod
    def joined(cls, parts: Sequence["Census"], keep: int) -> "Census":
        """Of consecutive runs of rows."""
        rows, runs = 0, []
        for part in parts:
            runs += [part.points._replace(first_row=part.points.first_row + rows)] if part.points.size else []
            rows += part.rows
        points = Points.joined(runs or [parts[0].points])
        return cls(
            points.take(np.arange(keep)) if points.size > keep else points,  # a slice would hold on to the rest
            tuple(map(Digest.joined, zip(*(part.digests for part in parts), strict=True))),
            sum(part.dropped for part in parts),
            RowSample.joined([part.row_sample for part in parts]),
        )

    @property
    def rows(self) -> int:
        return self.digests[0].rows

    @property
    def size(self) -> int:
        return self.points.size + self.row_sample.points.size

    def ceiling(self, keep: int) -> int | None:
        """The highest hash that can still be among those kept."""
        return int(self.points.hashes[-1]) if self.points.size == keep else None

    def least_points(self, keep: int) -> int:
        """How many distinct points there are at least. The more there are, the lower the lowest `keep` hashes lie."""
        if (ceiling := self.ceiling(keep)) is None:
            return self.points.size
        return max(keep, int(keep * _MODULUS / (ceiling + 1) * (1 - _STANDARD_ERRORS / math.sqrt(keep))))


class Wanted(NamedTuple):
    """The `keep` points with the lowest hashes above a `floor`."""

    keep: int
    floor: int | None = None
    ceiling: int | None = None  # above which earlier pieces have left no place
    too_many: float = math.inf  # points, at which the rest of the rows are not read
    row_ceiling: int | None = None  # as `ceiling`, for the sample of rows


def take_census(n_features: int, wanted: Wanted, samples: Iterator[Sample]) -> Census:
    """Of one piece."""
    keep, floor, ceiling, too_many, row_ceiling = wanted
    parts = [Census.empty(n_features)]
    for sample in samples:
        parts.append(Census.of(sample, floor, ceiling, row_ceiling))
        # Merging only as the points grow by half keeps the work linear.
        if 2 * sum(part.size for part in parts[1:]) >= parts[0].size:
            parts = [Census.joined(parts, keep)]
            ceiling = parts[0].ceiling(keep) or ceiling
            row_ceiling = parts[0].row_sample.ceiling or row_ceiling
            if parts[0].least_points(keep) >= too_many:
                break
    return Census.joined(parts, keep)
