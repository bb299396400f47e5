"""The last pass over the rows, which gives the fit at each of them. A fit to cells is also scored on them.

A task gives two numbers for each row: its fitted value, and the number of its plane. The slopes follow from that.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Alias

from dcvx._common.errors import warn
from dcvx._common.events import Announce, announce_phase
from dcvx._common.parts import Generation
from dcvx._dataflow.graph import Graph, Runner
from dcvx._dataflow.resources import free_memory
from dcvx._ingest.distinct import Digest
from dcvx._ingest.reduce import EXACT_POINTS, Ingested
from dcvx._ingest.rows import BATCH_BYTES, Read, Rows, Work, samples_of, shared_work
from dcvx._ingest.score import Scores, scores_of
from dcvx._kernels.jit import Floats
from dcvx._model.facts import RowScore
from dcvx._model.model import Model
from dcvx._model.routed import RoutedModel, RoutedSurface, with_row_results
from dcvx._model.surface import Surface
from dcvx._problem.points import Finder, Sample, row_hashes

_CHUNK_BYTES = 4 * BATCH_BYTES  # A chunk of a lazy result has at most this size.
_MOST_SCORED = 5_000_000  # A sample of this many rows gives R² to about three digits.
# Beyond this, which is 2,000,000 rows of four features, the model keeps each row's plane in place of its slopes.
_MOST_SLOPE_BYTES = 1 << 26
_ROW_BYTES = 16  # These hold a row's value and the number of its plane.
_CHANGED = (
    "The rows came in another order, or with other values, when they were read again, so fitted_ and slopes_ may not "
    "line up with them. If X and y are computed apart, the fit itself may have paired them wrongly. Call persist() on "
    "the data, or write them to files, and fit again."
)


class _PieceResult(NamedTuple):
    """The result for one piece. The table has each row's value and plane, and the digest is that of y."""

    table: Floats
    digest: Digest
    scores: Scores


def fit_by_row(model: Model, rows: Rows, ingested: Ingested, runner: Runner, announce: Announce) -> Model:
    """Give the model its values and slopes by row. They are Dask arrays if the rows are lazy and too many to hold."""
    if model.merges_targets:
        model = replace(model, row_sample=ingested.row_sample)
    surface, X = model.surface, model.data.X
    work, slopes = partial(_at_rows, Finder(X), surface), surface.scaling.user_slopes(surface.fit.slopes)
    count, result_bytes = sum(ingested.lengths), _ROW_BYTES * max(ingested.lengths)
    keeps_slopes = count * slopes[0].nbytes <= _MOST_SLOPE_BYTES
    needed = 2 * count * (_ROW_BYTES + keeps_slopes * slopes[0].nbytes)  # A store makes a copy.
    if rows.is_lazy and (
        count > EXACT_POINTS or needed > free_memory(needed) or rows.shortfall(runner, result_bytes, surface.nbytes)
    ):
        if model.report.reduced and not model.row_score:
            model = replace(model, row_score=_row_score(rows, ingested, surface, runner, announce))
        table = _lazily(rows, ingested.lengths, partial(_table_of, work), 2)
        return replace(model, fitted=table[:, 0], slopes=_lazy_slopes(table, slopes))
    parts: list[_PieceResult] = []
    for group in rows.each("fit-by-row", lambda: work, runner, result_bytes, surface.nbytes):
        parts += group
        if rows.is_lazy:
            announce("fitting rows", f"{sum(len(part.table) for part in parts) / count:.0%}")
    if Digest.joined([part.digest for part in parts]).value != ingested.digests[1]:
        warn(_CHANGED, UserWarning)
    table = np.concatenate([part.table for part in parts])
    if model.report.reduced:
        scores = Scores.joined(part.scores for part in parts)
        model = replace(model, row_score=RowScore(scores.mean_squared_error, scores.variance, ingested.noise))
    if keeps_slopes:
        return replace(model, fitted=table[:, 0].copy(), slopes=_slopes_at(table, slopes))
    return replace(model, fitted=table[:, 0].copy(), plane_of_row=table[:, 1].astype(np.int64))


def routed_by_row(
    model: RoutedModel, rows: Rows, ingested: Ingested, new_generation: Callable[[], Generation] | None, runner: Runner
) -> RoutedModel:
    """Give a routed model its results by row. Tasks write them to its store, unless the rows are lazy and very many.

    Each batch of rows has to read every chunk, which would take too long then. They are left as Dask arrays.
    """
    if model.merges_targets:
        model = replace(model, row_sample=ingested.row_sample)
    surface, count = model.surface, sum(ingested.lengths)
    assert isinstance(surface, RoutedSurface)
    if new_generation is None or (rows.is_lazy and count > EXACT_POINTS):
        table = _lazily(rows, ingested.lengths, partial(_routed_table, surface), 1 + model.data.scaling.n_features)
        return replace(model, fitted=table[:, 0], slopes=table[:, 1:])
    work, written, digests = partial(_write_rows, surface, new_generation()), list[Any](), list[Digest]()
    for group in rows.each("fit-by-row", lambda: work, runner, _ROW_BYTES, surface.nbytes):
        for parts, digest in group:
            written += parts
            digests.append(digest)
        announce_phase("fitting rows", f"{len(digests) / len(rows.pieces):.0%}" if rows.is_lazy else "")
    if Digest.joined(digests).value != ingested.digests[1]:
        warn(_CHANGED, UserWarning)
    return with_row_results(model, written)


def _routed_table(surface: RoutedSurface, samples: Iterator[Sample]) -> Floats:
    return np.concatenate([np.column_stack(surface.at_rows(sample.X)) for sample in samples])


def _write_rows(surface: RoutedSurface, into: Generation, samples: Iterator[Sample]) -> tuple[list[Any], Digest]:
    """Write the results of one piece. Return each part with its length, and the digest of y."""
    parts, digests = [], []
    for sample in samples:
        if len(sample.y):
            parts.append((len(sample.y), into.write(surface.at_rows(sample.X))))
            digests.append(Digest.of(row_hashes(sample.y[:, None])))
    return parts, Digest.joined(digests)


def _row_score(rows: Rows, ingested: Ingested, surface: Surface, runner: Runner, announce: Announce) -> RowScore:
    """Score the fit on the rows, or on a sample of very many, since finding a row's plane is slower than reading it."""
    if (share := _MOST_SCORED / sum(ingested.lengths)) < 1:
        scores = scores_of(rows.mapped(partial(_drawn, share)), surface, runner, announce)
        if scores.weight:  # Else the few rows that have weight were missed.
            return RowScore(scores.mean_squared_error, scores.variance, ingested.noise, _MOST_SCORED)
    scores = scores_of(rows, surface, runner, announce)
    return RowScore(scores.mean_squared_error, scores.variance, ingested.noise)


def _drawn(share: float, sample: Sample) -> Sample:
    """Draw a share of the rows by their hashes, so that it does not matter how they are chunked."""
    return sample.take(np.flatnonzero(row_hashes(np.column_stack([sample.y, sample.X])) < share * 2.0**64))


def _lazily(rows: Rows, lengths: list[int], work: Work[Floats], width: int) -> Any:
    """Return a table of this width as a Dask array. A long piece gives several chunks, which each read it again."""
    import dask.array as da  # It is slow to import, and most commands do without it.

    graph, name, chunks = Graph(), f"fit-by-row-{uuid.uuid4().hex}", list[int]()
    shared, tasks = shared_work(graph, work), rows.upstream.whole()
    for piece, length in zip(rows.pieces, lengths, strict=True):
        for start, stop in pairwise([*range(0, length, max(_CHUNK_BYTES // (8 * width), 1)), length]):
            key = (name, len(chunks), 0)
            tasks[key] = Alias(key, graph.add("fit-by-row", _chunk, shared, start, stop, *piece).key)
            chunks.append(stop - start)
    return da.Array(tasks | graph.tasks, name, (tuple(chunks), (width,)), float)


def _lazy_slopes(table: Any, slopes: Floats) -> Any:
    step = max(1, _CHUNK_BYTES // slopes[0].nbytes)
    short = tuple(min(step, length - start) for length in table.chunks[0] for start in range(0, length, step))
    return table.rechunk({0: short}).map_blocks(
        partial(_slopes_at, slopes=slopes), chunks=(short, slopes.shape[1:]), meta=np.empty((0, 0))
    )


def _chunk(work: Work[Floats], start: int, stop: int, read: Read, *arguments: Sequence[Any]) -> Floats:
    return work(_between(start, stop, samples_of(read, arguments, [])))


def _table_of(work: Work[_PieceResult], samples: Iterator[Sample]) -> Floats:
    return work(samples).table


def _between(start: int, stop: int, samples: Iterator[Sample]) -> Iterator[Sample]:
    """Yield only the rows from `start` to `stop`, which are counted over all the samples."""
    for sample in samples:
        if start < len(sample.y):
            yield sample.take(slice(max(start, 0), stop))
        start, stop = start - len(sample.y), stop - len(sample.y)
        if stop <= 0:
            return


def _slopes_at(table: Floats, slopes: Floats) -> Floats:
    return slopes[table[:, 1].astype(np.int64)]


def _at_rows(finder: Finder, surface: Surface, samples: Iterator[Sample]) -> _PieceResult:
    """Evaluate the fit at the rows of one piece."""
    scaling, tables, digests, scores = surface.scaling, [np.zeros((0, 2))], [], []
    for sample in samples:
        # A point has a plane of its own, whose slopes are the ones that the certificate is for.
        plane = finder.find(sample.X[:, : scaling.n_features])
        elsewhere = np.flatnonzero(plane < 0)
        if len(elsewhere):
            plane[elsewhere] = surface.highest(scaling.points(sample.X[elsewhere]))
        tables.append(np.column_stack([surface.values_on(plane, sample.X), plane]))
        digests.append(Digest.of(row_hashes(sample.y[:, None])))
        scores.append(Scores.of(sample, tables[-1][:, 0]))
    return _PieceResult(np.concatenate(tables), Digest.joined(digests), Scores.joined(scores))
