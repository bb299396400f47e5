import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcvx
from dcvx import ConvexRegressor
from dcvx._ingest import by_row, reduce
from tests.reference import assert_certified

RNG = np.random.default_rng(0)
X = RNG.integers(0, 6, (900, 2)).astype(float)
Y, W = (X**2).sum(1) + RNG.normal(size=900), RNG.integers(0, 3, 900)
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y, "w": W})


def frame_columns(frame, partitions=4):
    lazy = dd.from_pandas(frame, npartitions=partitions)
    return lazy[["a", "b"]], lazy.y, lazy.w


@pytest.mark.parametrize(
    "data",
    [
        (da.from_array(X, (200, 1)), da.from_array(Y, 333), W),
        (X, da.from_array(Y[:, None], 100), pd.Series(W, index=np.arange(900)[::-1])),
        frame_columns(FRAME),
        (frame_columns(FRAME)[0], Y, frame_columns(FRAME, 3)[2]),
        (da.from_array(X, (200, 2))[da.ones(900, chunks=200, dtype=bool)], Y, W),
        (xr.DataArray(X).chunk(128), xr.DataArray(Y).chunk(50), W),
    ],
    ids=["arrays", "lazy y alone", "one frame", "uneven frames", "unknown lengths", "xarray"],
)
def test_ties_across_chunks_fit_exactly(data):
    model = ConvexRegressor().fit(*data)
    assert_certified(model, X, Y, W)
    assert (model.report_.n_rows, model.report_.n_points, model.report_.reduced) == (900, 36, False)


def test_empty_partitions_do_no_harm():
    lazy = dd.from_pandas(FRAME.assign(row=np.arange(900)), npartitions=9)
    lazy = lazy[lazy.row >= 450]
    assert_certified(ConvexRegressor().fit(lazy[["a", "b"]], lazy.y), X[450:], Y[450:])


def test_a_store_takes_the_same_rows_in_other_chunks_for_the_same_data(tmp_path):
    first = ConvexRegressor(store=tmp_path).fit(X, Y)
    again = ConvexRegressor(store=tmp_path, callback=pytest.fail).fit(da.from_array(X, (70, 2)), Y)
    assert again.report_ == first.report_
    with pytest.raises(dcvx.StoreError, match="the values of y differ"):
        ConvexRegressor(store=tmp_path).fit(da.from_array(X, (70, 2)), np.r_[Y[:-1], 0])


def test_the_first_bad_row_is_named():
    bad = FRAME.assign(b=FRAME.b.mask(FRAME.index.isin([460, 880])))
    with pytest.raises(ValueError, match=r"Column 1 of X has a missing value \(NaN\) in row 460\."):
        ConvexRegressor().fit(da.from_array(bad[["a", "b"]].to_numpy(), (100, 2)), Y)
    with pytest.raises(ValueError, match=r"Column 'b' of X .* in row 10 of partition 2\."):
        ConvexRegressor().fit(*frame_columns(bad))
    with pytest.raises(ValueError, match="X has 900 rows, but y has 899"):
        ConvexRegressor().fit(da.from_array(X), Y[1:])
    with pytest.raises(ValueError, match="Partition 0 has 225 rows in X, but 200 in y"):
        ConvexRegressor().fit(frame_columns(FRAME)[0], frame_columns(FRAME[:800])[1])


def test_many_lazy_rows_have_lazy_results_which_a_store_keeps_by_point(monkeypatch, tmp_path):
    monkeypatch.setattr(by_row, "EXACT_POINTS", 100)
    model, plain = ConvexRegressor(store=tmp_path).fit(*frame_columns(FRAME)), ConvexRegressor().fit(X, Y, W)
    assert isinstance(model.slopes_, da.Array)
    np.testing.assert_allclose(model.fitted_, plain.fitted_, atol=1e-6)
    np.testing.assert_allclose(model.slopes_, plain.slopes_, atol=1e-6)

    loaded, stored = dcvx.load(tmp_path), xr.open_zarr(tmp_path, consolidated=False)
    with pytest.raises(AttributeError, match="Use predict"):
        _ = loaded.fitted_
    np.testing.assert_allclose(loaded.predict(stored.point_x.to_numpy()), stored.point_fitted, atol=1e-9)
    np.testing.assert_array_equal(loaded.multipliers_.toarray(), model.multipliers_.toarray())
    assert stored.point_weight.sum() == W.sum()


def test_too_many_points_are_refused_after_a_few_chunks_and_max_points_raises_the_limit(monkeypatch):
    read = []

    def chunk(block_id=None):
        read.append(block_id)
        return np.random.default_rng(block_id[0]).random((600_000, 1))

    endless = da.map_blocks(chunk, chunks=((600_000,) * 500, (1,)), meta=np.empty((0, 0)))
    with pytest.raises(ValueError, match=r"more than 2,000,000 distinct points.*max_points.*raise the limit"):
        ConvexRegressor().fit(endless, da.zeros(endless.shape[0], chunks=600_000))
    assert len(read) <= 32

    monkeypatch.setattr(reduce, "EXACT_POINTS", 35)
    with pytest.raises(ValueError, match="more than 35 distinct points"):
        ConvexRegressor().fit(X, Y)
    assert_certified(ConvexRegressor(max_points=36).fit(X, Y), X, Y)
