"""From rows to the points of a fit: exactly where that is possible, and by cells where that was asked for."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._ingest.cells import Partition
from dcvx._ingest.distinct import distinct_points
from dcvx._ingest.rows import BATCH_BYTES, Rows
from dcvx._kernels.jit import Floats
from dcvx._problem.losses import Loss
from dcvx._problem.options import Options
from dcvx._problem.points import Points, Sample

EXACT_POINTS = 2_000_000  # No more points than this are fitted, unless `max_points` asks for it.
# The cells are grown on this many points for each cell, up to a number that the driver can easily hold.
_SAMPLED_PER_CELL, _LARGEST_SAMPLE = 8, 1_000_000
_LEAST_SAMPLE = 20_000  # The quadratic is fitted to at least this many points, unless the rows are very wide.


class Ingested(NamedTuple):
    """The points of a fit, and what else the first passes learnt about the rows."""

    points: Points
    spread: Floats | None  # If the points are cells, these are the standard deviations of the rows' features.
    lengths: list[int]  # Each piece has this many rows.
    digests: tuple[int, ...]
    dropped: int
    noise: float = 0.0  # This is the variance of y within cells that their features do not explain.
    row_sample: Sample | None = None  # It is kept only where a point can be the mean of several rows.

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
            raise InputError(_too_many(most, options.loss_function))
        if not options.keeps_rows_apart:  # Else many of them may be one point.
            check(min(count, most))

    # The other losses need more of a tie than its mean, so only rows with equal targets merge.
    is_keyed = not options.loss_function.needs_only_means
    keyed = rows.mapped(_keyed_by_target) if is_keyed else rows
    too_many = math.inf if can_reduce else most + 1
    merged, lengths = distinct_points(keyed, width + is_keyed, keep, check_count, too_many, runner, announce)
    points = merged.points._replace(X=merged.points.X[:, :width])
    exact = Ingested(points, None, lengths, tuple(digest.value for digest in merged.digests), merged.dropped)
    if not is_keyed:
        exact = exact._replace(row_sample=merged.row_sample.rows)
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


def _keyed_by_target(sample: Sample) -> Sample:
    """Make y a further column of X, so that rows are ties only if their targets are equal too."""
    return sample._replace(X=np.column_stack([sample.X, sample.y]))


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
