"""The words with which people label a row of totals. They are only a clue, since a firm may be called Total.

How unlikely it is that a row equals the sum or the mean of some others by chance.

Which rows are the sums or means of the rows above them, below them, or all round them.

The search for totals in a table of any length, in memory that does not grow with it.

A quick look at a batch of rows, which spares a clean table the search for totals.

Subtotals of short runs show in a table's first rows. A sum of a longer run is far larger than the rows round it.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcvx._files.table import Batch
from dcvx._kernels.jit import Flags, Floats, Ints


class Label(IntEnum):
    NONE = 0
    COMMON_WORD = 1  # such as "All" or "Max", which ordinary rows often have too
    TOTAL = 2


_SPACED = (
    "total|totals|totale|totali|totales|totaux|totais|totaal|totalt|subtotal|subtotals|subtotale|subtotaal|sum|sums|"
    "summe|summa|suma|somme|somma|soma|gesamt|insgesamt|zusammen|gesamtsumme|zwischensumme|gesamtergebnis|i alt|"
    "yhteensä|kokku|kopā|iš viso|razem|ogółem|łącznie|celkem|součet|spolu|összesen|ukupno|skupaj|toplam|jumlah|tổng|"
    "итого|итог|всего|сумма|разом|всього|усього|общо|укупно|σύνολο|المجموع|الإجمالي|مجموع|סה.כ|कुल|รวม|overall|"
    "average|averages|avg|mean|median|mittelwert|durchschnitt|moyenne|promedio|gemiddelde|medelvärde|genomsnitt|"
    "gennemsnit|gjennomsnitt|keskiarvo|średnia|průměr|átlag|ortalama|среднее|середнє|μέσος όρος|المتوسط|ממוצע|औसत"
)
_UNSPACED = "合计|合計|总计|總計|総計|小计|小計|总和|平均|합계|총계|소계|평균"
_COMMON = (
    "all|alle|tous|ensemble|todos|tutti|world|ergebnis|result|m[eé]dia|mittel|ø|⌀|σ|∑|計|계|"
    r"min|max|minimum|maximum|count|n|anzahl|std|sd|stdev|st(d|andard)?\.? ?dev(iation)?|var|variance|(25|50|75)%"
)
_GAP = r"[\s[:punct:]\xa0–：（）]"
_LONGEST = 50  # label; a longer cell is prose
_TOTAL = rf"^{_GAP}*({_SPACED})($|{_GAP}|\d)|{_GAP}({_SPACED}){_GAP}*$|{_UNSPACED}"


def labels_in(columns: Sequence[pa.Array], length: int) -> np.ndarray:
    """Each row's `Label`."""
    labels = np.zeros(length, np.int8)
    for column in columns:
        coded = column.fill_null("").dictionary_encode()
        is_total = _are_totals(coded.dictionary) if _has_word(coded.dictionary) else False
        kinds = np.where(is_total, Label.TOTAL, _matches(coded.dictionary, rf"^\s*({_COMMON})[.:\s]*$"))
        labels = np.maximum(labels, kinds[coded.indices.to_numpy()])
    return labels


def has_total_label(column: pa.Array) -> bool:
    return _has_word(column) and bool(_are_totals(column.unique().drop_null()).any())


def _are_totals(cells: pa.Array) -> np.ndarray:
    return _matches(cells, _TOTAL) & (np.asarray(pc.utf8_length(cells)) <= _LONGEST)


def _has_word(column: pa.Array) -> bool:
    """One search of all its text is much quicker than one for each cell."""
    whole = pc.binary_join(pa.ListArray.from_arrays([0, len(column)], column.fill_null("")), "")
    return bool(_matches(whole, f"{_SPACED}|{_UNSPACED}")[0])


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern, ignore_case=True))


_MOST_DECIMALS = 9
_MISMATCH = np.log(4)  # the price of a column that agrees with neither, as a column of ratios may not
_LABELLED_SLACK = 0.005  # printed totals often include a little that the table leaves out


class Tally(NamedTuple):
    """Of runs of rows, with a column for each column of numbers."""

    sums: Floats
    filled: Floats  # how many cells have a number
    nonzero: Floats
    squares: Floats

    @classmethod
    def of(cls, amounts: Floats) -> "Tally":
        sums = np.where(is_filled := np.isfinite(amounts), amounts, 0)
        return cls(sums, is_filled.astype(float), (sums != 0).astype(float), np.clip(sums, -1e100, 1e100) ** 2)

    def take(self, chosen: Ints | Flags) -> "Tally":
        return Tally(*(part[chosen] for part in self))

    def minus(self, other: "Tally") -> "Tally":
        return Tally(*(ours - theirs for ours, theirs in zip(self, other, strict=True)))

    def only(self, is_counted: Flags) -> "Tally":
        return Tally(*(part * is_counted[:, None] for part in self))

    def running(self) -> "Tally":
        """Entry i is of all before i."""
        return Tally(*(np.vstack([np.zeros(part.shape[1]), part.cumsum(axis=0)]) for part in self))


class Agreement(NamedTuple):
    """Of each row with its run."""

    evidence: Floats  # minus the logarithm of the chance; -inf if too few columns agree
    if_labelled: Floats  # then fewer columns need agree, and a match to the last digit counts for more
    is_copy: Flags  # of a run of one row
    length: Floats  # of the run


class Judge:
    """A column's chance is the width of the match against the column's spread, or the value's frequency in it."""

    def __init__(self, tally: Tally, is_row: Flags, is_labelled: Flags) -> None:
        self._values, self._is_filled, self._is_labelled = tally.sums, tally.filled > 0, is_labelled
        self._digit = _last_digit(tally.sums)
        self._spread, self._frequency = np.zeros((2, *tally.sums.shape))
        self._column_digit = np.ones(tally.sums.shape[1])
        for at, values in enumerate(tally.sums.T):
            if (is_shown := is_row & self._is_filled[:, at]).any():
                distance = np.abs(values - np.median(values[is_shown]))
                self._spread[:, at] = np.maximum(distance, 2 * np.median(distance[is_shown]))
                self._column_digit[at] = np.median(self._digit[is_shown, at])
                _, which, counts = np.unique(values[is_shown], return_inverse=True, return_counts=True)
                self._frequency[is_shown, at] = (counts[which] - 1) / is_shown.sum()
        for beside in (np.roll(tally.sums, 1, axis=0), np.roll(tally.sums, -1, axis=0)):
            # In a series that doubles, every row is the sum of those before it.
            self._frequency[np.abs(tally.sums - 2 * beside) <= 2 * self._digit] = 1
        self._digit = np.maximum(self._digit, 1e-13 * np.abs(tally.sums).sum(axis=0))

    def sum_tolerance(self, rows: Ints, filled: Floats) -> Floats:
        """Each term may have been rounded after the sum was taken."""
        return self._digit[rows] / 2 + self._column_digit * np.sqrt(filled) + self._slack(rows)

    def agreement(self, rows: Ints, run: Tally, may_be_mean: bool) -> Agreement:
        values, digit, is_filled = self._values[rows], self._digit[rows], self._is_filled[rows] & (run.filled > 0)
        count = np.maximum(run.filled, 1)
        mean = run.sums / count
        sum_error, mean_error = np.abs(values - run.sums), np.abs(values - mean)
        is_sum = is_filled & (sum_error <= self.sum_tolerance(rows, count))
        agrees = is_sum | (is_filled & (mean_error <= digit / 2 + self._column_digit / count))
        error = np.where(is_sum, sum_error, mean_error)
        # In smooth data, every row is near the mean of its neighbours.
        spread = np.where(is_sum, self._spread[rows], 2 * np.sqrt(np.maximum(run.squares / count - mean**2, 0)))
        chance = np.maximum(np.maximum(digit, 2 * error) / np.maximum(spread, digit), self._frequency[rows])
        tells = agrees & (values != 0) & (run.nonzero >= 2)
        n_filled, n_agreeing, n_sums = is_filled.sum(axis=1), agrees.sum(axis=1), is_sum.sum(axis=1)
        evidence = -(np.log(np.minimum(chance, 1)) * tells).sum(axis=1) - _MISMATCH * (n_filled - n_agreeing)

        length, least = run.filled.max(axis=1), np.maximum(np.minimum(n_filled, 2), np.maximum(n_filled / 2, 1))
        # The centre of a designed experiment is the mean of the rest in all but the response.
        in_all = (n_agreeing == n_filled) & ((n_sums >= least) | (may_be_mean & (length >= 4) & (n_filled >= 2)))
        is_enough = in_all | ((n_sums >= least) & (length >= 5))
        is_exact = (n_filled > 0) & ((error <= 0.51 * digit) | ~is_filled).all(axis=1)
        return Agreement(
            np.where(is_enough, evidence, -np.inf),
            np.where(n_agreeing >= least, evidence + is_exact * np.where(n_sums == n_filled, 5, 2), -np.inf),
            is_exact & (length == 1),
            length,
        )

    def _slack(self, rows: Ints) -> Floats:
        return _LABELLED_SLACK * np.abs(self._values[rows]) * self._is_labelled[rows, None]


def _last_digit(values: Floats) -> Floats:
    """0.01 for 3.25, and 1 for any whole number."""
    digit = np.full(values.shape, 0.1**_MOST_DECIMALS)
    for decimals in reversed(range(_MOST_DECIMALS)):
        digit[values.round(decimals) == values] = 0.1**decimals
    return digit


_LEVELS = 5  # of subtotals within subtotals
_EDGE = 3  # rows at either end of a table, where a mean may stand without a label
_KEY_COLUMNS = 3
# The evidence needed, as minus the logarithm of a chance: with a label, without one, and to mention a row at all.
_LABELLED, _UNLABELLED, _DOUBTFUL = 7.0, 14.0, 7.0


class Entries(NamedTuple):
    """A table's rows in order, of which runs may have been added up to save memory."""

    tally: Tally
    rows: Ints  # each one's number in the table, or -1 for a run
    labels: np.ndarray
    is_total: Flags

    @classmethod
    def of(cls, amounts: Floats, rows: Ints, labels: np.ndarray) -> "Entries":
        return cls(Tally.of(amounts), rows, labels, np.zeros(len(rows), bool))


class _Run(NamedTuple):
    evidence: float
    total: int
    first: int
    last: int


@np.errstate(all="ignore")  # numbers near the largest float overflow, and then agree with nothing
def search(entries: Entries) -> tuple[Flags, Flags]:
    """The totals, and the other entries that look like one."""
    is_row, is_labelled, is_total = entries.rows >= 0, entries.labels > Label.NONE, entries.is_total.copy()
    judge, is_doubtful = Judge(entries.tally, is_row, is_labelled), entries.labels == Label.TOTAL
    for _ in range(_LEVELS):
        # Labelled rows are first left out of the sums. If that finds nothing, one of them may be an ordinary row.
        for is_counted in [~is_total & ~is_labelled] * bool((is_labelled & ~is_total).any()) + [~is_total]:
            best = _against_blocks(judge, entries, is_counted, is_total | is_labelled)
            is_new = (best.evidence > _UNLABELLED) | _borne_out(entries.labels, is_total, best)
            is_doubtful |= (best.evidence > _DOUBTFUL + np.log(np.maximum(best.length, 1))) & ~is_labelled
            if not (is_new & is_row & ~is_total).any():
                is_new = _subtotals(judge, entries, np.flatnonzero(~is_total), is_counted)
            if (is_new := is_new & is_row & ~is_total).any():
                break
        else:
            break
        is_total |= is_new
    for order in (slice(None), slice(None, None, -1)):  # statistics, such as Max, that go on from a total at an edge
        block = np.flatnonzero(np.logical_and.accumulate((is_labelled | is_total)[order]))
        is_doubtful[order][block] |= 2 * is_labelled[order][block].sum() >= is_labelled.sum()
        is_total[order][block] = np.logical_or.accumulate(is_total[order][block][::-1])[::-1]
    return is_total, is_doubtful & is_row & ~is_total


def _borne_out(labels: np.ndarray, is_total: Flags, best: Agreement) -> Flags:
    """Labelled rows, if most of them agree. Where "Average" is just a grade, a few of its many rows do by chance."""
    is_likely = (labels > Label.NONE) & (is_total | (best.if_labelled > _LABELLED))
    is_trusted = np.zeros(len(labels), bool)
    for label in (Label.COMMON_WORD, Label.TOTAL):
        if (is_likely & (is_such := labels == label)).sum() >= max(is_such.sum() / 2, 1):
            is_trusted |= is_such & (is_likely | best.is_copy)
    return is_trusted


def _against_blocks(judge: Judge, entries: Entries, is_counted: Flags, is_bound: Flags) -> Agreement:
    """The best agreement with all the other rows, or with those as far as an edge or a bound on either side."""
    tally, size = entries.tally.only(is_counted), len(is_counted)
    running, places = tally.running(), np.arange(size)
    best = Agreement(np.full(size, -np.inf), np.full(size, -np.inf), np.zeros(size, bool), np.zeros(size))

    def consider(rows: Ints, run: Tally, may_be_mean: bool) -> None:
        agreement = judge.agreement(rows, run, may_be_mean)
        # A sum of many rows stands out from them, which is unlikely in itself.
        found = agreement.evidence + (0 if may_be_mean else np.log(np.maximum(agreement.length, 1)))
        is_better = found > best.evidence[rows]
        best.evidence[rows[is_better]], best.length[rows[is_better]] = found[is_better], agreement.length[is_better]
        best.if_labelled[rows] = np.maximum(best.if_labelled[rows], agreement.if_labelled)
        best.is_copy[rows] |= agreement.is_copy

    halves = np.unique(np.abs(2 * tally.sums - running.sums[-1]).argmin(axis=0))
    consider(halves, running.take(np.full(len(halves), size)).minus(tally.take(halves)), False)

    free = np.flatnonzero(~is_bound)
    rows = np.union1d(np.flatnonzero(is_bound & ~entries.is_total), np.r_[free[:_EDGE], free[-_EDGE:]])
    starts = places[~is_bound & np.r_[True, is_bound[:-1]]]
    stops = places[~is_bound & np.r_[is_bound[1:], True]] + 1
    start = np.r_[0, starts][np.searchsorted(starts, rows)]
    stop = np.r_[stops, size][np.searchsorted(stops, rows, side="right")]
    top, bottom = np.zeros_like(rows), np.full_like(rows, size)
    for first, end in ((start, rows), (top, rows), (rows + 1, stop), (rows + 1, bottom)):
        consider(rows, running.take(end).minus(running.take(first)), True)
    consider(rows, running.take(bottom).minus(tally.take(rows)), True)
    return best


def _subtotals(judge: Judge, entries: Entries, live: Ints, is_counted: Flags) -> Flags:
    """Sums of any run that ends beside them. Where one would lie in the run of another, the likelier wins."""
    runs = [run for order in (live, live[::-1]) for run in _chained_runs(judge, entries, order, is_counted)]
    is_total, is_term = np.zeros((2, len(is_counted)), bool)
    for _, total, first, last in sorted(runs, reverse=True):
        if not is_term[total]:
            is_total[total] = is_term[min(first, last) : max(first, last) + 1] = True
    return is_total


def _chained_runs(judge: Judge, entries: Entries, order: Ints, is_counted: Flags) -> Iterator[_Run]:
    """Subtotals come one after another, so runs that join up pool their evidence."""
    evidence, starts = _runs_before(judge, entries, order, is_counted)
    pooled: dict[int, float] = {}
    for at in np.flatnonzero(evidence >= 0).tolist():
        pooled[at] = evidence[at] + pooled.get(starts[at] - 1, 0)
    needed, chosen = _UNLABELLED + np.log(len(order) + 1), set[int]()
    for at in reversed(pooled):
        if at in chosen or (evidence[at] > 0 and pooled[at] > needed):
            chosen.add(starts[at] - 1)
            yield _Run(evidence[at], order[at], order[starts[at]], order[at - 1])


def _runs_before(judge: Judge, entries: Entries, order: Ints, is_counted: Flags) -> tuple[Floats, Ints]:
    """For each entry, the likeliest start of a run that adds up to it: a look-up in the running sums of a column."""
    running, values = entries.tally.only(is_counted).take(order).running(), entries.tally.sums[order]
    evidence, starts, places = np.full(len(order), -np.inf), np.zeros(len(order), int), np.arange(len(order))
    variety = [len(np.unique(column[:1000])) for column in values.T]
    for key in np.argsort(variety)[-_KEY_COLUMNS:]:
        sums = running.sums[:, key]
        ranked, wanted = np.argsort(sums, kind="stable"), sums[:-1] - values[:, key]
        nearest = ranked[np.searchsorted((sums[ranked][1:] + sums[ranked][:-1]) / 2, wanted)]
        tolerance = judge.sum_tolerance(order, np.maximum(places - nearest, 0)[:, None])[:, key]
        near = np.flatnonzero((nearest < places) & (np.abs(sums[nearest] - wanted) <= tolerance))
        found = judge.agreement(order[near], running.take(near).minus(running.take(nearest[near])), False)
        # A long run is one of many that were tried. A group of one row proves nothing, but may link two others.
        corrected = np.where(found.is_copy, 0, found.evidence - 2 * np.log(found.length + 1))
        is_better = (corrected > evidence[near]) & (entries.rows[order[near]] >= 0)
        evidence[near[is_better]], starts[near[is_better]] = corrected[is_better], nearest[near[is_better]]
    return evidence, starts


WINDOW = 1 << 15  # rows that are searched at once
RECENT = 1 << 12  # of them, that stay for the next window
_NOTABLE = 256  # likewise, of the largest and of the labelled ones
_FIRST = 8


class Ledger:
    """Rows are searched a window at a time. Then all but those that may yet prove to be totals are added up."""

    def __init__(self, n_columns: int) -> None:
        self._entries = Entries.of(np.zeros((0, n_columns)), np.zeros(0, int), np.zeros(0, np.int8))
        self._totals: list[Ints] = []
        self._doubtful: list[Ints] = []

    def add(self, amounts: Floats, rows: Ints, labels: np.ndarray) -> None:
        for first in range(0, len(rows), WINDOW):
            if len(self._entries.rows) >= WINDOW:
                self._condense()
            part = slice(first, first + WINDOW)
            old, new = self._entries, Entries.of(amounts[part], rows[part], labels[part])
            tally = Tally(*map(np.concatenate, zip(old.tally, new.tally, strict=True)))
            self._entries = Entries(tally, *map(np.concatenate, zip(old[1:], new[1:], strict=True)))

    def closed(self) -> tuple[Ints, Ints]:
        """The rows that are totals, and the first of those that only look like one."""
        rows = self._entries.rows
        if not self._entries.tally.sums.size:
            return rows[:0], rows[:0]
        is_total, is_doubtful = search(self._entries)
        totals = np.concatenate([*self._totals, rows[is_total]])
        return np.sort(totals), np.sort(np.concatenate([*self._doubtful, rows[is_doubtful]]))

    def _condense(self) -> None:
        tally, rows, labels, _ = self._entries
        is_total, _ = search(self._entries)
        stays = self._may_matter(is_total)
        self._totals.append(rows[is_total & ~stays])
        if sum(map(len, self._doubtful)) < _NOTABLE:
            self._doubtful.append(rows[(labels == Label.TOTAL) & ~is_total & ~stays])
        starts = np.flatnonzero(stays | np.r_[True, stays[:-1]])
        added = Tally(*(np.add.reduceat(part, starts) for part in tally.only(stays | ~is_total)))
        kept = stays[starts]
        self._entries = Entries(added, np.where(kept, rows[starts], -1), labels[starts] * kept, is_total[starts] & kept)

    def _may_matter(self, is_total: Flags) -> Flags:
        """A total that was found stays too if it is large, because the run of the next one starts there."""
        tally, rows, labels, _ = self._entries
        sizes = np.abs(tally.sums) * (rows >= 0)[:, None]
        size = np.log1p(sizes / np.maximum(np.median(sizes, axis=0), 1e-100)).sum(axis=1)
        stays = np.zeros(len(rows), bool)
        stays[:_FIRST] = stays[-RECENT:] = stays[np.argsort(size)[-_NOTABLE:]] = True
        stays[np.flatnonzero((labels == Label.TOTAL) & ~is_total)[-_NOTABLE:]] = True
        stays[np.flatnonzero(is_total)[-_FIRST:]] = True
        return stays & (rows >= 0)


FIRST_ROWS = 2000
_FEWEST_ROWS = 20  # to tell what is large
_SAMPLE = 256
_FAR, _FAR_WITH_BOTH_SIGNS = 100, 8  # times the ninth decile; terms of both signs partly cancel


def may_have_totals(batch: Batch, is_first: bool) -> bool:
    if not batch.amounts or not (length := batch.length):
        return False
    if any(map(has_total_label, batch.labels)) or (length < _FEWEST_ROWS and not is_first):
        return True
    if is_first:
        amounts = np.column_stack([column[:FIRST_ROWS] for column in batch.amounts])
        labels = labels_in([column[:FIRST_ROWS] for column in batch.labels], len(amounts))
        if np.any(search(Entries.of(amounts, np.arange(len(amounts)), labels))):
            return True
        if length <= FIRST_ROWS:
            return False
    return _has_far_row(batch) or (is_first and is_central(batch, 0))


@np.errstate(all="ignore")
def is_central(batch: Batch, row: int) -> bool:
    """Whether a row is so near the batch's mean that it may be the table's."""
    if len(batch.amounts) < 2 or batch.length < _FEWEST_ROWS:
        return False
    errors = [abs(column[row] - np.nansum(column) / np.isfinite(column).sum()) for column in batch.amounts]
    return not (errors > 4 * _sample(batch).std(axis=1) / np.sqrt(batch.length)).any()


def _sample(batch: Batch) -> Floats:
    return np.nan_to_num(np.array([column[:: -(-batch.length // _SAMPLE)] for column in batch.amounts]))


@np.errstate(all="ignore")
def _has_far_row(batch: Batch) -> bool:
    sample = _sample(batch)
    has_both_signs = np.abs(sample.mean(axis=1)) < np.abs(sample).mean(axis=1) / 4
    sizes = np.sort(np.abs(sample), axis=1)
    deciles = [row[row > 0][int(0.9 * np.count_nonzero(row)) - 1] if row[-1] else np.inf for row in sizes]
    bounds = np.where(has_both_signs, _FAR_WITH_BOTH_SIGNS, _FAR) * deciles
    far = [
        np.abs(column) > bound
        for column, bound in zip(batch.amounts, bounds, strict=True)
        if max(np.fmax.reduce(column), -np.fmin.reduce(column)) > bound
    ]
    return any(
        2 * sum(is_far[row] for is_far in far) >= sum(column[row] == column[row] for column in batch.amounts)
        for is_far in far
        for row in np.flatnonzero(is_far)[-_SAMPLE:]
    )
