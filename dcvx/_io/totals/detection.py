"""Which rows are the sums or means of the rows above them, below them, or all round them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dcvx._io.totals.coincidence import Agreement, Judge, Tally
from dcvx._io.totals.labels import Label
from dcvx._kernels.jit import Flags, Floats, Ints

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
