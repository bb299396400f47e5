"""Files whose columns have types, and which reach dcvx as Arrow's arrays.

Feather, JSON Lines, Stata, SAS and SPSS files are read by a library from start to end, some rows at a time. Parquet
files are cut into pieces of whole row groups.
"""

import pickle
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from dcvx._common.errors import cannot_read, optional_module
from dcvx._files.paths import Text, opened
from dcvx._files.table import PIECE_BYTES, Batch, Kind, NoRowsError, Piece, Request, Table, check_column_count, row_of
from dcvx._ingest.rows import rows_per_batch
from dcvx._io.cells import RowLabel

_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_COLUMN_BYTES = 1 << 22  # pyarrow holds a buffer, a page before and after decompression, and a dictionary.
_CHUNK_ROWS = 20_000


class WantedColumns(NamedTuple):
    """The columns that a batch needs, by the file's own names."""

    used: list[str]
    copied: list[str]
    amounts: list[str]
    labels: list[str]

    @classmethod
    def of(cls, table: Table, fields: list[str], request: Request) -> "WantedColumns":
        parts = ([table.position(name) for name in request.names], request.copied, *table.clues)
        return cls(*([fields[at] for at in positions] for positions in parts))

    @property
    def all(self) -> list[str]:
        return list(dict.fromkeys(field for part in self for field in part))

    def batch(self, columns: Mapping[str, Any], length: int, where: RowLabel) -> Batch:
        columns = {field: plain(column) for field, column in columns.items()}
        return Batch(
            np.zeros(length, np.int8),
            [columns[field].to_numpy(zero_copy_only=False) for field in self.used],
            where,
            [columns[field] for field in self.copied],
            [_amounts(columns[field]) for field in self.amounts],
            [columns[field] for field in self.labels if pa.types.is_string(columns[field].type)],
        )


def plain(column: pa.Array) -> pa.Array:
    """Decode categories, and give all text one type. Few of Arrow's functions take the views that polars writes."""
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    is_text = pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type)
    return column.cast(pa.string()) if is_text else column


def kinds_of(schema: pa.Schema) -> list[Kind]:
    """Give each column its kind. pandas notes beside the schema which are its index, and which are categories."""
    facts = schema.pandas_metadata or {}
    special: dict[Any, Kind] = {
        column.get("field_name"): "text"
        for column in facts.get("columns", [])
        if column.get("pandas_type") == "categorical"
    }
    special |= {name: "index" for name in facts.get("index_columns", []) if isinstance(name, str)}
    return [special.get(field.name) or _kind(field.type) for field in schema]


def _kind(arrow_type: pa.DataType) -> Kind:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    if pa.types.is_null(arrow_type):
        return "empty"
    return "numbers" if any(test(arrow_type) for test in tests) else "text"


def _amounts(column: pa.Array) -> np.ndarray:
    if _kind(column.type) != "numbers":
        return np.full(len(column), np.nan)
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


class Chunk(NamedTuple):
    """Some rows of a file, with the labels that a statistics package gives to the codes of its columns."""

    rows: pa.Table
    value_labels: Mapping[str, Mapping[Any, str]] = {}

    def named(self, field: str) -> pa.Array:
        """Replace a column's codes by their labels."""
        labels, codes = self.value_labels[field], self.rows[field].to_pylist()
        return pa.array([None if code is None else labels.get(code, f"{code:g}") for code in codes], pa.string())


Chunks = Callable[[str], Iterator[Chunk]]


class StreamedTable(Table):
    """A file that is read as one piece. A column whose codes all have labels is text, unless it is used as numbers."""

    def __init__(self, path: str, is_large: bool, chunks: Chunks) -> None:
        self.path, self._chunks, self.is_large = path, chunks, is_large
        with cannot_read(path), closing(chunk for chunk in chunks(path) if len(chunk.rows)) as filled:
            if (first := next(filled, None)) is None:
                raise NoRowsError(f"{path} has no rows.")
        self._fields, self.kinds = first.rows.column_names, kinds_of(first.rows.schema)
        check_column_count(path, len(self._fields))
        self.names = [field.strip() for field in self._fields]
        for field, labels in first.value_labels.items():
            if labels and set(first.rows[field].drop_null().to_pylist()) <= set(labels):
                self.kinds[self._fields.index(field)] = "text"

    def pieces(self, request: Request) -> list[Piece]:
        fields = WantedColumns.of(self, self._fields, request)
        categories = {self._fields[self.position(name)] for name in request.as_text}
        as_numbers = {*fields.used, *fields.amounts} - categories
        return [partial(_read, self.path, self._chunks, fields, set(fields.all) - as_numbers)]


def _read(path: str, chunks: Chunks, fields: WantedColumns, as_text: set[str]) -> Iterator[Batch]:
    start = 0
    with cannot_read(path):
        for chunk in (chunk for chunk in chunks(path) if len(chunk.rows)):
            # A chunk of JSON lacks the columns that none of its lines has.
            rows, columns = chunk.rows, dict.fromkeys(fields.all, pa.nulls(len(chunk.rows)))
            for field in set(fields.all) & set(rows.column_names):
                has_labels = field in chunk.value_labels and pa.types.is_primitive(rows[field].type)
                columns[field] = chunk.named(field) if has_labels and field in as_text else rows[field].combine_chunks()
            yield fields.batch(columns, len(rows), partial(row_of, path, start))
            start += len(rows)


def feather_chunks(path: str) -> Iterator[Chunk]:
    with opened(path) as file:
        is_stream = file.read(6) != b"ARROW1"
        file.seek(0)
        reader = pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)
        for batch in reader if is_stream else map(reader.get_batch, range(reader.num_record_batches)):
            yield Chunk(pa.Table.from_batches([batch]))


def json_chunks(path: str) -> Iterator[Chunk]:
    from pyarrow import json

    for block in Text(path, "utf-8-sig").blocks():
        if block.strip():
            options = json.ReadOptions(use_threads=False, block_size=len(block) + 1)
            yield Chunk(json.read_json(pa.BufferReader(block), options))


def stata_chunks(path: str) -> Iterator[Chunk]:
    with opened(path) as file, pd.read_stata(file, chunksize=_CHUNK_ROWS, convert_categoricals=False) as reader:
        for frame in reader:
            # pandas has no public way to ask which set of labels a column uses.
            sets, used = reader.value_labels(), zip(frame.columns, reader._lbllist, strict=True)
            yield Chunk(_as_arrow(frame), {field: sets[name] for field, name in used if name in sets})


def sas_chunks(path: str, kind: str) -> Iterator[Chunk]:
    encoding = "infer" if kind == "sas7bdat" else "cp1252"
    with opened(path) as file, pd.read_sas(file, format=kind, chunksize=_CHUNK_ROWS, encoding=encoding) as reader:
        for frame in reader:
            # pandas reads a transport file's 0 as the smallest number of its format.
            yield Chunk(_as_arrow(frame.replace(16.0**-65, 0.0) if kind == "xport" else frame))


def spss_chunks(path: str) -> Iterator[Chunk]:
    pyreadstat, start = optional_module("pyreadstat", "spss", "Reading SPSS"), 0
    while True:
        with opened(path) as file:
            frame, facts = pyreadstat.read_sav(file, row_offset=start, row_limit=10 * _CHUNK_ROWS)
        yield Chunk(_as_arrow(frame), facts.variable_value_labels)
        if len(frame) < 10 * _CHUNK_ROWS:
            return
        start += len(frame)


def _as_arrow(frame: pd.DataFrame) -> pa.Table:
    """Convert the rows of a statistics package, where empty text is a missing value."""
    return pa.Table.from_pandas(frame.mask(frame.eq("")), preserve_index=False, nthreads=1)


# Each format is known by a pattern of its first bytes.
FORMATS: dict[bytes, Chunks] = {
    rb"ARROW1\0\0|\xff{4}": feather_chunks,
    rb'(\xef\xbb\xbf)?\s*\{\s*"[^"\n]*"\s*:': json_chunks,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": stata_chunks,
    rb"\0{12}\xc2\xea\x81\x60": partial(sas_chunks, kind="sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": partial(sas_chunks, kind="xport"),
    rb"\$FL[23]@": spss_chunks,
}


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
        fields, pieces = WantedColumns.of(self, self._fields, request), list[Piece]()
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
    path: str, fields: WantedColumns, constants: dict[str, Any], groups: list[int], start: int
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
    """Read a row group in memory that does not grow with its columns.

    pyarrow holds some megabytes for each column that it reads, however few rows are asked for, and it can start only
    at the top of a group. So a wide group is read a few columns at a time into a temporary file, and then by rows.
    """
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
