"""Apply a fitted function to lazy input, chunk by chunk, when its result is asked for."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.base import is_dask_collection

from dcvx._io.arrays import as_table, check_table_shape, checked_features
from dcvx._kernels.jit import Floats


def lazy_rows(X: Any) -> da.Array | None:
    """X as a Dask array of whole rows, or None if it is in memory."""
    table = as_table(X)
    if isinstance(table, zarr.Array):
        table = da.from_zarr(table)
    if not is_dask_collection(table):
        return None
    rows: da.Array = table if isinstance(table, da.Array) else table.to_dask_array()
    check_table_shape(rows.shape)
    return rows.rechunk({1: -1}) if rows.numblocks[1] > 1 else rows


def map_rows(function: Callable[[Floats], Floats], rows: da.Array, name: str, ndim: int) -> da.Array:
    """`function` gives a number for each row (ndim=1), or for each cell (ndim=2)."""
    shaping = {"drop_axis": 1} if ndim == 1 else {}
    meta = np.empty((0,) * ndim)
    return da.map_blocks(partial(_on_chunk, function), rows, token=name, meta=meta, **shaping)


def _on_chunk(function: Callable[[Floats], Floats], chunk: Any) -> Floats:
    try:
        return function(checked_features(chunk))
    except ValueError as error:
        raise ValueError(f"{error} Rows are counted from the start of their chunk.") from None
