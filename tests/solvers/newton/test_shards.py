"""The working set in shards and in the store, as it is once it outgrows a worker."""

from itertools import product

import dask
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import dcvx
from dcvx import ConvexRegressor, StoreError
from dcvx._dataflow import flow
from tests.reference import assert_certified, bowl

X, Y = bowl(60, 2)
OPTIONS = {"block_size": 16, "monotonic_cst": [1, 0], "gamma": 0.1, "tol": 1e-3}


@pytest.fixture(autouse=True)
def several_strips(monkeypatch):
    monkeypatch.setattr(flow, "_WORK_PER_STRIP", 5000)


@pytest.mark.parametrize("threads", [1, 3, 11])
def test_a_round_in_shards_equals_one_in_a_single_task(threads, in_shards):
    def first_rounds():
        with pytest.warns(ConvergenceWarning), dask.config.set(num_workers=threads):
            return ConvexRegressor(**OPTIONS, max_iter=4).fit(X, Y)

    whole = first_rounds()
    in_shards()
    sharded = first_rounds()
    np.testing.assert_allclose(sharded.to_xarray().lower_bound, whole.to_xarray().lower_bound, rtol=1e-8)
    np.testing.assert_allclose(sharded.multipliers_.toarray(), whole.multipliers_.toarray(), atol=1e-8)


def test_a_sharded_fit_is_stored_and_resumes_in_one_task(in_shards, tmp_path):
    in_shards()
    model = ConvexRegressor(**OPTIONS, store=tmp_path / "fit").fit(X, Y)
    assert len(list((tmp_path / "fit" / "theta").glob("*/runs"))) <= 2
    assert_certified(dcvx.load(tmp_path / "fit"), X, Y)
    pairs = [dcvx.read_multipliers(tmp_path / "fit", i, j) for i, j in product(range(4), repeat=2)]
    np.testing.assert_array_equal(sum(pairs).toarray(), model.multipliers_.toarray())
    model.save(tmp_path / "copy")
    assert_certified(dcvx.load(tmp_path / "copy"), X, Y)

    in_shards(False)
    assert_certified(model.set_params(tol=1e-5).fit(X, Y), X, Y)


def test_a_damaged_run_is_named(in_shards, tmp_path):
    in_shards()
    with pytest.warns(ConvergenceWarning):
        ConvexRegressor(**OPTIONS, store=tmp_path, max_iter=2).fit(X, Y)
    for chunk in tmp_path.glob("theta/*/[0-9]*/c/0"):
        chunk.unlink()
    with pytest.raises(StoreError, match=r"theta/\w+/\d+ .* missing or corrupt"):
        ConvexRegressor(**OPTIONS, store=tmp_path).fit(X, Y)
