"""Files that keep typed columns: Parquet and zarr."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import fsspec
import numpy as np
import xarray as xr
import zarr

from dcvx._errors import cannot_read, optional_module
from dcvx._ingest.rows import rows_per_batch
from dcvx._io.table import PIECE_BYTES, Batch, Kind, Piece, Table


class ParquetTable(Table):
    def __init__(self, path: str) -> None:
        with _parquet(path) as file:
            schema, metadata = file.schema_arrow, file.metadata
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.path, self._fields = path, schema.names
        self.names = ["" if name in index and name.startswith("__") else name.strip() for name in schema.names]
        self._kinds = [_arrow_kind(field.type) for field in schema]
        groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
        self._lengths = [group.num_rows for group in groups]
        self.is_large = 8 * metadata.num_rows * len(self.names) > PIECE_BYTES

    def kind(self, position: int) -> Kind:
        return self._kinds[position]

    def pieces(self, names: Sequence[str], cut: bool, as_text: Collection[str] = ()) -> list[Piece]:
        fields, pieces = [self._fields[self.position(name)] for name in names], list[Piece]()
        groups, start, rows = list[int](), 0, 0
        for group, length in enumerate(self._lengths):
            groups, rows = [*groups, group], rows + length
            if 8 * rows * len(fields) >= PIECE_BYTES or group == len(self._lengths) - 1:
                pieces.append(partial(_read_groups, self.path, fields, groups, start))
                groups, start, rows = [], start + rows, 0
        return pieces


class ZarrTable(Table):
    """The arrays of a group that run along its rows, or the columns of one array."""

    def __init__(self, path: str) -> None:
        with cannot_read(path):
            columns = _zarr_columns(path)
        if not columns:
            raise ValueError(f"{path} holds no one-dimensional arrays to take as columns.")
        self.path, self._keys, self.names = path, list(columns), [name.strip() for name in columns]
        self._kinds: list[Kind] = ["numbers" if c.dtype.kind in "biuf" else "text" for c in columns.values()]
        first = next(iter(columns.values()))
        self._rows, self._chunk = first.shape[0], max(map(_chunk_rows, columns.values()))
        self.is_large = 8 * self._rows * len(columns) > PIECE_BYTES

    def kind(self, position: int) -> Kind:
        return self._kinds[position]

    def pieces(self, names: Sequence[str], cut: bool, as_text: Collection[str] = ()) -> list[Piece]:
        keys = [self._keys[self.position(name)] for name in names]
        step = self._chunk * max(1, PIECE_BYTES // (8 * len(keys) * self._chunk))
        self.piece_bytes = 8 * len(keys) * min(step, self._rows)
        return [partial(_read_rows, self.path, keys, start, start + step) for start in range(0, self._rows, step)]


@contextmanager
def _parquet(path: str) -> Iterator[Any]:
    parquet = optional_module("pyarrow.parquet", "parquet", "Reading Parquet")
    with cannot_read(path, ValueError):
        files, inner = fsspec.url_to_fs(path)
        with files.open(inner, "rb") as file:
            # With a buffer, a large row group is not read whole.
            yield parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)


def _arrow_kind(arrow_type: Any) -> Kind:
    types = optional_module("pyarrow.types", "parquet", "Reading Parquet")
    tests = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    return "empty" if types.is_null(arrow_type) else "numbers" if any(test(arrow_type) for test in tests) else "text"


def _read_groups(path: str, fields: list[str], groups: list[int], start: int) -> Iterator[Batch]:
    with _parquet(path) as file:
        for batch in file.iter_batches(rows_per_batch(len(fields)), groups, fields, use_threads=False):
            yield Batch([batch[field].to_numpy(zero_copy_only=False) for field in fields], partial(_row, path, start))
            start += batch.num_rows


def _zarr_columns(path: str) -> dict[str, Any]:
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return {f"x{at}": _Column(node, at) for at in range(node.shape[1])} if node.ndim == 2 else {}
    arrays: dict[str, Any]
    try:  # xarray applies the scales and fill values that it stored
        dataset = xr.open_zarr(path, chunks=None, consolidated=False, create_default_indexes=False)
        arrays = {str(name): variable for name, variable in dataset.variables.items()}
    except (KeyError, ValueError):  # the arrays have no names for their dimensions
        arrays = dict(node.arrays())
    shapes = Counter(array.shape for array in arrays.values() if array.ndim == 1)
    rows = max(shapes, key=lambda shape: (shapes[shape], shape), default=None)
    # A store lists its arrays in no fixed order, and the same command has to find the same features.
    return {name: arrays[name] for name in sorted(arrays) if arrays[name].shape == rows}


class _Column:
    def __init__(self, array: zarr.Array, at: int) -> None:
        self._array, self._at = array, at
        self.dtype, self.shape, self.chunks = array.dtype, array.shape[:1], array.chunks[:1]

    def __getitem__(self, rows: slice) -> Any:
        return self._array[rows, self._at]


def _chunk_rows(column: Any) -> int:
    return int((column.chunks or column.encoding.get("chunks", (1,)))[0])


def _read_rows(path: str, keys: list[str], start: int, stop: int) -> Iterator[Batch]:
    with cannot_read(path, ValueError):
        source = _zarr_columns(path)
        columns = [np.asarray(source[key][start:stop]) for key in keys]
    step = rows_per_batch(len(keys))
    for first in range(0, len(columns[0]), step):
        yield Batch([column[first : first + step] for column in columns], partial(_row, path, start + first))


def _row(path: str, start: int, row: int) -> str:
    return f"row {start + row} of {path}"
