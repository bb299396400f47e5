"""Parquet files, in pieces of whole row groups."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import fsspec

from dcvx._errors import cannot_read, optional_module
from dcvx._ingest.rows import rows_per_batch
from dcvx._io.table import PIECE_BYTES, Batch, Kind, Piece, Table, check_column_count, row_of


class ParquetTable(Table):
    def __init__(self, path: str) -> None:
        with _parquet(path) as file:
            schema, metadata = file.schema_arrow, file.metadata
        check_column_count(path, len(schema))
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.path, self._fields = path, schema.names
        self.names = [name.strip() for name in schema.names]
        # Parquet itself keeps categories that are numbers as plain numbers.
        described = (schema.pandas_metadata or {}).get("columns", [])
        special: dict[Any, Kind] = {
            c.get("field_name"): "text" for c in described if c.get("pandas_type") == "categorical"
        }
        special |= {name: "index" for name in index if isinstance(name, str)}
        self._kinds = [special.get(field.name) or _arrow_kind(field.type) for field in schema]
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
            yield Batch([batch[field].to_numpy(zero_copy_only=False) for field in fields], partial(row_of, path, start))
            start += batch.num_rows
