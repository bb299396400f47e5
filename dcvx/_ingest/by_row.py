"""The fit at each of the user's rows, a sample of them if they were merged, and for cells its score on them."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Alias

from dcvx._common.errors import warn
from dcvx._common.events import Announce
from dcvx._dataflow.graph import Graph, Runner
from dcvx._dataflow.resources import free_memory
from dcvx._ingest.distinct import Digest
from dcvx._ingest.reduce import EXACT_POINTS, Ingested
from dcvx._ingest.rows import BATCH_BYTES, Read, Rows, Work, samples_of, shared_work
from dcvx._ingest.score import error_and_variance, sums_of_batch, sums_of_squares
from dcvx._kernels.jit import Floats
from dcvx._model.facts import RowScore
from dcvx._model.model import Model
from dcvx._model.surface import Surface
from dcvx._problem.points import Finder, Sample, row_hashes

_CHUNK_BYTES = 4 * BATCH_BYTES  # of a lazy result
_MOST_SCORED = 5_000_000
_ROW_BYTES = 16  # a task gives a row's value and the number of its plane, however many slopes that has
_CHANGED = (
    "The rows came in another order, or with other values, when they were read again, so fitted_ and slopes_ may not "
    "line up with them. If X and y are computed apart, the fit itself may have paired them wrongly. Call persist() on "
    "the data, or write them to files, and fit again."
)


class _Part(NamedTuple):
    table: Floats
    digest: Digest  # of y
    sums: Floats  # of squares


def fit_by_row(model: Model, rows: Rows, ingested: Ingested, runner: Runner, announce: Announce) -> Model:
    """The model with its values and slopes by row. They are Dask arrays if the rows are lazy and too many to hold."""
    if model.merges_targets:
        model = replace(model, row_sample=ingested.row_sample)
    surface, X = model.surface, model.data.X
    work, slopes = partial(_at_rows, Finder(X), surface), surface.scaling.user_slopes(surface.fit.slopes)
    count, result_bytes = sum(ingested.lengths), _ROW_BYTES * max(ingested.lengths)
    needed = 2 * count * (_ROW_BYTES + slopes[0].nbytes)  # a store makes a copy
    if rows.is_lazy and (
        count > EXACT_POINTS or needed > free_memory(needed) or rows.shortfall(runner, result_bytes, surface.nbytes)
    ):
        if model.report.reduced and not model.row_score:
            model = replace(model, row_score=_row_score(rows, ingested, surface, runner, announce))
        fitted, slopes = _lazily(rows, ingested.lengths, work, slopes)
        return replace(model, fitted=fitted, slopes=slopes)
    parts: list[_Part] = []
    for wave in rows.each("fit-by-row", lambda: work, runner, result_bytes, surface.nbytes):
        parts += wave
        if rows.is_lazy:
            announce("fitting rows", f"{sum(len(part.table) for part in parts) / count:.0%}")
    if Digest.joined([part.digest for part in parts]).value != ingested.digests[1]:
        warn(_CHANGED, UserWarning)
    table = np.concatenate([part.table for part in parts])
    if model.report.reduced:
        sums = np.sum([part.sums for part in parts], axis=0)
        model = replace(model, row_score=RowScore(*error_and_variance(sums), ingested.noise))
    return replace(model, fitted=table[:, 0].copy(), slopes=_slopes_at(table, slopes))


def _row_score(rows: Rows, ingested: Ingested, surface: Surface, runner: Runner, announce: Announce) -> RowScore:
    """Finding a row's plane takes far longer than reading the row, so of very many only a sample is scored."""
    if (share := _MOST_SCORED / sum(ingested.lengths)) < 1:
        sums = sums_of_squares(rows.mapped(partial(_drawn, share)), surface, runner, announce)
        if sums[0]:  # else the few rows that have weight were missed
            return RowScore(*error_and_variance(sums), ingested.noise, _MOST_SCORED)
    return RowScore(*error_and_variance(sums_of_squares(rows, surface, runner, announce)), ingested.noise)


def _drawn(share: float, sample: Sample) -> Sample:
    """By a hash of the row, so that its chunk does not matter."""
    return sample.take(np.flatnonzero(row_hashes(np.column_stack([sample.y, sample.X])) < share * 2.0**64))


def _lazily(rows: Rows, lengths: list[int], work: Work[_Part], slopes: Floats) -> tuple[Any, Any]:
    """A long piece gives several chunks, each of which reads up to its own rows."""
    import dask.array as da  # slow, and most commands do without it

    graph, name, chunks = Graph(), f"fit-by-row-{uuid.uuid4().hex}", list[int]()
    shared, tasks = shared_work(graph, work), rows.upstream.whole()
    for piece, length in zip(rows.pieces, lengths, strict=True):
        for start, stop in pairwise([*range(0, length, _CHUNK_BYTES // _ROW_BYTES), length]):
            key = (name, len(chunks), 0)
            tasks[key] = Alias(key, graph.add("fit-by-row", _chunk, shared, start, stop, *piece).key)
            chunks.append(stop - start)
    table = da.Array(tasks | graph.tasks, name, (tuple(chunks), (2,)), float)
    step = max(1, _CHUNK_BYTES // slopes[0].nbytes)
    short = tuple(min(step, length - start) for length in chunks for start in range(0, length, step))
    wide = table.rechunk({0: short}).map_blocks(
        partial(_slopes_at, slopes=slopes), chunks=(short, slopes.shape[1:]), meta=np.empty((0, 0))
    )
    return table[:, 0], wide


def _chunk(work: Work[_Part], start: int, stop: int, read: Read, *arguments: Sequence[Any]) -> Floats:
    return work(_between(start, stop, samples_of(read, arguments, []))).table


def _between(start: int, stop: int, samples: Iterator[Sample]) -> Iterator[Sample]:
    for sample in samples:
        if start < len(sample.y):
            yield sample.take(slice(max(start, 0), stop))
        start, stop = start - len(sample.y), stop - len(sample.y)
        if stop <= 0:
            return


def _slopes_at(table: Floats, slopes: Floats) -> Floats:
    return slopes[table[:, 1].astype(np.int64)]


def _at_rows(finder: Finder, surface: Surface, samples: Iterator[Sample]) -> _Part:
    scaling, tables, digests, sums = surface.scaling, [np.zeros((0, 2))], [], np.zeros(4)
    for sample in samples:
        # A point has a plane of its own, whose slopes are the ones that the certificate is for.
        plane = finder.find(sample.X[:, : scaling.n_features])
        elsewhere = np.flatnonzero(plane < 0)
        if len(elsewhere):
            plane[elsewhere] = surface.highest(scaling.points(sample.X[elsewhere]))
        tables.append(np.column_stack([surface.values_on(plane, sample.X), plane]))
        digests.append(Digest.of(row_hashes(sample.y[:, None])))
        sums += sums_of_batch(sample, tables[-1][:, 0], scaling.y_centre)
    return _Part(np.concatenate(tables), Digest.joined(digests), sums)
