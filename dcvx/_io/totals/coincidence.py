"""How unlikely it is that a row equals the sum or the mean of some others by chance."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Flags, Floats, Ints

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
