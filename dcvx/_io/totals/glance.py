"""A quick look at a batch of rows, which spares a clean table the search for totals.

Subtotals of short runs show in a table's first rows. A sum of a longer run is far larger than the rows round it.
"""

import numpy as np

from dcvx._io.table import Batch
from dcvx._io.totals.detection import Entries, search
from dcvx._io.totals.labels import has_total_label, labels_in
from dcvx._kernels.jit import Floats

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
