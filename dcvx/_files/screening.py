"""Telling a table's observations from the totals, notes and hidden rows among them.

A row is a total only if its label and the arithmetic agree. Neither is enough by itself: a firm may be called Total,
and in a price list many rows are the sums of others. The labelled rows cut a table into runs, and each is compared
with the sum and the mean of the runs beside it. So only the running sums at those rows have to be kept.

Whether a row is a total depends on the whole table, but a task sees only a piece. So a table is first read on trust,
with a glance at each batch. If anything is odd, one survey of the whole table settles every row, and it is read again.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from copy import deepcopy
from enum import IntEnum
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcvx._files.table import Batch, Mark, Piece, ReadOptions, Request, SurveyNeededError, Table
from dcvx._kernels.jit import Flags, Floats, Ints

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
_SUMS = (
    "total|totals|totale|totali|totales|totaux|totais|totaal|totalt|subtotal|subtotals|subtotale|subtotaal|sum|sums|"
    "summe|summa|suma|somme|somma|soma|gesamt|insgesamt|zusammen|gesamtsumme|zwischensumme|gesamtergebnis|i alt|"
    "yhteensä|kokku|kopā|iš viso|razem|ogółem|łącznie|celkem|součet|spolu|összesen|ukupno|skupaj|toplam|jumlah|tổng|"
    "итого|итог|всего|сумма|разом|всього|усього|общо|укупно|σύνολο|المجموع|الإجمالي|مجموع|סה.כ|कुल|รวม|overall"
)
_MEANS = (
    "average|averages|avg|mean|median|mittelwert|durchschnitt|moyenne|promedio|gemiddelde|medelvärde|genomsnitt|"
    "gennemsnit|gjennomsnitt|keskiarvo|średnia|průměr|átlag|ortalama|среднее|середнє|μέσος όρος|المتوسط|ממוצע|औसत"
)
_UNSPACED_SUMS, _UNSPACED_MEANS = "合计|合計|总计|總計|総計|小计|小計|总和|합계|총계|소계", "平均|평균"
_COMMON = (
    "all|alle|tous|ensemble|todos|tutti|world|ergebnis|result|m[eé]dia|mittel|ø|⌀|σ|∑|計|계|"
    r"min|max|minimum|maximum|count|anzahl|std|sd|stdev|st(d|andard)?\.? ?dev(iation)?|variance"
)
_GAP = r"[\s[:punct:]\xa0–：（）]"
_AT_AN_END = rf"^{_GAP}*(WORDS)($|{_GAP}|\d)|{_GAP}(WORDS){_GAP}*$"
_LONGEST_LABEL = 50  # A longer cell is prose.
_MOST_LABELLED = 100_000  # Where more rows than this have labels, these are ordinary values and no total is sought.
_LEVELS = 5  # Subtotals may stand within subtotals to this depth.
_SLACK = 0.005  # A printed sum often includes a little that the table leaves out, or was taken before rounding.
_MOST_ROUNDING = 0.05  # Within this share of itself, a figure may differ by half of its last digit.
_MOST_DECIMALS = 9


class Label(IntEnum):
    NONE = 0
    COMMON_WORD = 1  # Ordinary rows often have such a word too, as with "All" or "Max".
    MEAN = 2
    TOTAL = 3  # Such a row may have means too, as of rates.


_PATTERNS = {
    Label.COMMON_WORD: rf"^\s*({_COMMON})[.:\s]*$",
    Label.MEAN: f"{_AT_AN_END.replace('WORDS', _MEANS)}|{_UNSPACED_MEANS}",
    Label.TOTAL: f"{_AT_AN_END.replace('WORDS', _SUMS)}|{_UNSPACED_SUMS}",
}
_ANY_WORD = f"{_SUMS}|{_MEANS}|{_UNSPACED_SUMS}|{_UNSPACED_MEANS}|(?m){_PATTERNS[Label.COMMON_WORD]}"


def trusted(piece: Piece, seeks_totals: bool, is_first: bool, is_last: bool) -> Iterator[Batch]:
    """Take all rows of a piece for data, and raise SurveyNeededError if a glance shows that some may not be."""
    odd = SurveyNeededError("Some rows may be totals or notes, so the table has to be surveyed first.")
    sums, ends = np.zeros(1), list[list[float]]()
    for batch in piece():
        is_searched = seeks_totals and batch.amounts and batch.length
        if batch.marks.any() or (is_searched and _labels_in(batch)[0].any()):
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
        if self._ledgers:
            totals, labelled, unlabelled = self._ledgers[Mark.LAST_USED].totals()
            if Mark.DROPPED in self._ledgers:
                totals = np.union1d(totals, np.intersect1d(self._ledgers[Mark.DROPPED].totals()[0], labelled))
            self._settle(Mark.TOTAL, np.setdiff1d(totals, last_row))
            self._settle(Mark.LIKE_TOTAL, np.setdiff1d(labelled, np.r_[totals, last_row]))
            self._settle(Mark.LIKE_SUM, np.setdiff1d(unlabelled, last_row))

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
            parts: list[Any] = [np.column_stack(batch.amounts), rows, *_labels_in(batch)]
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
                    cells = [_labels_in(batch)[1][row], *(column[row].as_py() or "" for column in batch.labels)]
                    label = next(filter(None, map(str.strip, cells)), "")
                    yield f"{batch.where(row)} ({label[:40]!r})" if label else batch.where(row)
                start += batch.length


def _marks_of(batch: Batch, given: ReadOptions) -> np.ndarray:
    """Add to a batch's own marks those of the rows that the user dropped by their labels."""
    marks = batch.marks.copy()
    if dropped := [label.strip().lower() for label in given.drop_rows]:
        for column in batch.labels:
            cells = pc.utf8_lower(pc.utf8_trim_whitespace(column))
            marks[np.asarray(pc.is_in(cells, pa.array(dropped)))] = Mark.DROPPED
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


def _labels_in(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's `Label`, and the cell that has it."""
    labels, texts = np.zeros(batch.length, np.int8), np.full(batch.length, "", object)
    for column in batch.labels:
        # One search of a column's joined text is much quicker than one for each cell, and mostly finds nothing.
        joined = pc.binary_join(pa.ListArray.from_arrays([0, len(column)], column.fill_null("")), "\n")
        if not _matches(joined, _ANY_WORD)[0]:
            continue
        coded = column.fill_null("").dictionary_encode()
        cells, codes = coded.dictionary, coded.indices.to_numpy()
        found = np.max([label * _matches(cells, pattern) for label, pattern in _PATTERNS.items()], axis=0)
        found = np.where(np.asarray(pc.utf8_length(cells)) <= _LONGEST_LABEL, found, Label.NONE)[codes]
        rows = np.flatnonzero(found > labels)
        labels[rows], texts[rows] = found[rows], cells.take(codes[rows]).to_pylist()
    return labels, texts


def _matches(cells: pa.Array, pattern: str) -> Flags:
    return np.asarray(pc.match_substring_regex(cells, pattern, ignore_case=True))


class Ledger:
    """A ledger takes a table's rows in order, and keeps what is needed to find its totals.

    A tally describes some rows. It has the shape (4, columns): the sum, the number of filled cells, the number of
    those that are not zero, and the sum of squares.
    """

    def __init__(self) -> None:
        self._labelled: list[tuple[np.ndarray, ...]] = []
        self._n_labelled = 0
        self._whole: Floats = np.zeros((4, 1))  # This is the tally of the rows without labels so far.
        self._ends: list[tuple[int, Floats]] = []  # These are the first and the last of them.

    @np.errstate(all="ignore")  # Numbers near the largest float overflow, and then agree with nothing.
    def add(self, amounts: Floats, rows: Ints, labels: np.ndarray, texts: np.ndarray) -> None:
        labelled, plain = np.flatnonzero(labels), np.flatnonzero(labels == Label.NONE)
        self._n_labelled += len(labelled)
        if self._n_labelled > _MOST_LABELLED and self._labelled:
            return
        runs = np.split(amounts[plain], np.searchsorted(plain, labelled))
        running = self._whole + np.cumsum([_tally(run) for run in runs], axis=0)
        self._labelled.append((rows[labelled], labels[labelled], texts[labelled], amounts[labelled], running[:-1]))
        self._whole = running[-1]
        if len(plain):
            first, last = ((int(rows[at]), amounts[[at]]) for at in plain[[0, -1]])
            self._ends = [self._ends[0] if self._ends else first, last]

    @np.errstate(all="ignore")
    def totals(self) -> tuple[Ints, Ints, Ints]:
        """Give the rows that are totals, those that only have the label, and any end row that only has the sum."""
        rows, labels, texts, amounts, before = map(np.concatenate, zip(*self._labelled, strict=True))
        if self._n_labelled > _MOST_LABELLED:
            return rows[:0], rows[labels >= Label.MEAN], rows[:0]
        agrees, is_copy = _agreeing(amounts, labels, before, self._whole)
        # The subtotal of a group of one row is a copy of it, which proves nothing unless the table has other totals.
        agrees |= is_copy & (labels >= Label.MEAN) & agrees.any()
        # Where "Average" is only a grade, a few of its many rows agree by chance. So most rows of a label have to.
        _, text_of_row, n_rows = np.unique(texts, return_inverse=True, return_counts=True)
        share = (np.bincount(text_of_row, agrees) / n_rows)[text_of_row]
        is_total = agrees & (share >= np.where(labels == Label.TOTAL, 0.5, 0.75))

        # A weaker label is worth a note only if it is rare, and a common word only above or below all other rows.
        is_outside = ~before.any(axis=(1, 2)) | (before == self._whole).all(axis=(1, 2))
        is_rare = n_rows[text_of_row] <= max(1, self._whole[1].max() / 20)
        is_doubtful = (labels == Label.TOTAL) | (is_rare & (is_outside | (labels == Label.MEAN)))
        used = self._whole + _tally(amounts[~is_total])
        unlabelled = [row for row, own in self._ends if _is_sum(own[0], used - _tally(own))]
        return rows[is_total], rows[is_doubtful & ~is_total], np.unique(np.array(unlabelled, int))


def _agreeing(amounts: Floats, labels: np.ndarray, before: Floats, whole: Floats) -> tuple[Flags, Flags]:
    """Tell which labelled rows sum or average a run beside them, and which are a copy of a run of one row.

    `before` has the tally of the unlabelled rows above each, and `whole` that of all unlabelled rows.
    """
    agrees, is_copy, nowhere = (np.zeros(len(amounts), bool) for _ in range(3))

    def compare(is_end: Flags, is_counted: Flags, least: Label = Label.COMMON_WORD) -> None:
        """End the runs at the rows `is_end`, and take in those `is_counted`. Weaker labels than `least` fail."""
        own = _tally(amounts[:, None]) * is_counted[:, None, None]
        through = before + np.cumsum(own, axis=0)
        bottom = whole + own.sum(axis=0)
        at_ends = np.concatenate([[np.zeros_like(bottom)], through[is_end], [bottom]])
        above = through - own - at_ends[np.cumsum(is_end) - is_end]
        below = at_ends[np.cumsum(is_end) + 1] - through
        for run in (above, below, above + below):
            agrees[_summarises(amounts, labels != Label.MEAN, run) & (labels >= least)] = True
            is_same = np.isclose(amounts, run[:, 0]) | np.isnan(amounts)
            is_copy[is_same.all(axis=1) & (run[:, 1].max(axis=1) == 1)] = True

    # A subtotal that is found no longer ends a run, which lets the level above it be found next.
    for _ in range(_LEVELS):
        compare(is_end=~agrees & ~is_copy, is_counted=nowhere)
    compare(is_end=nowhere, is_counted=nowhere)
    # The labelled rows that are left may be ordinary ones, which the real totals then take in.
    is_ordinary = ~agrees & ~is_copy
    compare(is_end=~is_ordinary, is_counted=is_ordinary, least=Label.TOTAL)
    compare(is_end=nowhere, is_counted=is_ordinary, least=Label.TOTAL)
    return agrees, is_copy


def _summarises(amounts: Floats, may_be_sum: Flags, runs: Floats) -> Flags:
    """Tell for each row whether it has the sum or the mean of its run in enough columns.

    A match is evidence only if it could have failed, which it cannot in a column of zeros or for the mean of a
    constant. Some columns may fail, since one of ratios or of years has neither a sum nor a mean.
    """
    sums, n_filled, n_nonzero, squares = np.moveaxis(runs, -2, 0)
    rounding, mean = _rounding(amounts), sums / n_filled
    is_sum = may_be_sum[:, None] & (np.abs(amounts - sums) <= np.maximum(rounding, _SLACK * np.abs(amounts)))
    is_mean = np.abs(amounts - mean) <= rounding
    is_spread = squares / n_filled - mean**2 > (4 * rounding) ** 2
    n_telling = ((is_sum | (is_mean & is_spread)) & (amounts != 0) & (n_nonzero >= 2)).sum(axis=-1)
    n_failing = (np.isfinite(amounts) & (n_filled > 0) & ~is_sum & ~is_mean).sum(axis=-1)
    return np.where(n_failing > 0, n_telling >= np.maximum(n_failing, 2), n_telling > 0)


def _is_sum(amounts: Floats, run: Floats) -> bool:
    """Tell whether a row equals the sum of a run to its last digit, in at least half of its columns."""
    sums, _, n_nonzero, _ = run
    n_equal = ((np.abs(amounts - sums) <= _rounding(amounts)) & (amounts != 0) & (n_nonzero >= 2)).sum()
    return bool(n_equal > 0 and 2 * n_equal >= np.count_nonzero(np.nan_to_num(amounts)))


def _tally(amounts: Floats) -> Floats:
    """Make a tally of the rows, which are along the last axis but one."""
    is_filled = np.isfinite(amounts)
    values = np.where(is_filled, amounts, 0)
    return np.stack([part.sum(axis=-2) for part in (values, is_filled, values != 0, values**2)], axis=-2)


def _rounding(values: Floats) -> Floats:
    """Say how far rounding may have moved each value, which is half of its last digit: 0.005 for 3.25."""
    digit = np.full(values.shape, 0.1**_MOST_DECIMALS)
    for decimals in reversed(range(_MOST_DECIMALS)):
        digit[values.round(decimals) == values] = 0.1**decimals
    return np.clip(0.501 * digit, 1e-12 * np.abs(values), _MOST_ROUNDING * np.abs(values))
