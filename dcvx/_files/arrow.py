"""What the formats whose columns have types share, once their rows are in Arrow's arrays.

Files that a library reads from start to end, some rows at a time: Feather, JSON Lines, Stata, SAS and SPSS.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dcvx._common.errors import cannot_read, optional_module
from dcvx._files.table import PIECE_BYTES, Batch, Kind, NoRowsError, Piece, Table, check_column_count, row_of
from dcvx._files.text import Text, opened
from dcvx._io.cells import RowLabel


class Fields(NamedTuple):
    """The columns that a batch needs, by the file's own names."""

    used: list[str]
    copied: list[str]
    amounts: list[str]
    labels: list[str]

    @classmethod
    def of(cls, table: Table, fields: list[str], names: Sequence[str], copied: Sequence[int]) -> "Fields":
        parts = ([table.position(name) for name in names], copied, *table.clues)
        return cls(*([fields[at] for at in positions] for positions in parts))

    @property
    def all(self) -> list[str]:
        return list(dict.fromkeys(field for part in self for field in part))

    def batch(self, columns: Mapping[str, Any], length: int, where: RowLabel) -> Batch:
        return Batch(
            length,
            [columns[field].to_numpy(zero_copy_only=False) for field in self.used],
            where,
            [columns[field] for field in self.copied],
            [_amounts(columns[field]) for field in self.amounts],
            [columns[field].cast(pa.string()) for field in self.labels if _is_text(columns[field].type)],
        )


def kinds_of(schema: pa.Schema) -> list[Kind]:
    """pandas says beside the schema which columns are its index, and which numbers are categories."""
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
    return "empty" if pa.types.is_null(arrow_type) else "numbers" if any(test(arrow_type) for test in tests) else "text"


def _is_text(arrow_type: pa.DataType) -> bool:
    values = arrow_type.value_type if pa.types.is_dictionary(arrow_type) else arrow_type
    return bool(pa.types.is_string(values) or pa.types.is_large_string(values))


def _amounts(column: pa.Array) -> np.ndarray:
    if _kind(column.type) != "numbers":
        return np.full(len(column), np.nan)
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


_CHUNK_ROWS = 20_000


class Chunk(NamedTuple):
    rows: pa.Table
    value_labels: Mapping[str, Mapping[Any, str]] = {}  # the names that a statistics package gives a column's codes

    def named(self, field: str) -> pa.Array:
        labels = self.value_labels[field]
        codes = self.rows[field].to_pylist()
        return pa.array([None if code is None else labels.get(code, f"{code:g}") for code in codes], pa.string())


Chunks = Callable[[str], Iterator[Chunk]]


class StreamedTable(Table):
    """A column whose codes all have labels is text. Its codes are used all the same if it is named as a number."""

    def __init__(self, path: str, size: int, chunks: Chunks) -> None:
        self.path, self._chunks, self.is_large = path, chunks, size > PIECE_BYTES
        with cannot_read(path), closing(_filled(path, chunks)) as filled:
            if (first := next(filled, None)) is None:
                raise NoRowsError(f"{path} has no rows.")
        self._fields, self._kinds = first.rows.column_names, kinds_of(first.rows.schema)
        check_column_count(path, len(self._fields))
        self.names = [field.strip() for field in self._fields]
        for at, field in enumerate(self._fields):
            if (labels := first.value_labels.get(field)) and set(first.rows[field].drop_null().to_pylist()) <= set(
                labels
            ):
                self._kinds[at] = "text"

    def kind(self, position: int) -> Kind:
        return self._kinds[position]

    def pieces(
        self, names: Sequence[str], cut: bool, as_text: Collection[str] = (), copied: Sequence[int] = ()
    ) -> list[Piece]:
        fields = Fields.of(self, self._fields, names, copied)
        as_numbers = {field for name, field in zip(names, fields.used, strict=True) if name not in as_text}
        return [
            partial(
                _read,
                self.path,
                self._chunks,
                fields,
                set(fields.all) - as_numbers - {*fields.amounts}
                | {self._fields[self.position(name)] for name in as_text},
            )
        ]


def _filled(path: str, chunks: Chunks) -> Any:
    return (chunk for chunk in chunks(path) if len(chunk.rows))


def _read(path: str, chunks: Chunks, fields: Fields, as_text: set[str]) -> Iterator[Batch]:
    start = 0
    with cannot_read(path):
        for chunk in _filled(path, chunks):
            rows, present = chunk.rows, set(chunk.rows.column_names)
            columns = {
                field: rows[field].combine_chunks() if field in present else pa.nulls(len(rows)) for field in fields.all
            }
            columns |= {
                field: chunk.named(field)
                for field in as_text
                if field in chunk.value_labels and pa.types.is_primitive(rows[field].type)
            }
            yield fields.batch(columns, len(rows), partial(row_of, path, start))
            start += len(rows)


def feather_chunks(path: str) -> Iterator[Chunk]:
    with opened(path) as file:
        is_stream, _ = file.read(6) != b"ARROW1", file.seek(0)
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
    """These packages have no missing text but the empty one."""
    return pa.Table.from_pandas(frame.mask(frame.eq("")), preserve_index=False, nthreads=1)
