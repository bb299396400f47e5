"""Dask, zarr and chunked xarray input, as the rows of a fit or as the argument of a fitted function."""

import uuid
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from dask import delayed
from dask.base import is_dask_collection
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias
from sklearn.exceptions import DataConversionWarning

from dcvx._common.errors import InputError, warn
from dcvx._dataflow.resources import Footprint, memory_shortfall
from dcvx._dataflow.runners import current_client, current_runner
from dcvx._ingest.rows import BATCH_BYTES, BATCH_WORK, Rows, rows_per_batch
from dcvx._io.cells import is_categorical, levels_of
from dcvx._io.in_memory import (
    LABELS,
    as_table,
    check_table_shape,
    check_vector_shape,
    check_width,
    checked_features,
    checked_sample,
    column_at,
    column_names,
    in_memory,
    reordered_index,
    rows_between,
    warn_of_reordering,
)
from dcvx._io.partitions import joint_blocks, partitions_of
from dcvx._io.zarr_input import with_checked_stores
from dcvx._kernels.jit import Floats
from dcvx._problem.options import Columns, linear_positions
from dcvx._problem.points import Sample


def rows_of(X: Any, y: Any, weight: Any, linear_features: Any, known: Columns | None = None) -> Rows:
    """Turn an estimator's input into rows, whose columns may be `known` from a fit.

    Input in memory is checked now, and lazy input as it is read.
    """
    if y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")
    given = [X, y] if weight is None else [X, y, weight]
    parts = [_as_dask(part) for part in given]
    parts = [p if is_dask_collection(p) else in_memory(p, label) for p, label in zip(parts, LABELS, strict=False)]
    target = _name_of(y)
    columns = known or replace(_columns_of(parts[0], column_names(X), linear_features), target=target)
    if parts[1].ndim == 2 and parts[1].shape[1] == 1:
        message = "A column-vector y was passed when a 1d array was expected. It is taken as one number for each row."
        warn(message, DataConversionWarning)
    if not any(map(is_dask_collection, parts)):
        sample = checked_sample(parts[0], y, weight, columns)
        warn_of_reordering(X, y, weight)
        return Rows.of(sample, columns)

    for part, label in zip(parts[1:], LABELS[1:], strict=False):
        check_vector_shape(part.shape, label)
    warn_of_reordering(X, y, weight)
    upstream, blocks, lengths = partitions_of(parts)
    starts = [None] * len(blocks) if lengths is None else [0, *accumulate(lengths)]
    pieces = [(partial(_samples, columns, at, starts[at]), *chunks) for at, chunks in enumerate(blocks)]
    return Rows(columns, pieces, piece_bytes=8 * max(lengths or [0]) * (columns.count + 2), upstream=upstream)


def lazy_rows(X: Any, columns: Columns, fitted_by: str) -> da.Array | None:
    """Return X as a Dask array of whole rows, or None if it is in memory."""
    table = _as_dask(X)
    if not is_dask_collection(table):
        return None
    rows: da.Array = table if isinstance(table, da.Array) else _frame_as_array(table)
    check_table_shape(rows.shape)
    check_width(int(rows.shape[1]), columns, fitted_by)
    return rows


def map_rows(
    function: Callable[[Floats], Floats], rows: da.Array, columns: Columns, name: str, width: int | None
) -> da.Array:
    """Apply a function lazily to the checked rows. It gives `width` numbers for each, or one if that is None."""
    _check_chunks_fit(rows, width or 1)
    shaping: dict[str, Any] = {"drop_axis": 1} if width is None else {"chunks": (rows.chunks[0], (width,))}
    # Under a key of its own, each worker gets the planes once.
    shared = delayed(function, name=f"planes-{uuid.uuid4().hex}", traverse=False)
    meta = np.empty((0,) if width is None else (0, 0))
    return da.map_blocks(partial(_on_chunk, columns), shared, rows, token=name, meta=meta, **shaping)


def _check_chunks_fit(rows: da.Array, width: int) -> None:
    """Warn if the chunks are too large for the workers. The array may be computed elsewhere, so it is not refused."""
    if not np.isfinite(longest := max(rows.chunks[0])) or not (client := current_client()) or not client.nthreads():
        return
    with current_runner() as runner:
        resources, task = runner.resources(), 8 * longest * (rows.shape[1] + 2 * width) + BATCH_WORK
        if shortfall := memory_shortfall(Footprint(task, resources.threads * task, 0, 0), resources):
            warn(f"Computing this array needs {shortfall}. Give X smaller chunks.", UserWarning)


def _on_chunk(columns: Columns, function: Callable[[Floats], Floats], chunk: Any) -> Floats:
    step, results = rows_per_batch(max(columns.width, columns.count)), []
    for first in range(0, len(chunk) or 1, step):
        batch = rows_between(chunk, first, first + step)
        results.append(function(checked_features(batch, columns, partial(_row_in, "a chunk", first))))
    return np.concatenate(results)


def _row_in(place: str | None, first: int, row: int) -> str:
    return f"row {first + row} of {place}" if place else f"row {first + row}"


def _columns_of(table: Any, names: list[str] | None, linear_features: Any) -> Columns:
    check_table_shape(table.shape)
    linear, levels = linear_positions(linear_features, table.shape[1], names), {}
    for at in linear:
        column, label = column_at(table, at), f"Column {names[at] if names else at!r} of X"
        if is_categorical(_head(column), label):
            distinct = column
            if is_dask_collection(column):
                distinct = (da.unique(column) if isinstance(column, da.Array) else column.drop_duplicates()).compute()
            levels[at] = levels_of([distinct], label)
    return Columns(table.shape[1], names, linear, levels)


def _head(column: Any) -> Any:
    """Take enough of a column to tell its kind. Only text has to be read for that."""
    if not is_dask_collection(column):
        return column
    if column.dtype.kind in "biuf" or isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series([], dtype=column.dtype)
    blocks = np.ravel(column.to_delayed()) if isinstance(column, da.Array) else column.to_delayed()
    return next((part for block in blocks if len(part := block.compute())), np.zeros(0))


def _name_of(column: Any) -> str | None:
    """Give a column's name. That of a Dask or zarr array is its key, and means nothing to a reader."""
    name = None if isinstance(column, da.Array | zarr.Array) else getattr(column, "name", None)
    return name if isinstance(name, str) else None


def _frame_as_array(frame: Any) -> da.Array:
    """Wrap a frame as an array with a block for each partition. The blocks stay frames, and so keep their types."""
    upstream, (blocks,) = joint_blocks([frame], keep_partitions=True)
    name, shape = f"partition-{uuid.uuid4().hex}", [len(frame.columns)] if frame.ndim == 2 else []
    keys: list[Any] = [(name, at, *[0] * len(shape)) for at in range(len(blocks))]
    tasks = upstream.whole() | {key: Alias(key, block.key) for key, block in zip(keys, blocks, strict=True)}
    return da.Array(tasks, name, ((np.nan,) * len(blocks), *((size,) for size in shape)), float)


def _as_dask(data: Any) -> Any:
    """Turn lazy input into a Dask collection whose chunks are whole rows. Other input stays in memory."""
    table = as_table(data)
    if isinstance(table, zarr.Array) and table.ndim:
        stored = table.chunks[0]
        per_chunk = max(1, BATCH_BYTES // (8 * stored * max(1, int(np.prod(table.shape[1:])))))
        table = da.from_zarr(table, chunks=(stored * per_chunk, *table.shape[1:]))
    if isinstance(table, da.Array) and table.ndim == 2 and table.numblocks[1] > 1:
        table = table.rechunk({1: -1})
    if isinstance(table, da.Array):
        graph, table = table.dask, copy(table)
        table.dask = HighLevelGraph(
            {name: with_checked_stores(one) for name, one in graph.layers.items()}, graph.dependencies
        )
    return table


def _samples(
    columns: Columns, chunk: int, start: int | None, X: Any, y: Any, weight: Any = None
) -> Iterator[Sample | Warning]:
    for part, label in ((y, "y"), (weight, "sample_weight")):
        if part is not None and len(part) != len(X):
            raise InputError(
                f"Partition {chunk} has {len(X)} rows in X, but {len(part)} in {label}. Take both from one frame, "
                "or convert them with to_dask_array(lengths=True)."
            )
        if doubt := reordered_index(X, part, label, is_whole=False):
            yield doubt
    step = rows_per_batch(columns.width)
    for first in range(0, len(X), step):
        row_label = partial(_row_in, f"partition {chunk}" if start is None else None, (start or 0) + first)
        batch = [None if part is None else rows_between(part, first, first + step) for part in (X, y, weight)]
        yield checked_sample(batch[0], batch[1], batch[2], columns, row_label)
