"""The parameter `cv`."""

from numbers import Integral
from typing import Any

import numpy as np

from dcvx._fitting.cross_validation import DIGEST_PREFIX, Splits
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Ints
from dcvx._parameters.checks import require


def checked_folds(cv: Any, rows: Rows) -> int | Splits:
    if cv is None or isinstance(cv, Integral):
        require(cv is None or int(cv) >= 2, "cv", cv, "at least 2")
        return int(cv or 5)
    if isinstance(cv, str) and cv.startswith(DIGEST_PREFIX):
        raise ValueError("A store keeps only a digest of the splits that cv gave. To fit again, set cv again.")
    if rows.sample is None:
        raise ValueError("For lazy input, cv must be a number of folds.")
    from sklearn.model_selection import check_cv  # slow, and most fits do without it

    every_row, splits = np.arange(len(rows.sample.y)), check_cv(cv).split(rows.sample.X, rows.sample.y)
    try:
        folds = [(every_row[train], every_row[test]) for train, test in splits]
    except IndexError as error:
        raise ValueError(f"cv names a row that X does not have: {error}.") from None
    if not folds:
        raise ValueError("cv has no splits. A generator is used up by one fit, so give a list.")
    return folds


def fold_of_each_row(splits: Splits, count: int) -> Ints:
    """For an estimator that needs every row to be held out once."""
    fold_of_row = np.full(count, -1)
    for fold, (_, test) in enumerate(splits):
        fold_of_row[test] = fold
    others = (np.array_equal(np.sort(train), np.flatnonzero(fold_of_row != at)) for at, (train, _) in enumerate(splits))
    if fold_of_row.min(initial=0) < 0 or not all(others):
        raise ValueError("cv must hold out each row once and train on all the others, as KFold and GroupKFold do.")
    return fold_of_row
