"""The pass that checks the rows, digests them, and merges their ties into distinct points.

Every point has a hash. The pass keeps the points with the lowest hashes, up to a number. Those are either all of them
or a uniform sample, and neither they nor the digests depend on how the rows are cut into pieces. Once that number is
reached, the highest hash among them is a *ceiling*, and later rows above it are skipped. If a task has no room for
them all, a further pass goes on from that hash, as its *floor*.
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

# Hashes have 64 bits. The multipliers are odd, so that no bit of a hash is lost.
_MODULUS, _BASE, _ODD = 1 << 64, 0xD1342543DE82EF95, 0x9E3779B97F4A7C15
_MOST_ROWS, _MOST_BYTES = 5000, 1 << 20  # A picture can show no more of the rows, and every store keeps them.
_STANDARD_ERRORS = 8  # An estimated count is lowered by this many, so that it is too high less than once in 1e15.
_COPIES = 6  # A task has this many copies of the points that it keeps, while it merges more into them.
_DRIVER_COPIES = 3  # The driver has the points so far, a group's points, and their join.


def _sample_of_rows(rows: Sample, hashes_of_x: Hashes, hashes_of_y: Hashes, ceiling: int | None) -> Points:
    """Draw the rows with the lowest hashes. Those that are equal in both X and y are one, with their weights added."""
    # The multiplier keeps a row's two hashes from cancelling where y equals x.
    hashes, most = hashes_of_x * _ODD + hashes_of_y, _most_rows(rows.X.shape[1])
    if ceiling is not None:
        low = np.flatnonzero(hashes <= ceiling)
        rows, hashes = rows.take(low), hashes[low]
    ordered = np.sort(hashes[rows.weight > 0])
    last_of_each = ordered[:-1][ordered[1:] != ordered[:-1]]  # These are the distinct hashes, but for the highest.
    return Points.of(rows, hashes, int(last_of_each[most - 1]) if len(last_of_each) >= most else None)


def _lowest(parts: Sequence[Points], keep: int) -> Points:
    """Join some points, and keep so many of them with the lowest hashes."""
    points = Points.joined(parts)
    return points.take(np.arange(keep)) if points.size > keep else points  # A slice would hold on to the rest.


def _ceiling(points: Points, keep: int) -> int | None:
    """Return the highest hash that can still be among the `keep` lowest, or None if any can."""
    return int(points.hashes[-1]) if points.size == keep else None


def _most_rows(width: int) -> int:
    return min(_MOST_ROWS, max(1, _MOST_BYTES // bytes_per_point(width)))


def bytes_per_point(width: int) -> int:
    """Return the size of a point: its features, hash, target, weight, sum of squares and first row."""
    return 8 * (width + 5)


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


class MergedRows(NamedTuple):
    """All that the pass keeps of a run of rows."""

    points: Points
    digests: tuple[Digest, ...]  # These are of X, y and the weights.
    dropped: int
    row_sample: Points  # Pictures show this uniform sample of the rows, where the fit has merged them.

    @classmethod
    def empty(cls, n_features: int) -> "MergedRows":
        return cls.of(Sample(np.zeros((0, n_features)), np.zeros(0), np.zeros(0)), None, None)

    @classmethod
    def of(cls, sample: Sample, floor: int | None, ceiling: int | None, row_ceiling: int | None = None) -> "MergedRows":
        hashes = [row_hashes(sample.X), row_hashes(sample.y[:, None]), row_hashes(sample.weight[:, None])]
        if floor is not None:
            sample = sample._replace(weight=sample.weight * (hashes[0] > floor))
        row_sample = _sample_of_rows(sample, hashes[0], hashes[1], row_ceiling)
        return cls(Points.of(sample, hashes[0], ceiling), tuple(map(Digest.of, hashes)), sample.dropped, row_sample)

    @classmethod
    def joined(cls, parts: Sequence["MergedRows"], keep: int) -> "MergedRows":
        """Join consecutive runs of rows, and keep the `keep` points with the lowest hashes."""
        rows, runs = 0, []
        for part in parts:
            if part.points.size:
                runs.append(part.points._replace(first_row=part.points.first_row + rows))
            rows += part.rows
        return cls(
            _lowest(runs or [parts[0].points], keep),
            tuple(map(Digest.joined, zip(*(part.digests for part in parts), strict=True))),
            sum(part.dropped for part in parts),
            _lowest([part.row_sample for part in parts], _most_rows(parts[0].points.X.shape[1])),
        )

    @property
    def rows(self) -> int:
        return self.digests[0].rows

    @property
    def size(self) -> int:
        return self.points.size + self.row_sample.size

    @property
    def row_ceiling(self) -> int | None:
        return _ceiling(self.row_sample, _most_rows(self.points.X.shape[1]))

    def estimated_points(self, keep: int) -> int:
        """Estimate how many distinct points there are. The more there are, the lower the ceiling lies."""
        ceiling = _ceiling(self.points, keep)
        return self.points.size if ceiling is None else max(keep, int(keep * _MODULUS / (ceiling + 1)))

    def least_points(self, keep: int) -> int:
        """Return how many distinct points there are at least."""
        return max(self.points.size, int(self.estimated_points(keep) * (1 - _STANDARD_ERRORS / math.sqrt(keep))))


class Wanted(NamedTuple):
    """What a pass asks of a piece, which is the `keep` points with the lowest hashes above the `floor`."""

    keep: int
    floor: int | None = None
    ceiling: int | None = None  # Earlier pieces have left no place above this.
    too_many: float = math.inf  # With this many points, the rest of the rows are not read.
    row_ceiling: int | None = None  # This is the ceiling of the sample of rows.


def merge_piece(n_features: int, wanted: Wanted, samples: Iterator[Sample]) -> MergedRows:
    """Merge the batches of one piece."""
    keep, floor, ceiling, too_many, row_ceiling = wanted
    parts = [MergedRows.empty(n_features)]
    for sample in samples:
        parts.append(MergedRows.of(sample, floor, ceiling, row_ceiling))
        # Merging only as the points grow by half keeps the work linear.
        if 2 * sum(part.size for part in parts[1:]) >= parts[0].size:
            parts = [MergedRows.joined(parts, keep)]
            ceiling = _ceiling(parts[0].points, keep) or ceiling
            row_ceiling = parts[0].row_ceiling or row_ceiling
            if parts[0].least_points(keep) >= too_many:
                break
    return MergedRows.joined(parts, keep)


def distinct_points(
    rows: Rows, width: int, keep: int, check: Callable[[int], None], too_many: float, runner: Runner, announce: Announce
) -> tuple[MergedRows, list[int]]:
    """Merge all the rows into at most `keep` points. Also return the number of rows in each piece.

    `check` is told how many points there are at least, and may refuse them. It must refuse `too_many`.
    """
    point_bytes = bytes_per_point(width)
    # Two more copies are for the result, as it is pickled.
    budget = max(min(rows.memory_budget(runner), free_memory(0)) / (_COPIES + 2), BATCH_BYTES / 2)
    step = min(keep, max(1, int(budget / point_bytes)))

    def one_pass(wanted: Wanted, check: Callable[[int], None]) -> tuple[MergedRows, list[int]]:
        merged, lengths, size = MergedRows.empty(width), list[int](), wanted.keep * point_bytes

        def work() -> partial[MergedRows]:
            left = wanted._replace(ceiling=_ceiling(merged.points, wanted.keep), row_ceiling=merged.row_ceiling)
            return partial(merge_piece, width, left)

        for group in rows.each("merge-ties", work, runner, size, (_COPIES - 1) * size):
            merged, lengths = MergedRows.joined([merged, *group], wanted.keep), lengths + [part.rows for part in group]
            check(merged.least_points(wanted.keep))
            if rows.is_lazy:
                announce("reading rows" if wanted.floor is None else "reading rows again", f"{merged.rows:,} so far")
        return merged, lengths

    def check_all(count: int) -> None:
        check(count)
        _check_driver_holds(min(count, keep), width, runner)

    merged, lengths = one_pass(Wanted(step, too_many=too_many), check_all)
    found = [merged.points]
    while found[-1].size == step and (left := keep - sum(points.size for points in found)):
        step = min(step, left)
        found.append(one_pass(Wanted(step, floor=int(found[-1].hashes[-1])), lambda _: None)[0].points)
    if len(found) > 1:
        merged = merged._replace(points=Points._make(map(np.concatenate, zip(*found, strict=True))))
        check(merged.points.size)
    return merged, lengths


def _check_driver_holds(count: int, width: int, runner: Runner) -> None:
    needed = _DRIVER_COPIES * count * bytes_per_point(width)
    if shortfall := memory_shortfall(Footprint(0, 0, needed, 0), runner.resources()):
        raise InputError(
            f"Gathering {count:,} distinct points of {width:,} columns needs {shortfall}. "
            "Use fewer columns, or fewer points through max_points."
        )
