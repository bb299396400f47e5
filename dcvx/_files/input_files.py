"""The files that a command names, as one table of checked numbers.

Categories in a file were often typed by people, so "North", "north" and "North " are taken for one level.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import fsspec
import numpy as np
import pandas as pd

from dcvx._common.errors import InputError, cannot_read, listing
from dcvx._files import arrays, arrow, workbook
from dcvx._files.delimited import DelimitedTable
from dcvx._files.numerals import is_missing
from dcvx._files.paths import expanded, is_compressed, opened, size_of
from dcvx._files.screening import Survey, trusted
from dcvx._files.table import (
    PIECE_BYTES,
    Batch,
    Mark,
    NoRowsError,
    Note,
    Piece,
    ReadOptions,
    Request,
    SurveyNeededError,
    Table,
)
from dcvx._ingest.rows import Rows, rows_per_batch
from dcvx._io.cells import check_weights, encoded, level_counts, missing_input, numbers, spelling
from dcvx._kernels.jit import Flags, Floats
from dcvx._problem.options import Columns
from dcvx._problem.points import Sample
from dcvx._store.files import without_file_scheme

_FEW_FILES = 4  # More files than this are read by tasks, however small they are.
_COMPRESSION = 8  # A compressed table is taken to be this many times as large as its file.
_SKIPPED = "Skipped {:,} row(s) whose cells are all empty or spreadsheet errors."
_LEFT_OUT = {Mark.TOTAL: "totals", Mark.NOTE: "notes"}
_LEFT_OUT |= {Mark.HIDDEN: "hidden rows", Mark.COMMENTED: "commented rows", Mark.DROPPED: "dropped rows"}
_ONLY_FOR_FITS = (Mark.TOTAL, Mark.LIKE_TOTAL, Mark.LIKE_SUM, Mark.HIDDEN)
_QUANTITY = re.compile(r"\W*\d[\d.,]*\s*[^\d\s]{0,8}")
_NETCDF_MARKS, _OLD_WORKBOOK_MARK = (b"CDF\x01", b"CDF\x02", b"\x89HDF"), b"\xd0\xcf\x11\xe0"


class Records(NamedTuple):
    """Consecutive rows of the input. All but `X` have an entry for each of them."""

    X: Floats  # These are the encoded features of the kept rows.
    is_kept: Flags
    y: Floats | None  # This is the target if it was asked for, with NaN where it is missing.
    copies: Sequence[Any]  # These Arrow arrays have a text file's own text, or any other file's own types.


class Files:
    """Several files as one table. Their rows follow in the order given, and by name within a glob or a folder."""

    def __init__(self, patterns: Sequence[str], given: ReadOptions, note: Note) -> None:
        self._given = given
        self._note: Note = cache(note)  # Each thing is said once.
        self._surveys: dict[str, Survey] = {}
        self.paths = expanded(patterns, self._note)
        folders = (set(fsspec.url_to_fs(without_file_scheme(pattern))[1].split("/")) for pattern in patterns)
        self._open = partial(_open_table, given=given, note=self._note, named=set.intersection(*folders))
        self.first = next(self._opened(self.paths), None) or self._open(self.paths[0])

    def columns(
        self, features: list[str], linear: list[int], target: str | None = None, categorical: Sequence[str] = ()
    ) -> Columns:
        """Describe the columns of a fit. A linear one of text is categorical, and its levels take a pass."""
        levels = {}
        for at in linear:
            name = features[at]
            if name in categorical or self.first.kinds[self.first.position(name)] in ("text", "blank"):
                batches = self._batches(Request([name], as_text=[name]))
                cells = (batch.columns[0][batch.marks <= Mark.LAST_USED] for batch in batches)
                levels[at] = _typed_levels(cells, name, "levels" not in self._given.as_is, self._note)
                n_quantities = sum(bool(_QUANTITY.fullmatch(level)) for level in levels[at])
                if name not in categorical and 2 * n_quantities > len(levels[at]):
                    self._note(f"Column {name!r} is text such as {levels[at][0]!r}, so it is taken for categories.")
        return Columns(len(features), features, linear, levels, target)

    def rows(self, columns: Columns, target: str, weight: list[str], on_trust: bool = False) -> Rows:
        """Give the rows to fit or to score. A small table is read and checked now, and a large one by the workers.

        On trust, these raise SurveyNeededError if they meet odd rows. Otherwise the files are surveyed first.
        """
        request, pieces = Request([*columns.labels, target, *weight], _categorical(columns)), []
        is_large, piece_bytes = len(self.paths) > _FEW_FILES, 0.0
        read = partial(_samples, request, columns, self._given)
        for table in self._tables():
            size = size_of(table.path)
            pieces += [partial(read, table.path, size, piece) for piece in self._pieces(table, request, on_trust)]
            is_large, piece_bytes = is_large or table.is_large, max(piece_bytes, table.piece_bytes)
        counts = sum((survey.counts for survey in self._surveys.values()), Counter[int]())
        left_out = {kind: counts[mark] for mark, kind in _LEFT_OUT.items() if counts[mark]}
        if is_large:
            return Rows(columns, [(piece,) for piece in pieces], piece_bytes=piece_bytes, left_out=left_out)
        try:
            samples = [sample for piece in pieces for sample in piece()]
        except SurveyNeededError:
            if not on_trust:
                raise
            return self.rows(columns, target, weight)
        if not samples:
            raise InputError(f"{self.first.path} has no rows.")
        sample = Sample.joined(samples)
        if sample.dropped and not self._given.drop_missing:
            self._note(_SKIPPED.format(sample.dropped))
        return replace(Rows.of(sample, columns), left_out=left_out)

    def records(
        self, columns: Columns, others: Sequence[str] = (), keep: Sequence[int] = (), as_fitted: bool = False
    ) -> Iterator[Records]:
        """Give every row of the files, in order and a batch at a time. `keep` has positions in `first.names`.

        The `others` are columns besides the features, of which the last is the target. A row is kept if it can be
        predicted, or with `as_fitted` if it is among those that `rows` gives.
        """
        names, n_empty = [*columns.labels, *others], 0
        batches = self._batches(Request(names, _categorical(columns), keep), () if as_fitted else _ONLY_FOR_FITS)
        for batch in _by_bytes(batches, columns):
            needed, y = batch.columns if as_fitted else batch.columns[: columns.count], None
            is_kept = _is_usable(batch, needed, self._given.drop_missing)
            if not as_fitted:
                for row in np.flatnonzero(np.isin(batch.marks, (Mark.TOTAL, Mark.HIDDEN))):
                    has_levels = all(spelling(needed[at][row]) in levels for at, levels in columns.levels.items())
                    is_kept[row] = has_levels and not any(pd.isna(column[row]) for column in needed)
            if others:
                is_known = _is_usable(batch, batch.columns[-1:], self._given.drop_missing)
                is_known |= is_kept & pd.notna(batch.columns[-1])
                known, y = batch.take(np.flatnonzero(is_known)), np.full(batch.length, np.nan)
                y[is_known] = numbers(known.columns[-1], f"Column {others[-1]!r}", known.where)
            X = _encoded(batch.take(np.flatnonzero(is_kept)), columns, self._given, self._note)
            n_empty += batch.n_empty
            yield Records(X, is_kept, y, batch.copies)
        if n_empty:
            self._note(f"{_SKIPPED.format(n_empty)} Those inside the table keep their place in the output.")

    def drop_rows_at(self, positions: Sequence[int]) -> None:
        self._given, self._surveys = self._given._replace(drop_rows_at=(*self._given.drop_rows_at, *positions)), {}

    def _batches(self, request: Request, unsaid: Collection[Mark] = ()) -> Iterator[Batch]:
        for table in self._tables():
            copied = request.copied
            if table.names != self.first.names:
                copied = [table.position(self.first.names[at]) for at in copied]
            for piece in self._pieces(table, request._replace(copied=copied), False, unsaid):
                yield from piece()

    def _pieces(self, table: Table, request: Request, on_trust: bool, unsaid: Collection[Mark] = ()) -> list[Piece]:
        given, pieces = self._given, table.pieces(request)  # A wrong name is refused here, before any pass.
        if table.path not in self._surveys:
            if (on_trust or table.is_array) and not (given.drop_rows or given.drop_rows_at):
                seeks, last = "totals" not in given.as_is, len(pieces) - 1
                return [partial(trusted, piece, seeks, at == 0, at == last) for at, piece in enumerate(pieces)]
            try:
                survey = Survey(table, given, cut=True)
            except SurveyNeededError:  # A cut fell inside a quoted cell.
                survey = Survey(table, given, cut=False)
            self._surveys[table.path] = survey
            for message in survey.notes(unsaid):
                self._note(message)
        return self._surveys[table.path].pieces(table, request)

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


def _open_table(path: str, given: ReadOptions, note: Note, named: Collection[str]) -> Table:
    """Choose a file's reader by its first bytes where those tell, and otherwise by its name.

    `named` has the folders that the user named, which are no partitions.
    """
    with cannot_read(path):
        files, inner = fsspec.url_to_fs(path)
        if files.isdir(inner):
            return arrays.LabelledTable(path, arrays.open_zarr)
        if (size := files.size(inner)) == 0:
            raise InputError(f"{path} is empty.")
        mark, name = files.cat_file(inner, start=0, end=4), path.lower()
        if mark == b"PAR1" and (name.endswith(".parquet") or files.cat_file(inner, start=size - 4, end=size) == mark):
            return arrow.ParquetTable(path, named)
    if mark in _NETCDF_MARKS:
        return arrays.LabelledTable(path, arrays.open_netcdf)
    if mark == _OLD_WORKBOOK_MARK or (mark.startswith(b"PK") and name.endswith(workbook.SUFFIXES)):
        return workbook.SheetTable(path, given, note)
    if given.sheet is not None:
        raise InputError(f"--sheet is for workbooks, and {path} is not one.")
    with opened(path) as file:
        start = file.read(1000)
    if start.startswith(b"\x93NUMPY"):
        return arrays.NpyTable(path)
    if re.match(rb'\s*\[\s*(\{\s*"|\[)', start):
        raise InputError(f"{path} is one JSON array. Save it as JSON Lines, with an object on each line.")
    is_large = (size * _COMPRESSION if is_compressed(path) else size) > PIECE_BYTES
    for pattern, chunks in arrow.FORMATS.items():
        if re.match(pattern, start):
            return arrow.StreamedTable(path, is_large, chunks)
    return DelimitedTable(path, size, is_large, given, note)


def _by_bytes(batches: Iterator[Batch], columns: Columns) -> Iterator[Batch]:
    """Cut batches to the size that suits the encoded rows, in which a column of categories can become hundreds."""
    step = rows_per_batch(columns.width)
    for batch in batches:
        for first in range(0, batch.length or 1, step):
            part = batch.take(np.arange(first, min(first + step, batch.length)))
            yield part._replace(n_empty=0 if first else batch.n_empty)


def _is_usable(batch: Batch, cells: Sequence[Any], drop_missing: bool) -> Flags:
    """Tell which rows are data. Unless missing values are dropped, they stay for the check that names the first."""
    is_usable = batch.marks <= Mark.LAST_USED
    return is_usable & ~np.any([pd.isna(column) for column in cells], axis=0) if drop_missing else is_usable


def _categorical(columns: Columns) -> list[str]:
    return [columns.labels[at] for at in columns.levels]


def _encoded(batch: Batch, columns: Columns, given: ReadOptions, note: Note = lambda _: None) -> Floats:
    cells = list(batch.columns)
    if "levels" not in given.as_is:
        for at, levels in columns.levels.items():
            cells[at] = _respelt(cells[at], columns.labels[at], levels, note)
    return encoded(cells, columns, [f"Column {name!r}" for name in columns.labels], batch.where)


def _samples(
    request: Request, columns: Columns, given: ReadOptions, path: str, size: int | None, piece: Piece
) -> Iterator[Sample]:
    """Read a piece as checked rows. This may run on a worker, which has to see the same file as the driver."""
    if size_of(path) != size:
        raise missing_input(path)
    for whole in _by_bytes(piece(), columns):
        batch = whole.take(np.flatnonzero(_is_usable(whole, whole.columns, given.drop_missing)))
        X = _encoded(batch, columns, given)
        others = list(zip(request.names, batch.columns, strict=True))[columns.count :]
        y, *weights = (numbers(cells, f"Column {name!r}", batch.where) for name, cells in others)
        weight = weights[0] if weights else np.ones(len(y))
        check_weights(weight, f"column {request.names[-1]!r}", batch.where)
        yield Sample(X, y, weight, int((whole.marks <= Mark.LAST_USED).sum()) - len(y) + whole.n_empty)


def _typed_levels(columns: Iterable[Any], name: str, merge: bool, note: Note) -> list[str]:
    """Find the levels of a column that comes in batches. The commonest spelling of each is its name."""
    counts = level_counts(columns, f"Column {name!r}")
    levels, alike = sorted(counts), defaultdict(list)
    for level in sorted(levels, key=counts.__getitem__, reverse=True):
        alike[_folded(level)].append(level)
    for level in filter(is_missing, levels):
        note(f"In column {name!r}, {level!r} is a category. If it means missing, empty those cells.")
    if merge and (merged := [" = ".join(map(repr, same)) for same in alike.values() if len(same) > 1]):
        start = f"In column {name!r}, some spellings differ only in letter case, spaces, a full stop or Unicode form"
        if len(alike) > 1:
            note(f"{start}, and are taken for the same level: {listing(merged, 5)}. --as-is levels keeps them apart.")
            return sorted(same[0] for same in alike.values())
        note(f"{start}. They are kept apart, because it has no others.")
    return levels


def _respelt(column: Any, name: str, levels: list[str], note: Note) -> Any:
    """Replace other spellings of the levels in a column, and say which were replaced by what."""
    if pd.api.types.infer_dtype(column) != "string":
        return column
    codes, values = pd.factorize(column)
    words = np.array([*values, None], object)  # A missing cell has the code -1.
    for at, word in enumerate(values):
        if spelling(word) not in levels:
            alike = [level for level in levels if _folded(level) == _folded(spelling(word))]
            if len(alike) == 1:
                note(f"In column {name!r}, the spelling {word!r} is taken for the level {alike[0]!r}.")
                words[at] = alike[0]
    return words[codes]


@lru_cache(maxsize=2000)  # Every batch asks for the same few levels.
def _folded(level: str) -> str:
    """Drop what does not tell two levels apart: case, spacing, invisible letters and a final full stop."""
    visible = "".join(letter for letter in unicodedata.normalize("NFKC", level) if unicodedata.category(letter) != "Cf")
    return re.sub(r"(?<=[^\W\d])\.$", "", " ".join(visible.casefold().split()))
