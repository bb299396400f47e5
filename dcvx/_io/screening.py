"""A table's rows, told apart from the totals, notes and hidden rows among them.

Whether a row is a total depends on the whole table, but a task sees only a piece. So a table is first read on trust,
with a glance at each batch. If anything is odd, one survey of the whole table settles every row, and it is read again.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcvx._io.marks import LAST_ROW, LAST_USED, Mark
from dcvx._io.numeric import RowLabel
from dcvx._io.read_options import ReadOptions
from dcvx._io.survey import Survey, marks_of
from dcvx._io.table import Piece, SurveyNeededError
from dcvx._io.totals.glance import is_central, may_have_totals
from dcvx._kernels.jit import Flags, Ints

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
