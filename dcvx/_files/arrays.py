"""Arrays as tables: zarr and NetCDF through xarray, where a grid gives a row for each cell, and numpy's .npy files."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import IO, Any

import dask
import fsspec
import numpy as np
import pyarrow as pa
from numpy.lib import format as npy_format

from dcvx._common.deferred import xarray as xr
from dcvx._common.deferred import zarr
from dcvx._common.errors import InputError, cannot_read, optional_module
from dcvx._files.paths import opened
from dcvx._files.table import PIECE_BYTES, ROW_NUMBERS, Batch, Kind, Piece, Request, Table, check_column_count, row_of
from dcvx._ingest.rows import rows_per_batch

_DIMENSION_OF_ROWS = re.compile(r"samples?|observations?|points?|rows|i|dim_\d")


class LabelledTable(Table):
    """The columns are the variables with the commonest dimensions, and the coordinates along those."""

    is_array = True

    def __init__(self, path: str, opener: Callable[[str], AbstractContextManager["xr.Dataset"]]) -> None:
        self.path, self._opener = path, opener
        with cannot_read(path, ValueError), opener(path) as dataset:
            counts = Counter(tuple(map(str, v.dims)) for v in dataset.data_vars.values() if v.ndim)
            if not counts:
                raise InputError("it holds no arrays to take as columns")
            self._sizes = {name: dataset.sizes[name] for name in max(counts, key=lambda dims: (counts[dims], dims))}
            # A store lists its arrays in no fixed order, and the same command has to find the same features.
            self._keys = sorted(str(name) for name in dataset.variables if self._is_column(dataset, name))
            self.kinds = [self._kind(dataset, name) for name in self._keys]
            first = next(iter(self._sizes))
            self._chunk = max(dataset[key].encoding.get("preferred_chunks", {}).get(first, 1) for key in self._keys)
        self.names = [key.strip() for key in self._keys]
        self.is_large = 8 * math.prod(self._sizes.values()) * len(self.names) > PIECE_BYTES

    def pieces(self, request: Request) -> list[Piece]:
        used, (length, *others) = list(map(self.position, request.names)), self._sizes.values()
        # A slab is what the columns have at one place along the first dimension. A piece has whole chunks of slabs.
        slab = 8 * len(used) * max(math.prod(others), 1)
        step = self._chunk * max(1, PIECE_BYTES // (slab * self._chunk))
        self.piece_bytes = slab * min(step, length)
        return [partial(self._read, used, request.copied, at, min(at + step, length)) for at in range(0, length, step)]

    def _read(self, used: list[int], copied: Sequence[int], start: int, stop: int) -> Iterator[Batch]:
        (first, *others), columns = self._sizes, {}
        with cannot_read(self.path, ValueError), self._opener(self.path) as dataset:
            for at in {*used, *copied}:
                part = dataset.variables[self._keys[at]].isel({first: slice(start, stop)}, missing_dims="ignore")
                part = part.to_base_variable().compute(scheduler=dask.get)  # A task must not call on the cluster.
                columns[at] = part.set_dims(self._sizes | {first: stop - start}).to_numpy().ravel()
        slab_rows, step = math.prod(self._sizes[name] for name in others), rows_per_batch(len(columns))
        before = start * slab_rows
        for row in range(0, (stop - start) * slab_rows, step):
            cells = [columns[at][row : row + step] for at in used]
            copies = [pa.array(columns[at][row : row + step]) for at in copied]
            yield Batch(np.zeros(len(cells[0]), np.int8), cells, partial(row_of, self.path, before + row), copies)

    def _is_column(self, dataset: "xr.Dataset", name: Any) -> bool:
        dimensions = set(dataset[name].dims)
        return dimensions == set(self._sizes) or (name in dataset.coords and set() < dimensions < set(self._sizes))

    def _kind(self, dataset: "xr.Dataset", name: str) -> Kind:
        if list(self._sizes) == [name] and (ROW_NUMBERS.fullmatch(name) or _DIMENSION_OF_ROWS.fullmatch(name)):
            return "index"
        return "numbers" if dataset[name].dtype.kind in "biuf" else "text"


@contextmanager
def open_zarr(path: str) -> "Iterator[xr.Dataset]":
    import dask.array as da  # It is slow to import, and most commands do without it.

    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        table = da.from_zarr(node) if node.ndim == 2 else np.zeros((0, 0))
        yield xr.Dataset({f"x{at}": _along_rows(table[:, at]) for at in range(table.shape[1])})
        return
    try:  # xarray applies the scales and fill values that it stored.
        dataset = xr.open_zarr(path, chunks=None, consolidated=False)
    except (KeyError, ValueError):  # The arrays have no names for their dimensions.
        dataset = xr.Dataset(
            {name: _along_rows(da.from_zarr(array)) for name, array in node.arrays() if array.ndim == 1}
        )
    yield dataset


@contextmanager
def open_netcdf(path: str) -> "Iterator[xr.Dataset]":
    files, inner = fsspec.url_to_fs(path)
    is_classic = files.cat_file(inner, start=0, end=3) == b"CDF"
    if not is_classic:
        for module in ("h5netcdf", "h5py"):
            optional_module(module, "netcdf", "Reading NetCDF-4")
    with files.open(inner, "rb") as file:
        engine = "scipy" if is_classic else "h5netcdf"
        with xr.open_dataset(file if "://" in path else path, engine=engine, cache=False) as dataset:
            yield dataset


def _along_rows(column: Any) -> "xr.Variable":
    dimension = f"{len(column)} rows"
    return xr.Variable(dimension, column, encoding={"preferred_chunks": {dimension: column.chunksize[0]}})


class NpyTable(Table):
    """A two-dimensional array or one of records, which is read by ranges of bytes.

    A memory map would work only for a local file, and would count as a worker's memory.
    """

    is_array = True

    def __init__(self, path: str) -> None:
        with opened(path) as file:
            is_old = npy_format.read_magic(file) == (1, 0)
            read_header = npy_format.read_array_header_1_0 if is_old else npy_format.read_array_header_2_0
            shape, self._is_by_column, self._type = read_header(file)
            self.path, self._start = path, file.tell()
            if self._type.hasobject or len(shape) not in ((1,) if self._type.names else (1, 2)):
                raise OSError(f"it holds {self._type} values in the shape {shape}, which is not a table")
        self._length, self._width = (*shape, 1)[:2]
        check_column_count(path, self._width)
        self.names = list(self._type.names or (f"x{at}" for at in range(self._width)))
        types = [self._type[name] if self._type.names else self._type for name in self.names]
        self.kinds = ["numbers" if one.kind in "biuf" else "text" for one in types]
        self.is_large = self._length * self._width * self._type.itemsize > PIECE_BYTES

    def pieces(self, request: Request) -> list[Piece]:
        step, used = 4 * rows_per_batch(len(self.names)), list(map(self.position, request.names))
        starts = range(0, self._length, step)
        return [partial(self._read, used, request.copied, start, min(step, self._length - start)) for start in starts]

    def _read(self, used: list[int], copied: Sequence[int], start: int, count: int) -> Iterator[Batch]:
        with opened(self.path) as file:
            if self._is_by_column:
                columns: Any = {at: self._values(file, at * self._length + start, count) for at in (*used, *copied)}
            else:
                rows = self._values(file, start * self._width, count * self._width)
                columns = [rows[name] for name in self.names] if rows.dtype.names else rows.reshape(count, -1).T
        copies = [pa.array(columns[at].copy()) for at in copied]
        yield Batch(np.zeros(count, np.int8), [columns[at] for at in used], partial(row_of, self.path, start), copies)

    def _values(self, file: IO[bytes], first: int, count: int) -> np.ndarray:
        file.seek(self._start + first * self._type.itemsize)
        found = np.frombuffer(file.read(count * self._type.itemsize), self._type, count)
        return found.astype(self._type.newbyteorder("="), copy=False)
