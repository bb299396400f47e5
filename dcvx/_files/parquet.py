"""Parquet files, in pieces of whole row groups, and in memory that does not grow with their columns.

pyarrow holds some megabytes for each column that it reads, however few rows are asked for, and it can start only at
the top of a group. So a wide group is read a few columns at a time into a temporary file, and from there by rows.
"""

import pickle
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from urllib.parse import unquote

import dask
import pandas as pd
import pyarrow as pa

from dcvx._files.arrow import Fields, kinds_of
from dcvx._files.paths import opened
from dcvx._files.table import PIECE_BYTES, Batch, Piece, Request, Table, check_column_count, row_of
from dcvx._ingest.rows import rows_per_batch

_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_COLUMN_BYTES = 1 << 22  # pyarrow holds a buffer, a page before and after decompression, and a dictionary.


class ParquetTable(Table):
    """A Parquet file. A folder such as `year=2020` above it is a column too, unless the user `named` that folder."""

    def __init__(self, path: str, named: Collection[str]) -> None:
        with _parquet(path) as file:
            schema, metadata = file.schema_arrow, file.metadata
        check_column_count(path, len(schema))
        self._partition = {name: text for name, text in _partition(path, named) if name not in schema.names}
        self.path, self._fields = path, [*schema.names, *self._partition]
        self.names = [name.strip() for name in self._fields]
        self.kinds = kinds_of(schema)
        self.kinds += ["text" if isinstance(_typed(text), str) else "numbers" for text in self._partition.values()]
        self._lengths = [metadata.row_group(at).num_rows for at in range(metadata.num_row_groups)]
        self.is_large = 8 * metadata.num_rows * len(self.names) > PIECE_BYTES

    def pieces(self, request: Request) -> list[Piece]:
        fields, pieces = Fields.of(self, self._fields, request), list[Piece]()
        kept_as_text = {self._fields[self.position(name)] for name in request.as_text}
        constants = {name: text if name in kept_as_text else _typed(text) for name, text in self._partition.items()}
        groups, start, rows = list[int](), 0, 0
        for group, length in enumerate(self._lengths):
            groups, rows = [*groups, group], rows + length
            if 8 * rows * len(fields.all) >= PIECE_BYTES or group == len(self._lengths) - 1:
                pieces.append(partial(_read_groups, self.path, fields, constants, groups, start))
                groups, start, rows = [], start + rows, 0
        return pieces


@contextmanager
def _parquet(path: str) -> Iterator[Any]:
    from pyarrow import parquet  # Most commands do without it.

    with opened(path, decompress=False) as file:
        # With a buffer, a large row group is not read whole.
        yield parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)


def _partition(path: str, named: Collection[str]) -> Iterator[tuple[str, str | None]]:
    for folder in path.split("/")[:-1]:
        name, is_partition, text = folder.partition("=")
        if is_partition and folder not in named:
            yield unquote(name), None if text == _MISSING_PARTITION else unquote(text)


def _typed(text: str | None) -> str | float:
    try:
        return float(pd.to_numeric(text))
    except ValueError:
        return str(text)


def _read_groups(
    path: str, fields: Fields, constants: dict[str, Any], groups: list[int], start: int
) -> Iterator[Batch]:
    with _parquet(path) as file:
        # Even where only folders' names are wanted, one column has to tell the number of rows.
        stored = [field for field in fields.all if field not in constants] or file.schema_arrow.names[:1]
        for group in groups:
            for columns in _batches_of(file, group, stored, rows_per_batch(len(fields.all))):
                length = len(columns[stored[0]])
                columns |= {field: pa.repeat(value, length) for field, value in constants.items()}
                yield fields.batch(columns, length, partial(row_of, path, start))
                start += length


def _batches_of(file: Any, group: int, fields: list[str], batch_rows: int) -> Iterator[dict[str, Any]]:
    column_bytes = min(_COLUMN_BYTES, 4 * 8 * max(1, file.metadata.row_group(group).num_rows))
    step = max(1, PIECE_BYTES // column_bytes)
    if len(fields) <= step:
        yield from _read_fields(file, group, fields, batch_rows)
        return
    with tempfile.SpooledTemporaryFile(PIECE_BYTES // 2, dir=dask.config.get("temporary-directory", None)) as spool:
        offsets: list[list[int]] = []
        for first in range(0, len(fields), step):
            offsets.append([])
            for arrays in _read_fields(file, group, fields[first : first + step], batch_rows):
                offsets[-1].append(spool.tell())
                pickle.dump(arrays, spool)
        for batch in zip(*offsets, strict=True):
            arrays = {}
            for offset in batch:
                spool.seek(offset)
                arrays |= pickle.load(spool)
            yield arrays


def _read_fields(file: Any, group: int, fields: list[str], batch_rows: int) -> Iterator[dict[str, Any]]:
    for batch in file.iter_batches(batch_rows, [group], fields, use_threads=False):
        yield {field: batch[field] for field in fields}
