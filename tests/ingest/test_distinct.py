from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from dcvx._ingest.distinct import MergedRows, Wanted, merge_piece
from dcvx._problem import points
from dcvx._problem.points import Finder, Points, Sample


def tied_rows(seed, rows=500):
    rng = np.random.default_rng(seed)
    X = rng.integers(-3, 4, (rows, 2)) * rng.choice([1.0, -1.0], (rows, 2))  # with both zeros
    return Sample(X, 1e6 + rng.normal(size=rows), rng.integers(0, 4, rows).astype(float))


def merged_in_pieces(sample, cuts, keep):
    batches = [sample.take(slice(a, b)) for a, b in pairwise([0, *cuts, len(sample.y)])]
    pieces = [merge_piece(2, Wanted(keep), iter(batches[at : at + 3])) for at in range(0, len(batches), 3)]
    return MergedRows.joined(pieces, keep)


@pytest.mark.parametrize("seed", range(5))
def test_ties_merge_as_in_a_group_by_however_the_rows_are_cut(seed):
    sample = tied_rows(seed)
    merged = merged_in_pieces(sample, np.sort(np.random.default_rng(seed).integers(0, 500, 3 * seed)), keep=100)
    table = pd.DataFrame({"a": sample.X[:, 0] + 0, "b": sample.X[:, 1] + 0, "y": sample.y, "w": sample.weight})
    groups = table[table.w > 0].groupby(["a", "b"])
    assert (merged.rows, merged.points.size) == (500, len(groups))
    for _, x, y, weight, squares, first_row in zip(*merged.points, strict=True):
        group = groups.get_group(tuple(x + 0))
        mean = np.average(group.y, weights=group.w)
        assert (weight, first_row) == (group.w.sum(), group.index[0])
        np.testing.assert_allclose([y - 1e6, squares], [mean - 1e6, group.w @ (group.y - mean) ** 2], atol=1e-7)


def test_the_sample_and_the_digests_do_not_depend_on_the_cuts_but_the_digests_do_on_the_order():
    sample = tied_rows(0)
    whole, cut = (merged_in_pieces(sample, cuts, keep=10) for cuts in ([], [0, 7, 8, 200, 201, 350, 499]))
    assert whole.digests == cut.digests
    np.testing.assert_array_equal(whole.points.X, cut.points.X)
    np.testing.assert_array_equal(whole.points.weight, cut.points.weight)
    swapped = merged_in_pieces(sample.take(np.r_[1, 0, 2:500]), [], keep=10)
    assert swapped.digests[1] != whole.digests[1]


def test_points_that_share_a_hash_stay_apart(monkeypatch):
    monkeypatch.setattr(points, "row_hashes", lambda X: np.zeros(len(X), np.uint64))
    X = np.array([[1.0], [2.0]])
    assert Points.of(Sample(X, np.zeros(2), np.ones(2)), points.row_hashes(X)).size == 2
    assert Finder(X).find(np.array([[3.0]])) == -1
