"""Lazy input that a worker may not see, and lazy predictions that have to line up with their frame."""

import os

import dask.array as da
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dcvx

X = np.random.default_rng(0).normal(size=(60, 2)) * (np.arange(60) >= 20)[:, None]  # Its first chunk is not stored.
Y = (X**2).sum(axis=1)
OPENERS = {
    "zarr": lambda: zarr.open_array("rows.zarr/X", mode="r"),
    "dask": lambda: da.from_zarr("rows.zarr/X") + 0,
    "inlined": lambda: da.from_zarr("rows.zarr/X", inline_array=True),
    "xarray": lambda: xr.open_zarr("rows.zarr", consolidated=False).X,
    "frame": lambda: dd.from_dask_array(da.from_zarr("rows.zarr/X")),
}


@pytest.fixture(scope="module")
def model():
    return dcvx.ConvexRegressor().fit(X, Y)


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zarr.create_group("rows.zarr").create_array("X", data=X, chunks=(20, 2), dimension_names=["row", "feature"])
    return tmp_path / "rows.zarr"


@pytest.mark.parametrize("opener", OPENERS)
def test_a_zarr_array_is_found_from_any_folder_and_is_never_read_as_zeros(opener, model, store, monkeypatch):
    predictions = model.predict(OPENERS[opener]())
    monkeypatch.chdir(store.parent.parent)
    np.testing.assert_allclose(predictions.compute(), model.predict(X))
    store.rename(store.with_name("gone"))
    with pytest.raises(ValueError, match=r"cannot see .*rows\.zarr/X"):
        predictions.compute()


@pytest.mark.slow
def test_a_worker_that_lacks_the_input_is_named(model, store):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(os.chdir, store.parent.parent)
        array = OPENERS["zarr"]()
        assert dcvx.ConvexRegressor().fit(array, Y).report_.objective == pytest.approx(model.report_.objective, 1e-3)
        store.rename(store.with_name("gone"))
        with pytest.raises(ValueError, match=f"The worker {min(client.nthreads())} cannot see"):
            dcvx.ConvexRegressor().fit(array, Y)


def test_predictions_can_be_assigned_to_a_parquet_frame(model, tmp_path):
    table = pd.DataFrame(np.column_stack([X] * 5)).add_prefix("c")
    dd.from_pandas(table, 6).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    assigned = frame.assign(p=model.predict(frame[["c0", "c1"]]))
    pd.testing.assert_frame_equal(assigned.compute(), table.assign(p=model.predict(X)))
    np.testing.assert_allclose(assigned[["c0", "p"]].compute().p, model.predict(X))
