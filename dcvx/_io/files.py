"""The files that a command names, as one table of checked numbers."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import fsspec
import numpy as np
import pandas as pd

from dcvx._common.errors import cannot_read
from dcvx._ingest.rows import Rows, rows_per_batch
from dcvx._io import workbook
from dcvx._io.categories import encoded, levels_of
from dcvx._io.delimited import numerals
from dcvx._io.delimited.reader import DelimitedTable, NoRowsError, TextFormat
from dcvx._io.labelled import LabelledTable, open_netcdf, open_zarr
from dcvx._io.numeric import RowLabel, check_weights, numbers
from dcvx._io.parquet import ParquetTable
from dcvx._io.table import Batch, Note, Piece, Table
from dcvx._kernels.jit import Flags, Floats
from dcvx._problem.columns import Columns
from dcvx._problem.points import Sample

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_NETCDF_MARKS, _OLD_WORKBOOK_MARK = (b"CDF\x01", b"CDF\x02", b"\x89HDF"), b"\xd0\xcf\x11\xe0"
_FEW_FILES = 4
_SKIPPED = "Skipped {:,} row(s) whose cells are all empty or spreadsheet errors."


class Records(NamedTuple):
    """Consecutive rows of the input. All but `X` have an entry for each of them."""

    X: Floats  # the encoded features, of the kept rows only
    is_kept: Flags  # False for a row that gets no prediction, such as one with a missing feature
    y: Floats | None  # the target if it was asked for, with NaN where it is missing
    copies: Sequence[Any]  # an Arrow array for each column to keep: a text file's own text, else the file's own type


class Files:
    """Their rows follow one another in the order given, and in order of name within a glob or a folder."""

    def __init__(self, patterns: Sequence[str], given: TextFormat, note: Note, drop_missing: bool = False) -> None:
        said: set[str] = set()

        def note_once(message: str) -> None:
            if message not in said:
                said.add(message)
                note(message)

        self._drop_missing = drop_missing
        self.paths = [path for pattern in patterns for path in _expanded(pattern)]
        named = set.intersection(*(set(fsspec.url_to_fs(pattern)[1].split("/")) for pattern in patterns))
        self._open = partial(_open_table, given=given, note=note_once, named=named)
        self._note = note_once
        self.first = next(self._opened(self.paths), None) or self._open(self.paths[0])

    def columns(
        self, features: list[str], linear: list[int], target: str | None = None, categorical: Sequence[str] = ()
    ) -> Columns:
        """A linear column of text is categorical, and its levels take a pass over the files."""
        levels = {}
        for at in linear:
            if (name := features[at]) in categorical or self.first.kind(self.first.position(name)) == "text":
                levels[at] = levels_of(
                    (batch.columns[0] for batch in self._batches([name], [name])), f"Column {name!r}"
                )
                for level in filter(numerals.is_missing, levels[at]):
                    self._note(f"In column {name!r}, {level!r} is a category. If it means missing, empty those cells.")
        return Columns(len(features), features, linear, levels, target)

    def rows(self, columns: Columns, target: str, weight: list[str], cut: bool = True) -> Rows:
        """A small table is read and checked now, and a large one by the workers."""
        names, pieces = [*columns.labels, target, *weight], []
        is_large, piece_bytes = len(self.paths) > _FEW_FILES, 0.0
        for table in self._tables():
            pieces += [
                partial(_samples, piece, names, columns, self._drop_missing)
                for piece in table.pieces(names, cut, _categorical(columns))
            ]
            is_large, piece_bytes = is_large or table.is_large, max(piece_bytes, table.piece_bytes)
        if is_large:
            return Rows(columns, [(piece,) for piece in pieces], piece_bytes=piece_bytes)
        samples = [sample for piece in pieces for sample in piece()]
        if not samples:
            raise ValueError(f"{self.first.path} has no rows.")
        sample = Sample.joined(samples)
        if sample.dropped and not self._drop_missing:
            self._note(_SKIPPED.format(sample.dropped))
        return Rows.of(sample, columns)

    def records(self, columns: Columns, target: str | None = None, keep: Sequence[int] = ()) -> Iterator[Records]:
        """Every row of the files, in order and a batch at a time. `keep` has positions in `first.names`."""
        names, empty = [*columns.labels, *([] if target is None else [target])], 0
        for whole in _by_bytes(self._batches(names, _categorical(columns), keep), columns):
            batch, is_kept = _complete_rows(whole._replace(columns=whole.columns[: columns.count]), self._drop_missing)
            empty += whole.n_empty
            y = None
            if target is not None:
                known, is_known = _complete_rows(whole._replace(columns=whole.columns[-1:]), self._drop_missing)
                y = np.full(len(is_kept), np.nan)
                y[is_known] = numbers(known.columns[0], f"Column {target!r}", known.where)
            yield Records(_encoded(batch, columns), is_kept, y, whole.copies)
        if empty:
            self._note(f"{_SKIPPED.format(empty)} They have no line in the output.")

    def features(self, columns: Columns) -> Iterator[tuple[Floats, Flags]]:
        return (records[:2] for records in self.records(columns))

    def _batches(self, names: list[str], as_text: list[str], keep: Sequence[int] = ()) -> Iterator[Batch]:
        for table in self._tables():
            copied = keep if table.names == self.first.names else [table.position(self.first.names[at]) for at in keep]
            for piece in table.pieces(names, False, as_text, copied):
                yield from piece()

    def _tables(self) -> Iterator[Table]:
        yield self.first
        yield from self._opened(self.paths[self.paths.index(self.first.path) + 1 :])

    def _opened(self, paths: list[str]) -> Iterator[Table]:
        for path in paths:
            try:
                yield self._open(path)
            except NoRowsError as error:
                if len(self.paths) > 1:
                    self._note(str(error))


def _expanded(pattern: str) -> list[str]:
    """Paths that a worker can open, whatever its working directory."""
    with cannot_read(pattern, ValueError):
        files, path = fsspec.url_to_fs(pattern)
        found = [path] if files.exists(path) else sorted(files.glob(path))
        if not found:
            raise FileNotFoundError("No such file or directory")
        paths = []
        for one in found:
            if files.isdir(one) and not any(files.exists(f"{one}/{mark}") for mark in _ZARR_MARKS):
                parts = [part for part in files.find(one) if part.endswith((".parquet", ".pq"))]
                if not parts:
                    raise IsADirectoryError("it is a folder, but neither a zarr store nor one of Parquet files")
                paths += parts
            else:
                paths.append(one)
    paths = sorted(paths, key=_naturally)
    return [files.unstrip_protocol(path) for path in paths] if "://" in pattern else paths


def _naturally(path: str) -> list[str]:
    """part.2 comes before part.10."""
    return [word.zfill(30) if word.isdigit() else word for word in re.split(r"(\d+)", path)]


def _open_table(path: str, given: TextFormat, note: Note, named: set[str]) -> Table:
    """By its first bytes where those tell, and else by its name."""
    with cannot_read(path):
        files, inner = fsspec.url_to_fs(path)
        if files.isdir(inner):
            return LabelledTable(path, open_zarr)
        if (size := files.size(inner)) == 0:
            raise ValueError(f"{path} is empty, or is a pipe. dcvx reads a file more than once, so save it first.")
        mark, name = files.cat_file(inner, start=0, end=4), path.lower()
        if mark == b"PAR1" and (name.endswith(".parquet") or files.cat_file(inner, start=size - 4, end=size) == mark):
            return ParquetTable(path, named)
    if mark in _NETCDF_MARKS:
        return LabelledTable(path, open_netcdf)
    if mark == _OLD_WORKBOOK_MARK or (mark.startswith(b"PK") and name.endswith(workbook.SUFFIXES)):
        content, given = (
            workbook.sheet_as_text(path, given.sheet),
            given._replace(encoding="utf-8", separator=workbook.SEPARATOR),
        )
        return DelimitedTable(path, len(content), given, note, content)
    if given.sheet is not None:
        raise ValueError(f"--sheet is for workbooks, and {path} is not one.")
    return DelimitedTable(path, size, given, note)


def _by_bytes(batches: Iterator[Batch], columns: Columns) -> Iterator[Batch]:
    """A reader sizes its batches by the file's columns, and one of categories can become hundreds."""
    step = rows_per_batch(columns.width)
    for batch in batches:
        for first in range(0, len(batch.columns[0]) or 1, step):
            cells = [column[first : first + step] for column in batch.columns]
            copies = [column[first : first + step] for column in batch.copies]
            yield Batch(cells, partial(_further_on, batch.where, first), 0 if first else batch.n_empty, copies)


def _further_on(where: RowLabel, first: int, row: int) -> str:
    return where(first + row)


def _complete_rows(batch: Batch, drop_missing: bool) -> tuple[Batch, Flags]:
    is_kept = ~np.any([pd.isna(column) for column in batch.columns], axis=0)
    if is_kept.all():
        return batch, is_kept
    if not drop_missing:
        return batch, np.ones(len(is_kept), bool)  # the check that follows names the first
    kept = np.flatnonzero(is_kept)
    return Batch([column[kept] for column in batch.columns], lambda row: batch.where(int(kept[row]))), is_kept


def _categorical(columns: Columns) -> list[str]:
    return [columns.labels[at] for at in columns.levels]


def _encoded(batch: Batch, columns: Columns) -> Floats:
    return encoded(batch.columns, columns, [f"Column {name!r}" for name in columns.labels], batch.where)


def _samples(piece: Piece, names: list[str], columns: Columns, drop_missing: bool) -> Iterator[Sample]:
    for whole in _by_bytes(piece(), columns):
        batch, is_kept = _complete_rows(whole, drop_missing)
        X = _encoded(batch, columns)
        y, *given = (
            numbers(batch.columns[at], f"Column {names[at]!r}", batch.where) for at in range(columns.count, len(names))
        )
        weight = given[0] if given else np.ones(len(y))
        check_weights(weight, f"column {names[-1]!r}", batch.where)
        yield Sample(X, y, weight, len(is_kept) - len(y) + whole.n_empty)
