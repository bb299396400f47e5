import pickle
import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

import dcvx
from dcvx import ConvexRegressor
from tests.reference import bowl

X, Y = bowl(300, 2)
FRAME = pd.DataFrame(X, columns=["labour", "capital"])


@pytest.fixture(scope="module")
def model():
    return ConvexRegressor().fit(FRAME, Y)


@pytest.mark.parametrize(("shape", "sign", "pick"), [("convex", 1, np.argmax), ("concave", -1, np.argmin)])
@pytest.mark.parametrize("rows", [0, 1, 129, 45_000])
def test_predict_and_gradient_follow_the_extreme_plane(shape, sign, pick, rows):
    model = ConvexRegressor(shape=shape).fit(X * 7 + 1, sign * Y)
    new = np.random.default_rng(1).normal(1, 7, (rows, 2))
    planes = model.fitted_ + new @ model.slopes_.T - (model.slopes_ * (X * 7 + 1)).sum(1)
    np.testing.assert_allclose(model.predict(new), planes[np.arange(rows), pick(planes, axis=1)], atol=1e-11)
    np.testing.assert_allclose(model.gradient(new), model.slopes_[pick(planes, axis=1)], atol=1e-7)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda frame: frame.to_numpy().tolist(),
        lambda frame: np.asfortranarray(frame),
        lambda frame: frame.astype("Float64"),
        lambda frame: frame.to_xarray(),
        lambda frame: xr.DataArray(frame),
    ],
    ids=["lists", "fortran", "nullable", "dataset", "data array"],
)
def test_other_containers_give_the_same_fit(model, wrap):
    other = ConvexRegressor().fit(wrap(FRAME), xr.DataArray(Y))
    np.testing.assert_array_equal(other.fitted_, model.fitted_)
    np.testing.assert_array_equal(other.predict(wrap(FRAME)), model.predict(FRAME))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda frame: da.from_array(frame.to_numpy(), chunks=(70, 1)),
        lambda frame: dd.from_pandas(frame, npartitions=3),
        lambda frame: frame.to_xarray().chunk(70),
        lambda frame: zarr.array(frame.to_numpy(), chunks=(70, 2)),
    ],
    ids=["dask array", "dask frame", "chunked dataset", "zarr"],
)
def test_lazy_input_fits_and_predicts_lazily(model, wrap):
    np.testing.assert_array_equal(ConvexRegressor().fit(wrap(FRAME), da.from_array(Y)).fitted_, model.fitted_)
    prediction, gradient = model.predict(wrap(FRAME + 0.01)), model.gradient(wrap(FRAME + 0.01))
    assert isinstance(prediction, da.Array)
    np.testing.assert_allclose(prediction.compute(), model.predict(FRAME + 0.01))
    np.testing.assert_allclose(gradient.compute(), model.gradient(FRAME + 0.01))


def test_columns_are_matched_by_name(model):
    shuffled = FRAME.assign(note="text")[["capital", "note", "labour"]]
    np.testing.assert_array_equal(model.predict(shuffled), model.predict(X))
    by_name = ConvexRegressor(monotonic_cst={"capital": -1}).fit(FRAME, Y)
    np.testing.assert_array_equal(by_name.fitted_, ConvexRegressor(monotonic_cst=[0, -1]).fit(X, Y).fitted_)
    by_label = ConvexRegressor(monotonic_cst=pd.Series({"capital": -1, "labour": 0})).fit(FRAME, Y)
    np.testing.assert_array_equal(by_label.fitted_, by_name.fitted_)
    assert list(by_name.feature_names_in_) == ["labour", "capital"]
    assert not hasattr(by_name.set_params(monotonic_cst=None).fit(X, Y), "feature_names_in_")


def test_to_xarray_is_labelled(model):
    dataset = model.to_xarray()
    np.testing.assert_array_equal(dataset.slopes.sel(feature="capital"), model.slopes_[:, 1])
    assert dataset.attrs["status"] == "optimal"
    assert dataset.attrs["method"] == "alcc-newton"


def test_scikit_learn_conventions(model):
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    with pytest.raises(NotFittedError):
        clone(model).predict(X)
    search = GridSearchCV(ConvexRegressor(), {"shape": ["concave", "convex"]}, cv=2).fit(X, Y)
    assert search.best_params_ == {"shape": "convex"}


def test_fit_is_silent_and_leaves_its_input_alone(capfd):
    features, y = X.copy(), Y.copy()
    features.flags.writeable = y.flags.writeable = False
    ConvexRegressor().fit(features, y)
    assert capfd.readouterr() == ("", "")


def test_the_public_names_exist_and_load_nothing_heavy_until_used():
    assert all(getattr(dcvx, name).__doc__ for name in dcvx.__all__)
    code = "import sys, dcvx._cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
