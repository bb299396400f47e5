"""Dask, zarr and chunked xarray input: as rows for a fit, and under a fitted function."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from dask import delayed
from dask.base import is_dask_collection
from sklearn.exceptions import DataConversionWarning

from dcvx._ingest.rows import BATCH_BYTES, Rows, rows_per_batch
from dcvx._io.categories import is_categorical, levels_of
from dcvx._io.in_memory import (
    as_table,
    check_lengths,
    check_table_shape,
    check_vector_shape,
    check_width,
    checked_features,
    checked_sample,
    column_at,
    column_names,
    in_memory,
)
from dcvx._kernels.jit import Floats
from dcvx._problem.columns import Columns, linear_positions
from dcvx._problem.points import Sample

_LABELS = ("X", "y", "sample_weight")


def rows_of(X: Any, y: Any, weight: Any, linear_features: Any, known: Columns | None = None) -> Rows:
    """Input in memory is checked now, and lazy input as it is read. A fit's columns may be `known`."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    given = [X, y] if weight is None else [X, y, weight]
    parts = [_as_dask(part) for part in given]
    parts = [p if is_dask_collection(p) else in_memory(p, label) for p, label in zip(parts, _LABELS, strict=False)]
    target = _name_of(y)
    columns = known or replace(_columns_of(parts[0], column_names(X), linear_features), target=target)
    if parts[1].ndim == 2 and parts[1].shape[1] == 1:
        message = "A column-vector y was passed when a 1d array was expected. It is taken as one number for each row."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    if not any(map(is_dask_collection, parts)):
        return Rows.of(checked_sample(parts[0], y, weight, columns), columns)

    for part, label in zip(parts[1:], _LABELS[1:], strict=False):
        check_vector_shape(part.shape, label)
    starts: list[int | None]
    if all(_has_unknown_lengths(part) and part.npartitions == parts[0].npartitions for part in parts):
        blocks, starts, longest = [_blocks(part) for part in parts], [None] * parts[0].npartitions, 0
    else:
        blocks, lengths = _aligned(parts)
        starts, longest = [0, *accumulate(lengths)], max(lengths)
    pieces = [
        (partial(_samples, columns, at, starts[at]), *chunks) for at, chunks in enumerate(zip(*blocks, strict=True))
    ]
    return Rows(columns, pieces, piece_bytes=8 * longest * (columns.count + 2))


def lazy_rows(X: Any, columns: Columns, fitted_by: str) -> da.Array | None:
    """X as a Dask array of whole rows, or None if it is in memory."""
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
    """`function` gives `width` numbers for each row, or one if that is None."""
    shaping: dict[str, Any] = {"drop_axis": 1} if width is None else {"chunks": (rows.chunks[0], (width,))}
    shared = delayed(function, traverse=False)  # a key of its own, so that each worker gets the planes once
    meta = np.empty((0,) if width is None else (0, 0))
    return da.map_blocks(partial(_on_chunk, columns), shared, rows, token=name, meta=meta, **shaping)


def _on_chunk(columns: Columns, function: Callable[[Floats], Floats], chunk: Any) -> Floats:
    features, step = checked_features(chunk, columns, "row {} of a chunk".format), rows_per_batch(columns.width)
    return np.concatenate([function(features[start : start + step]) for start in range(0, len(features) or 1, step)])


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
    """Enough of a column to tell its kind. Only text has to be read for that."""
    if not is_dask_collection(column):
        return column
    if column.dtype.kind in "biuf" or isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series([], dtype=column.dtype)
    return next((part for block in _blocks(column) if len(part := block.compute())), np.zeros(0))


def _name_of(column: Any) -> str | None:
    """The name of a Dask or zarr array is its key, and means nothing to a reader."""
    name = None if isinstance(column, da.Array | zarr.Array) else getattr(column, "name", None)
    return name if isinstance(name, str) else None


def _frame_as_array(frame: Any, lengths: bool | None = None) -> da.Array:
    """Dask cannot make an array of pandas' own column types, such as categories."""
    dtypes = frame.dtypes if frame.ndim == 2 else [frame.dtype]
    is_plain = all(isinstance(dtype, np.dtype) for dtype in dtypes)
    array: da.Array = (frame if is_plain else frame.astype(object)).to_dask_array(lengths=lengths)
    return array


def _as_dask(data: Any) -> Any:
    """A Dask collection whose chunks are whole rows, or else the data as they are."""
    table = as_table(data)
    if isinstance(table, zarr.Array) and table.ndim:
        stored = table.chunks[0]
        per_chunk = max(1, BATCH_BYTES // (8 * stored * max(1, int(np.prod(table.shape[1:])))))
        table = da.from_zarr(table, chunks=(stored * per_chunk, *table.shape[1:]))
    if isinstance(table, da.Array) and table.ndim == 2 and table.numblocks[1] > 1:
        table = table.rechunk({1: -1})
    return table


def _has_unknown_lengths(part: Any) -> bool:
    return is_dask_collection(part) and not (isinstance(part, da.Array) and np.isfinite(part.shape[0]))


def _blocks(part: Any) -> list[Any]:
    return list(part.to_delayed().ravel() if isinstance(part, da.Array) else part.to_delayed())


def _aligned(parts: list[Any]) -> tuple[list[list[Any]], tuple[int, ...]]:
    """Cut all parts like the first lazy one. Unknown lengths cost a pass."""
    for at, part in enumerate(parts):
        if _has_unknown_lengths(part):
            is_array = isinstance(part, da.Array)
            parts[at] = part.copy().compute_chunk_sizes() if is_array else _frame_as_array(part, lengths=True)
    for part, label in zip(parts[1:], _LABELS[1:], strict=False):
        check_lengths(parts[0].shape[0], part.shape[0], label)
    lengths = next(part.chunks[0] for part in parts if is_dask_collection(part))
    runs = list(pairwise([0, *accumulate(lengths)]))
    blocks = [
        _blocks(part.rechunk({0: lengths})) if is_dask_collection(part) else [_slice(part, *run) for run in runs]
        for part in parts
    ]
    return blocks, lengths


def _slice(part: Any, start: int, stop: int) -> Any:
    return getattr(part, "iloc", part)[start:stop]


def _samples(columns: Columns, chunk: int, start: int | None, X: Any, y: Any, weight: Any = None) -> Iterator[Sample]:
    for part, label in ((y, "y"), (weight, "sample_weight")):
        if part is not None and len(part) != len(X):
            raise ValueError(
                f"Partition {chunk} has {len(X)} rows in X, but {len(part)} in {label}. Take both from one frame, "
                "or convert them with to_dask_array(lengths=True)."
            )
    step = rows_per_batch(columns.width)
    for first in range(0, len(X), step):

        def row_label(row: int, first: int = first) -> str:
            return f"row {first + row} of partition {chunk}" if start is None else f"row {start + first + row}"

        batch = [None if part is None else _slice(part, first, first + step) for part in (X, y, weight)]
        yield checked_sample(batch[0], batch[1], batch[2], columns, row_label)
