"""Files whose columns have types, and which reach dcvx as Arrow's arrays.

Feather, JSON Lines, Stata, SAS and SPSS files are read by a library from start to end, some rows at a time. Parquet
files are cut into pieces of whole row groups.
"""

import pickle
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import count
from typing import Any
from urllib.parse import unquote

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import json, parquet

from dcvx._common.errors import cannot_read, optional_module
from dcvx._files.paths import Text, opened
from dcvx._files.table import PIECE_BYTES, Batch, Kind, NoRowsError, Piece, Request, Table, check_column_count, row_of
from dcvx._ingest.rows import rows_per_batch

_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_COLUMN_BYTES = 1 << 22  # pyarrow holds a buffer, a page before and after decompression, and a dictionary.
_CHUNK_ROWS = 20_000

# A chunk is some rows of a file, with the labels that a statistics package gives to the codes of its columns.
Chunk = tuple[pa.Table, Mapping[str, Mapping[Any, str]]]
Chunks = Callable[[str], Iterator[Chunk]]


class _ArrowTable(Table):
    """A table with an Arrow schema. Its `_fields` are its names as the file has them, with any spaces round them."""

    def __init__(self, path: str, schema: pa.Schema, is_large: bool) -> None:
        check_column_count(path, len(schema))
        self.path, self.is_large, self._fields = path, is_large, schema.names
        self.names, self.kinds = [field.strip() for field in self._fields], _kinds_of(schema)

    def _fields_needed(self, used: list[int], copied: Sequence[int]) -> list[str]:
        return list(dict.fromkeys(self._fields[at] for at in (*used, *copied, *self.amounts, *self.labels)))

    def _batch(self, arrays: Mapping[str, Any], used: list[int], copied: Sequence[int], start: int) -> Batch:
        columns = {at: plain(arrays[field]) for at, field in enumerate(self._fields) if field in arrays}
        return Batch(
            np.zeros(len(next(iter(columns.values()))), np.int8),
            [columns[at].to_numpy(zero_copy_only=False) for at in used],
            partial(row_of, self.path, start),
            [columns[at] for at in copied],
            [_amounts(columns[at]) for at in self.amounts],
            [columns[at] for at in self.labels if pa.types.is_string(columns[at].type)],
        )


def plain(column: pa.Array) -> pa.Array:
    """Decode categories, and give all text one type. Few of Arrow's functions take the views that polars writes."""
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    is_text = pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type)
    return column.cast(pa.string()) if is_text else column


def _kinds_of(schema: pa.Schema) -> list[Kind]:
    """Give each column its kind. pandas notes beside the schema which are its index, and which are categories."""
    facts = schema.pandas_metadata or {}
    categories = {one.get("field_name") for one in facts.get("columns", []) if one.get("pandas_type") == "categorical"}
    kinds: list[Kind] = ["text" if field.name in categories else _kind(field.type) for field in schema]
    return ["index" if name in facts.get("index_columns", []) else kinds[at] for at, name in enumerate(schema.names)]


def _kind(arrow_type: pa.DataType) -> Kind:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    if pa.types.is_null(arrow_type):
        return "empty"
    return "numbers" if any(test(arrow_type) for test in tests) else "text"


def _amounts(column: pa.Array) -> np.ndarray:
    if _kind(column.type) != "numbers":
        return np.full(len(column), np.nan)
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


class StreamedTable(_ArrowTable):
    """A file that is read as one piece. A column whose codes all have labels is text, unless it is used as numbers."""

    def __init__(self, path: str, is_large: bool, chunks: Chunks) -> None:
        self._chunks = chunks
        with cannot_read(path), closing(chunk for chunk in chunks(path) if chunk[0].num_rows) as filled:
            rows, value_labels = next(filled, (None, {}))
        if rows is None:
            raise NoRowsError(f"{path} has no rows.")
        super().__init__(path, rows.schema, is_large)
        for field, labels in value_labels.items():
            if labels and set(rows[field].drop_null().to_pylist()) <= set(labels):
                self.kinds[self._fields.index(field)] = "text"

    def pieces(self, request: Request) -> list[Piece]:
        used, categories = list(map(self.position, request.names)), set(map(self.position, request.as_text))
        as_codes = {self._fields[at] for at in (*used, *self.amounts) if at not in categories}
        return [partial(self._read, used, request.copied, as_codes)]

    def _read(self, used: list[int], copied: Sequence[int], as_codes: set[str]) -> Iterator[Batch]:
        start, fields = 0, self._fields_needed(used, copied)
        with cannot_read(self.path):
            for rows, value_labels in (chunk for chunk in self._chunks(self.path) if chunk[0].num_rows):
                arrays = dict.fromkeys(fields, pa.nulls(len(rows)))  # A chunk of JSON may lack some columns.
                for field in set(fields) & set(rows.column_names):
                    arrays[field] = rows[field].combine_chunks()
                    if field in value_labels and field not in as_codes and pa.types.is_primitive(rows[field].type):
                        labels, codes = value_labels[field], rows[field].to_pylist()
                        words = [None if code is None else labels.get(code, f"{code:g}") for code in codes]
                        arrays[field] = pa.array(words, pa.string())
                yield self._batch(arrays, used, copied, start)
                start += len(rows)


def feather_chunks(path: str) -> Iterator[Chunk]:
    with opened(path) as file:
        is_stream = file.read(6) != b"ARROW1"
        file.seek(0)
        reader = pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)
        for batch in reader if is_stream else map(reader.get_batch, range(reader.num_record_batches)):
            yield pa.Table.from_batches([batch]), {}


def json_chunks(path: str) -> Iterator[Chunk]:
    for block in Text(path, "utf-8-sig").blocks():
        if block.strip():
            options = json.ReadOptions(use_threads=False, block_size=len(block) + 1)
            yield json.read_json(pa.BufferReader(block), options), {}


def stata_chunks(path: str) -> Iterator[Chunk]:
    with opened(path) as file, pd.read_stata(file, chunksize=_CHUNK_ROWS, convert_categoricals=False) as reader:
        for frame in reader:
            # pandas has no public way to ask which set of labels a column uses.
            sets, used = reader.value_labels(), zip(frame.columns, reader._lbllist, strict=True)
            yield _as_arrow(frame), {field: sets[name] for field, name in used if name in sets}


def sas_chunks(path: str, kind: str) -> Iterator[Chunk]:
    encoding = "infer" if kind == "sas7bdat" else "cp1252"
    with opened(path) as file, pd.read_sas(file, format=kind, chunksize=_CHUNK_ROWS, encoding=encoding) as reader:
        for frame in reader:
            # pandas reads a transport file's 0 as the smallest number of its format.
            yield _as_arrow(frame.replace(16.0**-65, 0.0) if kind == "xport" else frame), {}


def spss_chunks(path: str) -> Iterator[Chunk]:
    pyreadstat, step = optional_module("pyreadstat", "spss", "Reading SPSS"), 10 * _CHUNK_ROWS
    for start in count(0, step):
        with opened(path) as file:
            frame, facts = pyreadstat.read_sav(file, row_offset=start, row_limit=step)
        yield _as_arrow(frame), facts.variable_value_labels
        if len(frame) < step:
            return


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


class ParquetTable(_ArrowTable):
    """A Parquet file. A folder such as `year=2020` above it is a column too, unless the user `named` that folder."""

    def __init__(self, path: str, named: Collection[str]) -> None:
        with _parquet(path) as file:
            schema, metadata = file.schema_arrow, file.metadata
        self._partition = {name: text for name, text in _partition(path, named) if name not in schema.names}
        for name, text in self._partition.items():
            schema = schema.append(pa.field(name, pa.scalar(_typed(text)).type))
        super().__init__(path, schema, 8 * metadata.num_rows * len(schema) > PIECE_BYTES)
        self._lengths = [metadata.row_group(at).num_rows for at in range(metadata.num_row_groups)]

    def pieces(self, request: Request) -> list[Piece]:
        used, as_text = list(map(self.position, request.names)), set(map(self.find, request.as_text))
        constants = {name: text if name.strip() in as_text else _typed(text) for name, text in self._partition.items()}
        row_bytes, pieces = 8 * len(self._fields_needed(used, request.copied)), list[Piece]()
        groups, start, rows = list[int](), 0, 0
        for group, length in enumerate(self._lengths):
            groups, rows = [*groups, group], rows + length
            if rows * row_bytes >= PIECE_BYTES or group == len(self._lengths) - 1:
                pieces.append(partial(self._read, used, request.copied, constants, groups, start))
                groups, start, rows = [], start + rows, 0
        return pieces

    def _read(
        self, used: list[int], copied: Sequence[int], constants: dict[str, Any], groups: list[int], start: int
    ) -> Iterator[Batch]:
        fields = self._fields_needed(used, copied)
        # Even where only folders' names are wanted, one column has to tell the number of rows.
        stored = [field for field in fields if field not in constants] or self._fields[:1]
        with _parquet(self.path) as file:
            for group in groups:
                for arrays in _batches_of(file, group, stored, rows_per_batch(len(fields))):
                    length = len(arrays[stored[0]])
                    arrays |= {field: pa.repeat(value, length) for field, value in constants.items()}
                    yield self._batch(arrays, used, copied, start)
                    start += length


@contextmanager
def _parquet(path: str) -> Iterator[Any]:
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
