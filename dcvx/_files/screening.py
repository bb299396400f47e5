"""One look at a whole table, which settles what each of its rows is and tells the user.

A table's rows, told apart from the totals, notes and hidden rows among them.

Whether a row is a total depends on the whole table, but a task sees only a piece. So a table is first read on trust,
with a glance at each batch. If anything is odd, one survey of the whole table settles every row, and it is read again.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcvx._files.table import (
    LAST_PLACED,
    LAST_ROW,
    LAST_USED,
    NOTES,
    Batch,
    Mark,
    Note,
    Piece,
    ReadOptions,
    SurveyNeededError,
    Table,
)
from dcvx._files.totals import Ledger, is_central, labels_in, may_have_totals
from dcvx._io.cells import RowLabel
from dcvx._kernels.jit import Flags, Ints

_EXAMPLES = 3


class Survey(NamedTuple):
    """Rows are numbered through the whole table."""

    cut: bool  # whether the table can be read in pieces
    starts: list[int]  # the first row of each piece, and the number of rows
    totals: Ints
    end: int  # from this row on, there are only notes and empty rows


def survey_of(table: Table, given: ReadOptions, note: Note) -> Survey:
    try:
        return _survey(table, True, given, note)
    except SurveyNeededError:  # a cut fell inside a quoted cell
        return _survey(table, False, given, note)


def marks_of(batch: Batch, given: ReadOptions) -> np.ndarray:
    marks = np.zeros(batch.length, np.int8) if batch.marks is None else batch.marks.copy()
    dropped = pa.array([label.strip().lower() for label in given.drop_rows], pa.string())
    for column in batch.labels if given.drop_rows else ():
        marks[np.asarray(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(column)), dropped))] = Mark.DROPPED
    return marks


def _survey(table: Table, cut: bool, given: ReadOptions, note: Note) -> Survey:
    pieces, starts, end = table.pieces([], cut), [0], 0
    counts, examples = Counter[int](), defaultdict[int, list[int]](list)
    is_sought = "totals" not in given.as_is and bool(table.clues.amounts)
    has_clue = ends_in_mean = False
    for piece in pieces:
        starts.append(starts[-1])
        for batch in piece():
            marks, first = marks_of(batch, given), starts[-1]
            starts[-1] += batch.length
            has_clue = has_clue or (is_sought and may_have_totals(batch, not first))
            if len(placed := np.flatnonzero(marks <= LAST_PLACED)):
                end, ends_in_mean = first + int(placed[-1]) + 1, is_central(batch, placed[-1])
            for mark in np.unique(marks[marks > Mark.DATA]).tolist():
                rows = first + np.flatnonzero(marks == mark)
                counts[mark] += len(rows)
                examples[mark] = [*examples[mark], *rows[:_EXAMPLES]][:_EXAMPLES]
    has_unused = any(counts[mark] for mark in (Mark.HIDDEN, Mark.COMMENTED, Mark.DROPPED))
    totals = doubtful = np.zeros(0, int)
    if is_sought and (has_clue or ends_in_mean or has_unused):
        totals, doubtful = _totals(pieces, len(table.clues.amounts), given, LAST_USED)
        if has_unused:  # a spreadsheet's sum may or may not take in the rows that are hidden
            totals = np.union1d(totals, _totals(pieces, len(table.clues.amounts), given, Mark.DROPPED)[0])
    for mark, rows in ((Mark.TOTAL, totals), (Mark.LIKE_TOTAL, np.setdiff1d(doubtful, totals))):
        counts[mark], examples[mark] = len(rows), rows[:_EXAMPLES].tolist()
    if given.drop_rows and not counts[Mark.DROPPED]:
        note(f"No row of {table.path} has a label that --drop-rows names.")
    for mark, message in NOTES.items():
        if counts[mark]:
            places = ", ".join(_described(pieces, starts, examples[mark])).replace(f" of {table.path}", "")
            more = " and more" * (counts[mark] > _EXAMPLES)
            note(message.format(count=f"{counts[mark]:,}", places=f"{places}{more} of {table.path}"))
    return Survey(cut, starts, totals, end)


def _totals(pieces: list[Piece], n_amounts: int, given: ReadOptions, last: Mark) -> tuple[Ints, Ints]:
    """Among the rows with marks up to `last`."""
    ledger, first = Ledger(n_amounts), 0
    for batch in (batch for piece in pieces for batch in piece()):
        rows = np.flatnonzero(marks_of(batch, given) <= last)
        ledger.add(np.column_stack(batch.amounts)[rows], first + rows, labels_in(batch.labels, batch.length)[rows])
        first += batch.length
    return ledger.closed()


def _described(pieces: list[Piece], starts: list[int], rows: list[int]) -> Iterator[str]:
    """Each row's place and label, for which its piece is read again."""
    for piece, start, stop in zip(pieces, starts, starts[1:], strict=False):
        wanted = [row for row in rows if start <= row < stop]
        for batch in piece() if wanted else ():
            while wanted and (row := wanted[0] - start) < batch.length:
                label = next(filter(None, ((column[row].as_py() or "").strip() for column in batch.labels)), "")
                yield batch.where(row) + (f" ({label[:40]!r})" if label else "")
                del wanted[0]
            if not wanted:
                break
            start += batch.length


_ODD = "Some rows may be totals or notes, so the table has to be surveyed first."


class Screened(NamedTuple):
    """Rows that have a place among the predictions."""

    columns: Sequence[Any]
    where: RowLabel
    copies: Sequence[Any]
    is_data: Flags
    n_empty: int = 0  # rows of empty cells, with those below the table

    def take(self, rows: Ints | slice) -> "Screened":
        places = range(len(self.is_data))[rows] if isinstance(rows, slice) else rows
        columns = [column[rows] for column in self.columns]
        copies = [column[rows] if isinstance(rows, slice) else column.take(rows) for column in self.copies]
        return Screened(columns, lambda row: self.where(int(places[row])), copies, self.is_data[rows])


ScreenedPiece = Callable[[], Iterator[Screened]]


def screened(pieces: list[Piece], given: ReadOptions, survey: Survey | None) -> list[ScreenedPiece]:
    """Without a survey, a piece raises SurveyNeededError if a glance shows that it needs one."""
    if survey is None:
        return [partial(_on_trust, piece, given, at == 0, at == len(pieces) - 1) for at, piece in enumerate(pieces)]
    totals = np.split(survey.totals, np.searchsorted(survey.totals, survey.starts[1:-1]))
    parts = zip(pieces, survey.starts, totals, strict=False)
    return [partial(_as_surveyed, piece, given, start, own, survey.end) for piece, start, own in parts]


def _on_trust(piece: Piece, given: ReadOptions, is_first: bool, is_last: bool) -> Iterator[Screened]:
    glance, last = "totals" not in given.as_is, None
    for batch in piece():
        is_marked = (batch.marks is not None and batch.marks.any()) or (given.drop_rows and batch.labels)
        if is_marked or (glance and may_have_totals(batch, is_first and last is None)):
            raise SurveyNeededError(_ODD)
        is_data, last = np.ones(batch.length, bool), batch
        if batch.check:
            batch.check(is_data)
        yield Screened(batch.columns, batch.where, batch.copies, is_data)
    if glance and is_last and last and is_central(last, -1):
        raise SurveyNeededError(_ODD)


def _as_surveyed(piece: Piece, given: ReadOptions, start: int, totals: Ints, end: int) -> Iterator[Screened]:
    for batch in piece():
        rows, marks = np.arange(start, start := start + batch.length), marks_of(batch, given)
        is_data = (marks <= LAST_USED) & ~np.isin(rows, totals)
        if batch.check:
            batch.check(is_data)
        placed = np.flatnonzero((marks <= LAST_ROW) & (rows < end))
        n_empty = int(((marks == Mark.EMPTY) | (marks == Mark.EMPTY_CELL)).sum())
        whole = Screened(batch.columns, batch.where, batch.copies, is_data)
        yield (whole if len(placed) == batch.length else whole.take(placed))._replace(n_empty=n_empty)
