"""Dealing rows into folds by their hashes."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Ints
from dcvx._problem.points import Hashes

_LOW_BITS = (1 << 32) - 1  # the high ones decide which rows are in the sample


class Folds(NamedTuple):
    bounds: Ints  # between the folds, which get equal parts of the sample

    @classmethod
    def of(cls, hashes: Hashes, count: int) -> "Folds":
        keys = np.unique((hashes & _LOW_BITS).astype(np.int64))
        count = min(count, len(keys))
        return cls(keys[np.arange(1, count) * len(keys) // count])

    @property
    def size(self) -> int:
        return len(self.bounds) + 1

    def of_rows(self, hashes: Hashes) -> Ints:
        return np.searchsorted(self.bounds, (hashes & _LOW_BITS).astype(np.int64), side="right")


def training_rows(fold_of_row: Ints, fold: int) -> Ints:
    """Those of the next fold come first. So the members that take only the first rows get disjoint subsets."""
    turns = (fold_of_row - fold) % (fold_of_row.max() + 1)
    return np.argsort(turns, kind="stable")[np.count_nonzero(turns == 0) :]
