"""The census of all the rows, in as many passes as the workers' memory makes necessary.

A bounded sample of the rows, which pictures show where the fit has merged them.

The pass that checks the rows, digests them, and merges their ties.

It keeps the distinct points with the lowest hashes, up to a number. Those are all of them, or else a uniform
sample. Neither they nor the digests depend on how the rows are cut into pieces.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.resources import Footprint, free_memory, memory_shortfall
from dcvx._ingest.rows import BATCH_BYTES, Rows
from dcvx._problem.points import Hashes, Points, Sample, row_hashes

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


_COPIES = 6  # of the points that it keeps, which a task has while it merges more into them
_DRIVER_COPIES = 3


def distinct_points(
    rows: Rows, width: int, keep: int, check: Callable[[int], None], too_many: float, runner: Runner, announce: Announce
) -> tuple[Census, list[int]]:
    """The census with up to `keep` points, and the pieces' lengths.

    Each pass takes as many points as a task has room for, and the next goes on from the last one's highest hash.
    `check` is told how many points there are at least, and may refuse them. It must refuse `too_many`.
    """
    point_bytes = 8 * (width + 5)
    budget = max(min(rows.memory_budget(runner), free_memory(0)) / (_COPIES + 2), BATCH_BYTES / 2)
    step = min(keep, max(1, int(budget / point_bytes)))

    def one_pass(wanted: Wanted, check: Callable[[int], None]) -> tuple[Census, list[int]]:
        census, lengths, size = Census.empty(width), list[int](), wanted.keep * point_bytes

        def work() -> partial[Census]:
            left = wanted._replace(ceiling=census.ceiling(wanted.keep), row_ceiling=census.row_sample.ceiling)
            return partial(take_census, width, left)

        for wave in rows.each("merge-ties", work, runner, size, (_COPIES - 1) * size):
            census, lengths = Census.joined([census, *wave], wanted.keep), lengths + [part.rows for part in wave]
            check(census.least_points(wanted.keep))
            if rows.is_lazy:
                announce("reading rows" if wanted.floor is None else "reading rows again", f"{census.rows:,} so far")
        return census, lengths

    def check_all(count: int) -> None:
        check(count)
        _check_driver_holds(min(count, keep), width, point_bytes, runner)

    census, lengths = one_pass(Wanted(step, too_many=too_many), check_all)
    found = [census.points]
    while found[-1].size == step and (left := keep - sum(points.size for points in found)):
        step = min(step, left)
        found.append(one_pass(Wanted(step, floor=int(found[-1].hashes[-1])), lambda _: None)[0].points)
    if len(found) > 1:
        census = census._replace(points=Points._make(map(np.concatenate, zip(*found, strict=True))))
        check(census.points.size)
    return census, lengths


def _check_driver_holds(count: int, width: int, point_bytes: int, runner: Runner) -> None:
    if shortfall := memory_shortfall(Footprint(0, 0, _DRIVER_COPIES * count * point_bytes, 0), runner.resources()):
        raise InputError(
            f"Gathering {count:,} distinct points of {width:,} columns needs {shortfall}. "
            "Use fewer columns, or fewer points through max_points."
        )
