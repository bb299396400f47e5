"""Telling a table's observations from the totals, notes and hidden rows among them.

Whether a row is a total depends on the whole table, but a task sees only a piece. So a table is first read on trust,
with a glance at each batch. If anything is odd, one survey of the whole table settles every row, and it is read again.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from copy import deepcopy
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcvx._files.table import Batch, Mark, Piece, ReadOptions, Request, SurveyNeededError, Table
from dcvx._files.totals import Ledger, labels_in
from dcvx._kernels.jit import Ints

_EXAMPLES = 3  # A note names this many rows.
# In a piece, a row at an end of the table may be the sum of all the others if it has this share of the piece's sum.
# The share is well below 1 because terms of both signs cancel, so that a piece can have more than the whole.
_LEAST_SHARE = 0.1
_NOTES = {
    Mark.TOTAL: (
        "Left out {count} row(s) of totals or averages of other rows: {places}. --as-is totals keeps them. "
        "Subtotals without such a label may remain, and --drop-rows LABEL leaves those out."
    ),
    Mark.HIDDEN: "Left out {count} hidden or filtered row(s): {places}. --as-is hidden keeps them.",
    Mark.COMMENTED: "Left out {count} row(s) that are commented out: {places}. --as-is comments keeps them.",
    Mark.DROPPED: "Left out {count} row(s) on request: {places}.",
    Mark.NOTE: "Skipped {count} line(s) of notes: {places}.",
    Mark.COMMENT: "Skipped {count} comment line(s): {places}.",
    Mark.HEADER: "Skipped {count} line(s) that repeat the header: {places}.",
    Mark.LIKE_TOTAL: (
        "{count} row(s) have the label of a total or an average, but the other rows do not bear that out, so they are "
        "used as data: {places}. --drop-rows LABEL leaves them out."
    ),
    Mark.LIKE_SUM: (
        "One row equals the sum of all the others, but has no label of a total, so it is used as data: {places}. "
        "If it is a total, --drop-rows-at {position} leaves it out."
    ),
    Mark.LIKE_COMMENT: (
        "{count} row(s) start with # and are used as data: {places}. If they are comments, give --comment '#'."
    ),
}


def trusted(piece: Piece, seeks_totals: bool, is_first: bool, is_last: bool) -> Iterator[Batch]:
    """Take all rows of a piece for data, and raise SurveyNeededError if a glance shows that some may not be."""
    odd = SurveyNeededError("Some rows may be totals or notes, so the table has to be surveyed first.")
    sums, ends = np.zeros(1), list[list[float]]()
    for batch in piece():
        is_searched = seeks_totals and batch.amounts and batch.length
        if batch.marks.any() or (is_searched and labels_in(batch)[0].any()):
            raise odd
        if is_searched:
            with np.errstate(all="ignore"):
                sums = sums + [np.nansum(column) for column in batch.amounts]
            first, last = ([column[at] for column in batch.amounts] for at in (0, -1))
            ends = [ends[0] if ends else first, last]
        batch.check(np.ones(batch.length, bool))
        yield batch
    for row, is_end_of_table in zip(np.nan_to_num(ends), (is_first, is_last), strict=False):
        n_large = (np.abs(row) > _LEAST_SHARE * np.abs(sums)).sum()
        if is_end_of_table and n_large and 2 * n_large >= np.count_nonzero(row):
            raise odd


class Survey:
    """One pass over a whole table, which settles what each of its rows is. Rows are numbered from 0 through it."""

    def __init__(self, table: Table, given: ReadOptions, cut: bool) -> None:
        self._path, self._pieces, self._given, self._cut = table.path, table.pieces(Request([], cut=cut)), given, cut
        self.counts, self._examples = Counter[int](), defaultdict[int, list[int]](list)
        self._starts = [0]  # These are the first row of each piece, and then the number of rows.
        self._end, self._last_used = 0, -1  # From the end on, there are only notes and empty rows.
        self._skipped = np.zeros(0, int)  # These lines are no rows, and do not count for --drop-rows-at.
        self._settled = dict[Mark, Ints]()  # These are the marks that no batch can give by itself.
        self._ledgers: dict[Mark, Ledger] = {}  # Each takes the rows up to its mark.
        for piece in self._pieces:
            self._starts.append(self._starts[-1])
            for batch in piece():
                self._add(batch, self._starts[-1] + np.arange(batch.length))
                self._starts[-1] += batch.length
        last_row = np.array([self._last_used] if -1 in given.drop_rows_at else [], int)
        self._settle(Mark.DROPPED, last_row)
        if found := [ledger.totals() for ledger in self._ledgers.values()]:
            totals = np.union1d(found[0].found, np.intersect1d(found[-1].found, found[0].labelled_only))
            self._settle(Mark.TOTAL, np.setdiff1d(totals, last_row))
            self._settle(Mark.LIKE_TOTAL, np.setdiff1d(found[0].labelled_only, np.r_[totals, last_row]))
            self._settle(Mark.LIKE_SUM, np.setdiff1d(found[0].unlabelled, last_row))

    def _add(self, batch: Batch, rows: Ints) -> None:
        marks = _marks_of(batch, self._given)
        self._skipped = np.append(self._skipped, rows[marks > Mark.LAST_ROW])
        is_named = np.isin(self._positions(rows), self._given.drop_rows_at) & (marks <= Mark.LAST_ROW)
        self._settle(Mark.DROPPED, rows[is_named])
        for mark in np.unique(marks[(marks > Mark.DATA) & ~is_named]).tolist():
            self._count(mark, rows[(marks == mark) & ~is_named])
        marks[is_named] = Mark.DROPPED
        self._end = int(rows[marks <= Mark.LAST_PLACED].max(initial=self._end - 1)) + 1
        self._last_used = int(rows[marks <= Mark.LAST_USED].max(initial=self._last_used))
        if batch.amounts and "totals" not in self._given.as_is:
            used = self._ledgers.setdefault(Mark.LAST_USED, Ledger())
            # A spreadsheet's sum may or may not take in the rows that are hidden or dropped, so both are tried.
            if Mark.DROPPED not in self._ledgers and ((marks > Mark.LAST_USED) & (marks <= Mark.DROPPED)).any():
                self._ledgers[Mark.DROPPED] = deepcopy(used)
            parts: list[Any] = [np.column_stack(batch.amounts), rows, *labels_in(batch)]
            for last, ledger in self._ledgers.items():
                ledger.add(*(part[marks <= last] for part in parts))

    def pieces(self, table: Table, request: Request) -> list[Piece]:
        """Give readers of the surveyed table whose rows have their final marks. They skip lines that are no rows."""
        pieces = zip(table.pieces(request._replace(cut=self._cut)), self._starts, strict=False)
        return [partial(_as_surveyed, piece, self._given, start, self._settled, self._end) for piece, start in pieces]

    def notes(self, unsaid: Collection[Mark]) -> Iterator[str]:
        """Tell of the rows with each mark but the `unsaid`."""
        path = self._path
        if (self._given.drop_rows or self._given.drop_rows_at) and not self.counts[Mark.DROPPED]:
            yield f"No row of {path} has a label or a position that --drop-rows or --drop-rows-at names."
        for mark, message in _NOTES.items():
            if (count := self.counts[mark]) and mark not in unsaid:
                rows = sorted(self._examples[mark])
                places = ", ".join(self._described(rows)).replace(f" of {path}", "")
                places += f" and more of {path}" if count > _EXAMPLES else f" of {path}"
                position = "last" if rows[0] == self._last_used else self._positions(rows[0])
                yield message.format(count=f"{count:,}", places=places, position=position)

    def _positions(self, rows: Any) -> Any:
        """Count rows from 1, as --drop-rows-at does."""
        return rows + 1 - np.searchsorted(self._skipped, rows)

    def _settle(self, mark: Mark, rows: Ints) -> None:
        self._settled[mark] = np.append(self._settled.get(mark, rows[:0]), rows)
        self._count(mark, rows)

    def _count(self, mark: int, rows: Ints) -> None:
        self.counts[mark] += len(rows)
        self._examples[mark] = [*self._examples[mark], *rows[:_EXAMPLES]][:_EXAMPLES]

    def _described(self, rows: list[int]) -> Iterator[str]:
        """Give each row's place and label, for which its piece is read again."""
        for piece, (start, stop) in zip(self._pieces, pairwise(self._starts), strict=True):
            wanted, batches = [row for row in rows if start <= row < stop], piece()
            while wanted:
                batch = next(batches)
                while wanted and wanted[0] < start + batch.length:
                    row = wanted.pop(0) - start
                    cells = [labels_in(batch)[1][row], *(column[row].as_py() or "" for column in batch.labels)]
                    label = next(filter(None, map(str.strip, cells)), "")
                    yield f"{batch.where(row)} ({label[:40]!r})" if label else batch.where(row)
                start += batch.length


def _marks_of(batch: Batch, given: ReadOptions) -> np.ndarray:
    """Add to a batch's own marks those of the rows that the user dropped by their labels."""
    marks = batch.marks.copy()
    dropped = pa.array([label.strip().lower() for label in given.drop_rows], pa.string())
    for column in batch.labels if given.drop_rows else ():
        marks[np.asarray(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(column)), dropped))] = Mark.DROPPED
    return marks


def _as_surveyed(piece: Piece, given: ReadOptions, start: int, settled: dict[Mark, Ints], end: int) -> Iterator[Batch]:
    for batch in piece():
        rows = start + np.arange(batch.length)
        start += batch.length
        marks = _marks_of(batch, given)
        for mark, marked in settled.items():
            marks[np.isin(rows, marked)] = mark
        batch.check(marks <= Mark.LAST_USED)
        placed = np.flatnonzero((marks <= Mark.LAST_ROW) & (rows < end))
        n_empty = int(np.isin(marks, (Mark.EMPTY, Mark.EMPTY_CELL)).sum())
        yield batch._replace(marks=marks).take(placed)._replace(n_empty=n_empty)
