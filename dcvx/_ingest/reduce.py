"""From rows to the points of a fit: exactly where that is possible, and by cells where that was asked for."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.resources import Footprint, memory_shortfall
from dcvx._ingest.cells import Partition
from dcvx._ingest.census import Census, take_census
from dcvx._ingest.rows import BATCH_BYTES, Rows
from dcvx._kernels.jit import Floats
from dcvx._problem.options import Options
from dcvx._problem.points import Points, Sample

EXACT_POINTS = 2_000_000  # the most that are fitted unasked
_SAMPLED_PER_CELL, _LARGEST_SAMPLE = 8, 1_000_000


class Ingested(NamedTuple):
    points: Points
    spread: Floats | None  # of the rows' features, where the points are cells
    lengths: list[int]  # of the pieces
    digests: tuple[int, ...]
    dropped: int

    @property
    def is_reduced(self) -> bool:
        return self.spread is not None


def ingest(rows: Rows, options: Options, runner: Runner, announce: Announce) -> Ingested:
    _check_pieces_fit(rows, runner)
    most, can_reduce = options.max_points or EXACT_POINTS, options.max_points is not None and options.loss == "squared"
    keep = 1 + (max(most, min(_SAMPLED_PER_CELL * most, _LARGEST_SAMPLE)) if can_reduce else most)
    width = rows.columns.width
    if options.loss == "squared":
        census, lengths = _census(rows, width, keep, can_reduce, runner, announce)
    else:  # the other losses need more of a tie than its mean, so only rows with equal targets merge
        census, lengths = _census(rows.mapped(_keyed_by_target), width + 1, keep, False, runner, announce)
        census = census._replace(points=census.points._replace(X=census.points.X[:, :-1]))
    if census.points.size <= most:
        return Ingested(census.points, None, lengths, census.digests, census.dropped)
    if not can_reduce:
        raise ValueError(_too_many(most, options.loss))

    partition = Partition.adapted_to(census.points, most)
    if census.points.size < keep:  # they are all the points, so the rows need no second reading
        sums = partition.sums(iter([Sample(census.points.X, census.points.y, census.points.weight)]))
    else:
        sums, done = partition.sums(iter([])), 0
        for wave in rows.each("sum-cells", lambda: partition.sums, runner, sums.nbytes):
            sums, done = sums + np.sum(wave, axis=0), done + len(wave)
            announce("summing cells", f"{sum(lengths[:done]) / census.rows:.0%}")
    return Ingested(partition.means(sums), partition.spread(sums), lengths, census.digests, census.dropped)


def _census(
    rows: Rows, width: int, keep: int, to_the_end: bool, runner: Runner, announce: Announce
) -> tuple[Census, list[int]]:
    census, lengths = Census.empty(width), list[int]()

    def work() -> partial[Census]:
        return partial(take_census, width, keep, census.ceiling(keep), to_the_end)

    for wave in rows.each("merge-ties", work, runner, min(keep, 1 << 18) * 8 * (width + 5)):
        census, lengths = Census.joined([census, *wave], keep), lengths + [part.rows for part in wave]
        if census.points.size == keep and not to_the_end:
            break
        if rows.is_lazy:
            announce("reading rows", f"{census.rows:,} so far")
    return census, lengths


def _keyed_by_target(sample: Sample) -> Sample:
    return sample._replace(X=np.column_stack([sample.X, sample.y]))


def _too_many(most: int, loss: str) -> str:
    if loss != "squared":
        return (
            f"There are more than {most:,} distinct rows, and max_points cannot reduce them for loss={loss!r}, as "
            "cells keep only means. Fit a sample, or raise the limit with a max_points above the number of rows."
        )
    return (
        f"There are more than {most:,} distinct points, and an exact fit has a constraint for every two. Pass "
        "max_points=M (--max-points M) to fit M weighted cells of the rows; 50,000 take seconds. To raise the limit "
        "and keep the fit exact, pass an M that is above the number of distinct points."
    )


def _check_pieces_fit(rows: Rows, runner: Runner) -> None:
    if rows.is_lazy:
        resources, task = runner.resources(), 2 * rows.piece_bytes + 8 * BATCH_BYTES
        if shortfall := memory_shortfall(Footprint(task, resources.threads * task, 0, 0), resources):
            raise ValueError(
                f"Reading the rows needs {shortfall}. Use smaller chunks, or give the workers more memory."
            )
