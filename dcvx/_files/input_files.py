"""The files that a command names, as one table of checked numbers.

Which reader a file needs: by its first bytes where those tell, and else by its name.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import fsspec
import numpy as np
import pandas as pd

from dcvx._common.errors import InputError, cannot_read
from dcvx._files import arrow as streamed
from dcvx._files import text, workbook
from dcvx._files.arrays import LabelledTable, NpyTable, open_netcdf, open_zarr
from dcvx._files.delimited import DelimitedTable
from dcvx._files.parquet import ParquetTable
from dcvx._files.paths import expanded
from dcvx._files.screening import Screened, ScreenedPiece, Survey, screened, survey_of
from dcvx._files.spellings import look_like_quantities, respelt, typed_levels
from dcvx._files.table import NoRowsError, Note, ReadOptions, SurveyNeededError, Table
from dcvx._ingest.rows import Rows, rows_per_batch
from dcvx._io.cells import check_weights, encoded, numbers
from dcvx._kernels.jit import Flags, Floats
from dcvx._problem.options import Columns
from dcvx._problem.points import Sample

_FEW_FILES = 4
_SKIPPED = "Skipped {:,} row(s) whose cells are all empty or spreadsheet errors."


class Records(NamedTuple):
    """Consecutive rows of the input. All but `X` have an entry for each of them."""

    X: Floats  # the encoded features, of the kept rows only
    is_kept: Flags  # False for a row that gets no prediction: a total, a hidden row, or one with a missing feature
    y: Floats | None  # the target if it was asked for, with NaN where it is missing
    copies: Sequence[Any]  # an Arrow array for each column to keep: a text file's own text, else the file's own type


class Files:
    """Their rows follow one another in the order given, and in order of name within a glob or a folder."""

    def __init__(self, patterns: Sequence[str], given: ReadOptions, note: Note, drop_missing: bool = False) -> None:
        self._given, self._drop_missing = given, drop_missing
        self._note: Note = cache(note)  # each is said once
        self._surveys: dict[str, Survey] = {}
        self.paths = [path for pattern in patterns for path in expanded(pattern)]
        named = set.intersection(*(set(fsspec.url_to_fs(pattern)[1].split("/")) for pattern in patterns))
        self._open = partial(open_table, given=given, note=self._note, named=named)
        self.first = next(self._opened(self.paths), None) or self._open(self.paths[0])

    def columns(
        self, features: list[str], linear: list[int], target: str | None = None, categorical: Sequence[str] = ()
    ) -> Columns:
        """A linear column of text is categorical, and its levels take a pass over the files."""
        levels = {}
        for at in linear:
            if (name := features[at]) in categorical or self.first.kind(self.first.position(name)) == "text":
                cells = (batch.columns[0][batch.is_data] for batch in self._batches([name], [name]))
                levels[at] = typed_levels(cells, name, "levels" not in self._given.as_is, self._note)
                if name not in categorical and look_like_quantities(levels[at]):
                    self._note(f"Column {name!r} is text such as {levels[at][0]!r}, so it is taken for categories.")
        return Columns(len(features), features, linear, levels, target)

    def rows(self, columns: Columns, target: str, weight: list[str], on_trust: bool = False) -> Rows:
        """A small table is read and checked now, and a large one by the workers.

        On trust, these raise SurveyNeededError if they meet odd rows. Otherwise the files are gone through first.
        """
        names, pieces = [*columns.labels, target, *weight], []
        is_large, piece_bytes = len(self.paths) > _FEW_FILES, 0.0
        read = partial(_samples, names=names, columns=columns, given=self._given, drop_missing=self._drop_missing)
        for table in self._tables():
            pieces += [
                partial(read, piece) for piece in self._pieces(table, names, _categorical(columns), (), on_trust)
            ]
            is_large, piece_bytes = is_large or table.is_large, max(piece_bytes, table.piece_bytes)
        if is_large:
            return Rows(columns, [(piece,) for piece in pieces], piece_bytes=piece_bytes)
        try:
            samples = [sample for piece in pieces for sample in piece()]
        except SurveyNeededError:
            if not on_trust:
                raise
            return self.rows(columns, target, weight)
        if not samples:
            raise InputError(f"{self.first.path} has no rows.")
        sample = Sample.joined(samples)
        if sample.dropped and not self._drop_missing:
            self._note(_SKIPPED.format(sample.dropped))
        return Rows.of(sample, columns)

    def records(self, columns: Columns, target: str | None = None, keep: Sequence[int] = ()) -> Iterator[Records]:
        """Every row of the files, in order and a batch at a time. `keep` has positions in `first.names`."""
        names, empty = [*columns.labels, *([] if target is None else [target])], 0
        for whole in _by_bytes(self._batches(names, _categorical(columns), keep), columns):
            batch, is_kept = _usable(whole, slice(columns.count), self._drop_missing)
            empty, y = empty + whole.n_empty, None
            if target is not None:
                known, is_known = _usable(whole, slice(-1, None), self._drop_missing)
                y = np.full(len(is_kept), np.nan)
                y[is_known] = numbers(known.columns[0], f"Column {target!r}", known.where)
            yield Records(_encoded(batch, columns, self._given, self._note), is_kept, y, whole.copies)
        if empty:
            self._note(f"{_SKIPPED.format(empty)} Those inside the table keep their place in the output.")

    def _batches(self, names: list[str], as_text: list[str], keep: Sequence[int] = ()) -> Iterator[Screened]:
        for table in self._tables():
            copied = keep if table.names == self.first.names else [table.position(self.first.names[at]) for at in keep]
            for piece in self._pieces(table, names, as_text, copied, False):
                yield from piece()

    def _pieces(
        self, table: Table, names: list[str], as_text: list[str], copied: Sequence[int], trust: bool
    ) -> list[ScreenedPiece]:
        pieces = table.pieces(names, True, as_text, copied)  # a wrong name is refused before any pass
        if not trust and not table.is_array and table.path not in self._surveys:
            self._surveys[table.path] = survey_of(table, self._given, self._note)
        if (survey := self._surveys.get(table.path)) and not survey.cut:
            pieces = table.pieces(names, False, as_text, copied)
        return screened(pieces, self._given, survey)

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


def _by_bytes(batches: Iterator[Screened], columns: Columns) -> Iterator[Screened]:
    """A reader sizes its batches by the file's columns, and one of categories can become hundreds."""
    step = rows_per_batch(columns.width)
    for batch in batches:
        for first in range(0, len(batch.is_data) or 1, step):
            yield batch.take(slice(first, first + step))._replace(n_empty=0 if first else batch.n_empty)


def _usable(batch: Screened, columns: slice, drop_missing: bool) -> tuple[Screened, Flags]:
    """Unless missing values are dropped, they stay for the check that names the first."""
    batch, is_kept = batch._replace(columns=batch.columns[columns], copies=()), batch.is_data
    if drop_missing:
        is_kept = is_kept & ~np.any([pd.isna(column) for column in batch.columns], axis=0)
    return batch if is_kept.all() else batch.take(np.flatnonzero(is_kept)), is_kept


def _categorical(columns: Columns) -> list[str]:
    return [columns.labels[at] for at in columns.levels]


def _encoded(batch: Screened, columns: Columns, given: ReadOptions, note: Note = lambda _: None) -> Floats:
    cells = list(batch.columns)
    for at, levels in () if "levels" in given.as_is else columns.levels.items():
        cells[at], changes = respelt(cells[at], levels)
        for typed, level in changes.items():
            note(f"In column {columns.labels[at]!r}, the spelling {typed!r} is taken for the level {level!r}.")
    return encoded(cells, columns, [f"Column {name!r}" for name in columns.labels], batch.where)


def _samples(
    piece: ScreenedPiece, names: list[str], columns: Columns, given: ReadOptions, drop_missing: bool
) -> Iterator[Sample]:
    for whole in _by_bytes(piece(), columns):
        batch, _ = _usable(whole, slice(None), drop_missing)
        X = _encoded(batch, columns, given)
        y, *weights = (
            numbers(batch.columns[at], f"Column {names[at]!r}", batch.where) for at in range(columns.count, len(names))
        )
        weight = weights[0] if weights else np.ones(len(y))
        check_weights(weight, f"column {names[-1]!r}", batch.where)
        yield Sample(X, y, weight, int(whole.is_data.sum()) - len(y) + whole.n_empty)


_NETCDF_MARKS, _OLD_WORKBOOK_MARK = (b"CDF\x01", b"CDF\x02", b"\x89HDF"), b"\xd0\xcf\x11\xe0"
_STREAMED: dict[bytes, streamed.Chunks] = {
    rb"ARROW1\0\0|\xff{4}": streamed.feather_chunks,
    rb'(\xef\xbb\xbf)?\s*\{\s*"[^"\n]*"\s*:': streamed.json_chunks,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": streamed.stata_chunks,
    rb"\0{12}\xc2\xea\x81\x60": partial(streamed.sas_chunks, kind="sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": partial(streamed.sas_chunks, kind="xport"),
    rb"\$FL[23]@": streamed.spss_chunks,
}


def open_table(path: str, given: ReadOptions, note: Note, named: Collection[str]) -> Table:
    """`named` are the folders that the user named, which are no partitions."""
    with cannot_read(path):
        files, inner = fsspec.url_to_fs(path)
        if files.isdir(inner):
            return LabelledTable(path, open_zarr)
        if (size := files.size(inner)) == 0:
            raise InputError(f"{path} is empty.")
        mark, name = files.cat_file(inner, start=0, end=4), path.lower()
        if mark == b"PAR1" and (name.endswith(".parquet") or files.cat_file(inner, start=size - 4, end=size) == mark):
            return ParquetTable(path, named)
    if mark in _NETCDF_MARKS:
        return LabelledTable(path, open_netcdf)
    if mark == _OLD_WORKBOOK_MARK or (mark.startswith(b"PK") and name.endswith(workbook.SUFFIXES)):
        return workbook.SheetTable(path, given, note)
    if given.sheet is not None:
        raise InputError(f"--sheet is for workbooks, and {path} is not one.")
    with text.opened(path) as file:
        start = file.read(1000)
    if start.startswith(b"\x93NUMPY"):
        return NpyTable(path)
    if re.match(rb'\s*\[\s*(\{\s*"|\[)', start):
        raise InputError(f"{path} is one JSON array. Save it as JSON Lines, with an object on each line.")
    for pattern, chunks in _STREAMED.items():
        if re.match(pattern, start):
            return streamed.StreamedTable(path, size * (8 if text.is_compressed(path) else 1), chunks)
    return DelimitedTable(path, size, given, note)
