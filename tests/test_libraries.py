"""A short tour of what dcvx needs from each library. CI also runs it with the lowest versions that dcvx allows."""

import json
from urllib.request import urlopen

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

import dcvx
from dcvx._cli import main
from dcvx._dataflow.runners import one_blas_thread

HOURS = np.arange(2.0, 42.0)
TABLE = pd.DataFrame({"hours": HOURS, "crew": HOURS * 7 % 5, "cost": HOURS**2 + HOURS * 7 % 5})
DATASET = xr.Dataset({name: ("row", TABLE[name].to_numpy(), {"units": "hours"}) for name in TABLE})
WRITERS = {
    "csv": lambda path: TABLE.to_csv(path, index=False),
    "parquet": TABLE.to_parquet,
    "xlsx": lambda path: TABLE.to_excel(path, index=False),
    "sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "nc": lambda path: DATASET.to_netcdf(path, engine="h5netcdf"),
    "zarr": lambda path: DATASET.to_zarr(path, consolidated=False),
}


@pytest.fixture(scope="module")
def objective():
    return dcvx.ConvexRegressor().fit(TABLE[["hours", "crew"]], TABLE.cost).report_.objective


def test_blas_is_found_and_limited():
    with threadpool_limits(2), one_blas_thread():
        assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} == {1}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_library_reads_its_files(suffix, objective, tmp_path, capsys):
    WRITERS[suffix](path := str(tmp_path / f"table.{suffix}"))
    assert main(["fit", path, "--target=cost", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(objective, rel=2e-4)


@pytest.mark.slow
def test_a_shuffled_frame_is_fitted_on_a_cluster_stored_and_reported(objective, tmp_path):
    frame, store = dd.from_pandas(TABLE, npartitions=3).shuffle("crew"), str(tmp_path / "fit.zarr")
    with dcvx.local_cluster(1) as client:
        dcvx.ConvexRegressor(method="papg", block_size=20, store=store).fit(frame[["hours", "crew"]], frame.cost)
        with urlopen(client.dashboard_link.replace("/status", "/dcvx")) as page:
            assert b"bokeh" in page.read()
    assert dcvx.load(store).report_.objective == pytest.approx(objective, rel=2e-4)
    assert main(["report", store, f"--out={tmp_path / 'report.html'}"]) == 0
