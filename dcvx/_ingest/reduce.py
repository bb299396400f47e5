"""From rows to the points of a fit: exactly where that is possible, and by cells where that was asked for."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._ingest.cells import Partition
from dcvx._ingest.distinct import MergedRows, distinct_points
from dcvx._ingest.rows import BATCH_BYTES, Rows
from dcvx._kernels.jit import Floats
from dcvx._problem.losses import Loss
from dcvx._problem.options import Options
from dcvx._problem.points import Points, Sample

EXACT_POINTS = 2_000_000  # No more points than this are fitted, unless `max_points` asks for it.
# The cells are grown on this many points for each cell, up to a number that the driver can easily hold.
_SAMPLED_PER_CELL, _LARGEST_SAMPLE = 8, 1_000_000
_LEAST_SAMPLE = 20_000  # The quadratic is fitted to at least this many points, unless the rows are very wide.
# With more points than these, or more bytes of them, a fit may route its points. This many are then its sample.
_GATHERED_POINTS, _GATHERED_BYTES = 100_000, 16 << 20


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
        sums, tie_squares = partition.sums(iter([Sample(points.X, points.y, points.weight)])), points.squares.sum()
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


def sample_points(rows: Rows, options: Options, runner: Runner, announce: Announce) -> Ingested | None:
    """Check the rows, and keep their points if they are few, or else a uniform sample of them.

    It returns None if they may have to be reduced to cells, for which `ingest` has to read them.
    """
    most, point_bytes = options.max_points or EXACT_POINTS, 8 * (rows.columns.width + 5)
    can_reduce = options.max_points is not None and options.loss_function.needs_only_means
    if (keep := 1 + min(_GATHERED_POINTS, _GATHERED_BYTES // point_bytes)) > most:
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
    row_sample = None if is_keyed else merged.row_sample.rows
    return Ingested(points, None, lengths, digests, merged.dropped, row_sample=row_sample), merged


def keyed_by_target(sample: Sample) -> Sample:
    """Make y a further column of X, so that rows are ties only if their targets are equal too."""
    return sample._replace(X=np.column_stack([sample.X, sample.y]))


def too_many_points(count: int, options: Options) -> TooManyPointsError:
    return TooManyPointsError(_too_many(options.max_points or EXACT_POINTS, options.loss_function), count)


def _too_many(most: int, loss: Loss) -> str:
    if not loss.needs_only_means:
        return (
            f"There are more than {most:,} distinct rows, and max_points cannot reduce them for loss={loss.name!r}, as "
            "cells keep only means. Fit a sample, or raise the limit with a max_points above the number of rows."
        )
    return (
        f"There are more than {most:,} distinct points, and an exact fit has a constraint for every two. Pass "
        "max_points=M (--max-points M) to fit M weighted cells of the rows; 50,000 take seconds. To raise the limit "
        "and keep the fit exact, pass an M that is above the number of distinct points."
    )
