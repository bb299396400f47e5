"""The search for totals in a table of any length, in memory that does not grow with it."""

import numpy as np

from dcvx._io.totals.coincidence import Tally
from dcvx._io.totals.detection import Entries, search
from dcvx._io.totals.labels import Label
from dcvx._kernels.jit import Flags, Floats, Ints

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
