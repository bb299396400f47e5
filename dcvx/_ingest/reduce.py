"""From rows to the points of a fit: exactly where that is possible, and by cells where `max_points` asks for it.

In that reduction each row goes to a cell, and each cell becomes one weighted point. The mean of a cell's y lies above a
convex function at the mean of its X. So a quadratic q is fitted to a sample, and a cell's target at a place p is q(p)
plus the mean of y − q over its rows. The place is the mean of its X while cells are small. The means of large cells
huddle inside the data, so there the place moves out to one of the cell's rows.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._ingest.distinct import MergedRows, bytes_per_point, distinct_points
from dcvx._ingest.rows import BATCH_BYTES, Rows
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.order import Cells, find_cells, grow_cells
from dcvx._problem.options import Options
from dcvx._problem.points import Points, Sample, row_hashes
from dcvx._problem.scaling import mean_and_spread
from dcvx._problem.variables import row_dots

EXACT_POINTS = 2_000_000  # No more points than this are fitted, unless `max_points` asks for it.
# The cells are grown on this many points for each cell, up to a number that the driver can easily hold.
_SAMPLED_PER_CELL, _LARGEST_SAMPLE = 8, 1_000_000
_LEAST_SAMPLE = 20_000  # The quadratic is fitted to at least this many points, unless the rows are very wide.
# With more points than these, or more bytes of them, a fit may route its points. This many are then its sample.
_GATHERED_POINTS, _GATHERED_BYTES = 100_000, 16 << 20

_POINTS_PER_TERM = 10  # With fewer, the quadratic would add more noise than it removes bias.
_DESIGN_NUMBERS = 1 << 22  # Its design matrix is kept to 32 MiB.
_MOST_CROSSED = 24  # With more features than this, the products of two different ones are left out.
_CELLS_PER_FEATURE = 4  # With fewer the fit cannot bend, and plain means serve it best.
# A cell's place begins to move when this share of the features' variance lies within cells, and has moved at this one.
_SMALL, _LARGE = 0.03, 0.12


class TooManyPointsError(InputError):
    """The rows have at least so many `points`, which is more than an exact fit may have."""

    def __init__(self, message: str, points: int = 0) -> None:
        super().__init__(message)
        self.points = points


class Ingested(NamedTuple):
    """The points of a fit, and what else the first passes learnt about the rows."""

    points: Points
    spread: Floats | None  # If the points are cells, these are the standard deviations of the rows' features.
    lengths: list[int]  # Each piece has this many rows.
    digests: tuple[int, ...]
    dropped: int
    noise: float = 0.0  # This is the variance of y within cells that their features do not explain.
    row_sample: Sample | None = None  # It is kept only where a point can be the mean of several rows.
    estimated_points: int = 0  # If `points` are only a uniform sample, there are about this many in all.

    @property
    def is_reduced(self) -> bool:
        return self.spread is not None


def ingest(
    rows: Rows, options: Options, runner: Runner, announce: Announce, check: Callable[[int], None] = lambda _: None
) -> Ingested:
    """Reduce rows to points. `check` learns early how many the fit will have at least, and may refuse them."""
    most, width = options.max_points or EXACT_POINTS, rows.columns.width
    can_reduce = options.max_points is not None and options.loss_function.needs_only_means
    keep = grown_on = most + 1  # One point more than is allowed shows that there are too many.
    if can_reduce:
        grown_on = 1 + max(most, min(_SAMPLED_PER_CELL * most, _LARGEST_SAMPLE))
        keep = max(grown_on, min(_LEAST_SAMPLE, BATCH_BYTES // (4 * width)))

    def check_count(count: int) -> None:
        if count > most and not can_reduce:
            raise too_many_points(count, options)
        if not options.keeps_rows_apart:  # Else many of them may be one point.
            check(min(count, most))

    exact, merged = _merged(rows, options, keep, check_count, math.inf if can_reduce else most + 1, runner, announce)
    points, lengths = exact.points, exact.lengths
    if points.size <= most:
        return exact

    partition, tie_squares = Partition.adapted_to(points, grown_on, most, len(rows.columns.convex)), 0.0
    if points.size < keep:  # They are all the points, so the rows need no second reading.
        sums, tie_squares = partition.sums(iter([points.as_rows()])), points.squares.sum()
    else:
        # A row without weight has the kernel compiled here, which a small worker has no room for.
        sums, done = partition.sums(iter([Sample(points.X[:1], points.y[:1], np.zeros(1))])), 0
        for group in rows.each("sum-cells", lambda: partition.sums, runner, sums.nbytes):
            sums, done = sums + np.sum(group, axis=0), done + len(group)
            announce("summing cells", f"{sum(lengths[:done]) / merged.rows:.0%}")
    return exact._replace(
        points=partition.points(sums, points.X[:grown_on]),
        spread=partition.spread(sums),
        noise=partition.noise(sums) + float(tie_squares / sums[-1, -1]),
    )


def most_gathered(rows: Rows) -> int:
    """Return the number of points up to which a fit is never routed."""
    return min(_GATHERED_POINTS, _GATHERED_BYTES // bytes_per_point(rows.columns.width))


def sample_points(rows: Rows, options: Options, runner: Runner, announce: Announce) -> Ingested | None:
    """Check the rows, and keep their points if they are few, or else a uniform sample of them.

    It returns None if they may have to be reduced to cells, for which `ingest` has to read them.
    """
    most = options.max_points or EXACT_POINTS
    can_reduce = options.max_points is not None and options.loss_function.needs_only_means
    if (keep := 1 + most_gathered(rows)) > most:
        return None

    def check_count(count: int) -> None:
        if count > most:
            raise too_many_points(count, options)

    try:
        sample, merged = _merged(rows, options, keep, check_count, most + 1, runner, announce)
    except TooManyPointsError:
        if can_reduce:
            return None
        raise
    if sample.points.size < keep:
        return sample
    estimate, least = merged.estimated_points(keep), merged.least_points(keep)
    if can_reduce and min(merged.rows, 2 * estimate - least) > most:
        return None
    return sample._replace(estimated_points=min(estimate, merged.rows))


def _merged(
    rows: Rows,
    options: Options,
    keep: int,
    check: Callable[[int], None],
    too_many: float,
    runner: Runner,
    announce: Announce,
) -> tuple[Ingested, MergedRows]:
    # The other losses need more of a tie than its mean, so only rows with equal targets merge.
    width, is_keyed = rows.columns.width, not options.loss_function.needs_only_means
    keyed = rows.mapped(keyed_by_target) if is_keyed else rows
    merged, lengths = distinct_points(keyed, width + is_keyed, keep, check, too_many, runner, announce)
    points, digests = merged.points._replace(X=merged.points.X[:, :width]), tuple(one.value for one in merged.digests)
    row_sample = None if is_keyed else merged.row_sample.as_rows()
    return Ingested(points, None, lengths, digests, merged.dropped, row_sample=row_sample), merged


def keyed_by_target(sample: Sample) -> Sample:
    """Make y a further column of X, so that rows are ties only if their targets are equal too."""
    return sample._replace(X=np.column_stack([sample.X, sample.y]))


def too_many_points(count: int, options: Options) -> TooManyPointsError:
    most, loss = options.max_points or EXACT_POINTS, options.loss_function
    if not loss.needs_only_means:
        return TooManyPointsError(
            f"There are more than {most:,} distinct rows, and max_points cannot reduce them for loss={loss.name!r}, as "
            "cells keep only means. Fit a sample, or raise the limit with a max_points above the number of rows.",
            count,
        )
    return TooManyPointsError(
        f"There are more than {most:,} distinct points, and an exact fit has a constraint for every two. Pass "
        "max_points=M (--max-points M) to fit M weighted cells of the rows; 50,000 take seconds. To raise the limit "
        "and keep the fit exact, pass an M that is above the number of distinct points.",
        count,
    )


@dataclass(frozen=True)
class Quadratic:
    """The quadratic q. It bends in the convex features, which come first in a row, and not in the linear terms."""

    slopes: Floats
    curvature: Floats  # It is a matrix, or only its diagonal.

    @classmethod
    def zero(cls, width: int) -> "Quadratic":
        return cls(np.zeros(width), np.zeros(0))

    @classmethod
    def fitted(cls, X: Floats, y: Floats, weight: Floats, n: int) -> "Quadratic | None":
        """Fit it by least squares to the first of these points, or return None if they are too few."""
        width = X.shape[1]
        is_crossed = n <= _MOST_CROSSED and len(X) >= _POINTS_PER_TERM * (1 + width + n * (n + 1) // 2)
        i, j = np.triu_indices(n) if is_crossed else (np.arange(n), np.arange(n))
        terms = 1 + width + len(i)
        X, y, weight = (part[: _DESIGN_NUMBERS // terms] for part in (X, y, weight))
        weight = weight / weight.max()
        if weight.sum() ** 2 / (weight @ weight) < _POINTS_PER_TERM * terms:  # A few heavy points count as few.
            return None
        root = np.sqrt(weight)
        design = root[:, None] * np.column_stack([np.ones(len(X)), X, X[:, i] * X[:, j]])
        slopes, products = np.split(np.linalg.lstsq(design, root * y, rcond=1e-8)[0][1:], [width])
        if not is_crossed:
            return cls(slopes, products)
        curvature = np.zeros((n, n))
        curvature[i, j] = products
        return cls(slopes, curvature)

    def __call__(self, X: Floats) -> Floats:
        x = X[:, : len(self.curvature)]
        bent = x @ self.curvature if self.curvature.ndim == 2 else x * self.curvature
        return X @ self.slopes + row_dots(bent, x)


@dataclass(frozen=True)
class Partition:
    """The cells and the quadratic, both in standard units. `centre` and `scale` are of the features and then of y."""

    cells: Cells
    centre: Floats
    scale: Floats
    quadratic: Quadratic

    @classmethod
    def adapted_to(cls, points: Points, grown_on: int, count: int, n: int) -> "Partition":
        """Grow `count` cells on the first of the sampled `points`, whose first `n` columns are the convex features."""
        first = points.take(slice(grown_on))
        even = np.ones(first.size)
        centre, spread = np.array([mean_and_spread(column, even) for column in (*first.X.T, first.y)]).T
        scale = np.where(spread > 0, spread, 1.0)
        X, y = (points.X - centre[:-1]) / scale[:-1], (points.y - centre[-1]) / scale[-1]
        quadratic = Quadratic.fitted(X, y, points.weight, n) if count > _CELLS_PER_FEATURE * (n + 1) else None
        return cls(grow_cells(X[:grown_on], count), centre, scale, quadratic or Quadratic.zero(X.shape[1]))

    def sums(self, samples: Iterator[Sample]) -> Floats:
        """Sum a piece's rows by cell, with their weights.

        The result has a row for each feature, one for y − q and one for the constant 1. It has a column for each
        cell, and a last one with the sums of squares over all cells.
        """
        count = len(self.cells.left) + 1
        sums = np.zeros((len(self.centre) + 1, count + 1))
        for sample in samples:
            points, cell = self._located(sample.X)
            residual = (sample.y - self.centre[-1]) / self.scale[-1] - self.quadratic(points)
            for total, column in zip(sums, (*points.T, residual, 1.0), strict=True):
                weighted = sample.weight * column
                total[:-1] += np.bincount(cell, weighted, count)
                total[-1] += np.sum(weighted * column)
        return sums

    def spread(self, sums: Floats) -> Floats:
        """Return the rows' standard deviations. In a feature that was never cut, the cells' own would be noise."""
        return self.scale[:-1] * np.sqrt(_variances(sums)[:-1])

    def noise(self, sums: Floats) -> float:
        """Return the variance of y that neither the cells nor the quadratic explain."""
        return float(self.scale[-1] ** 2 * _within_cells(sums)[-1])

    def points(self, sums: Floats, sampled: Floats) -> Points:
        """Make a point of each filled cell. The scatter within cells is no part of the reduced problem."""
        filled, n = np.flatnonzero(sums[-1, :-1]), len(self.quadratic.curvature)
        means = (sums[:-1, filled] / sums[-1, filled]).T
        places, variances = means[:, :-1], _variances(sums)[:n]
        if (is_varying := variances > 0).any():
            coarseness = np.mean(_within_cells(sums)[:n][is_varying] / variances[is_varying])
            points, cell = self._located(sampled)
            cells, first = np.unique(cell, return_index=True)
            at = np.searchsorted(filled, cells)
            places[at, :n] += np.interp(coarseness, [_SMALL, _LARGE], [0, 1]) * (points[first, :n] - places[at, :n])
        table = self.centre + self.scale * np.column_stack([places, means[:, -1] + self.quadratic(places)])
        sample = Sample(table[:, :-1], table[:, -1], sums[-1, filled])
        return Points.of(sample, row_hashes(sample.X))

    def _located(self, X: Floats) -> tuple[Floats, Ints]:
        """Return the rows in standard units, and the cell of each."""
        points, cell = np.ascontiguousarray((X - self.centre[:-1]) / self.scale[:-1]), np.empty(len(X), np.int64)
        find_cells(self.cells, points, cell)
        return points, cell


def _variances(sums: Floats) -> Floats:
    """Return the variance over all rows of each feature, and of y − q."""
    mean, mean_square = sums[:-1, :-1].sum(axis=1) / sums[-1, -1], sums[:-1, -1] / sums[-1, -1]
    return np.maximum(mean_square - mean**2, 0.0)


def _within_cells(sums: Floats) -> Floats:
    """Return the part of each of those variances that lies within the cells."""
    filled = sums[:, np.flatnonzero(sums[-1, :-1])]
    between = (filled[:-1] * (filled[:-1] / filled[-1])).sum(axis=1)
    return np.maximum(sums[:-1, -1] - between, 0.0) / sums[-1, -1]
