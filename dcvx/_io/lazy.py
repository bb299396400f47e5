"""Dask, zarr and chunked xarray input: as rows for a fit, and under a fitted function."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask import delayed
from dask.base import is_dask_collection

from dcvx._ingest.rows import BATCH_BYTES, Rows, rows_per_batch
from dcvx._io.arrays import (
    as_table,
    check_lengths,
    check_table_shape,
    check_vector_shape,
    checked_features,
    checked_sample,
    column_names,
    in_memory,
)
from dcvx._kernels.jit import Floats
from dcvx._points import Sample

_LABELS = ("X", "y", "sample_weight")


def rows_of(X: Any, y: Any, weight: Any) -> Rows:
    """Input in memory is checked now, and lazy input as it is read."""
    if y is None:
        raise ValueError("ConvexRegressor requires y to be passed, but the target y is None.")
    names = column_names(X)
    given = [X, y] if weight is None else [X, y, weight]
    parts = [_as_dask(part) for part in given]
    if not any(map(is_dask_collection, parts)):
        return Rows.of(checked_sample(X, y, weight), names)

    parts = [p if is_dask_collection(p) else in_memory(p, label) for p, label in zip(parts, _LABELS, strict=False)]
    check_table_shape(parts[0].shape)
    for part, label in zip(parts[1:], _LABELS[1:], strict=False):
        check_vector_shape(part.shape, label)
    n = parts[0].shape[1]
    starts: list[int | None]
    if all(_has_unknown_lengths(part) and part.npartitions == parts[0].npartitions for part in parts):
        blocks, starts, longest = [_blocks(part) for part in parts], [None] * parts[0].npartitions, 0
    else:
        blocks, lengths = _aligned(parts)
        starts, longest = [0, *accumulate(lengths)], max(lengths)
    pieces = [
        (partial(_samples, names, at, starts[at]), *chunks) for at, chunks in enumerate(zip(*blocks, strict=True))
    ]
    return Rows(names, n, pieces, piece_bytes=8 * longest * (n + 2))


def lazy_rows(X: Any) -> da.Array | None:
    """X as a Dask array of whole rows, or None if it is in memory."""
    table = _as_dask(X)
    if not is_dask_collection(table):
        return None
    rows: da.Array = table if isinstance(table, da.Array) else table.to_dask_array()
    check_table_shape(rows.shape)
    return rows


def map_rows(function: Callable[[Floats], Floats], rows: da.Array, name: str, ndim: int) -> da.Array:
    """`function` gives a number for each row (ndim=1), or for each cell (ndim=2)."""
    shaping = {"drop_axis": 1} if ndim == 1 else {}
    meta = np.empty((0,) * ndim)
    shared = delayed(function, traverse=False)  # a key of its own, so that each worker gets the planes once
    return da.map_blocks(_on_chunk, shared, rows, token=name, meta=meta, **shaping)


def _on_chunk(function: Callable[[Floats], Floats], chunk: Any) -> Floats:
    features = checked_features(chunk, row_label="row {} of a chunk".format)
    step = rows_per_batch(features.shape[1])
    return np.concatenate([function(features[start : start + step]) for start in range(0, len(features) or 1, step)])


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
            parts[at] = part.copy().compute_chunk_sizes() if is_array else part.to_dask_array(lengths=True)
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


def _samples(
    names: list[str] | None, chunk: int, start: int | None, X: Any, y: Any, weight: Any = None
) -> Iterator[Sample]:
    for part, label in ((y, "y"), (weight, "sample_weight")):
        if part is not None and len(part) != len(X):
            raise ValueError(
                f"Partition {chunk} has {len(X)} rows in X, but {len(part)} in {label}. Take both from one frame, "
                "or convert them with to_dask_array(lengths=True)."
            )
    step = rows_per_batch(X.shape[1])
    for first in range(0, len(X), step):

        def row_label(row: int, first: int = first) -> str:
            return f"row {first + row} of partition {chunk}" if start is None else f"row {start + first + row}"

        batch = [None if part is None else _slice(part, first, first + step) for part in (X, y, weight)]
        yield checked_sample(batch[0], batch[1], batch[2], names, row_label)
