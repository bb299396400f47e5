"""More stores of format 1, whose certificates are checked anew. Never rewrite a released version's fixture."""

import shutil

import numpy as np
import pandas as pd
import pytest

import dcvx
from tests.reference import ROOT, assert_certified

X = np.array([[i % 4, (i * i) % 7] for i in range(12)], float)
Y = np.array([3.0, 1.0, 4.0, 1.0, 5.0, 9.0, 2.0, 6.0, 5.0, 3.0, 5.0, 8.0])
TABLE = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "kind": list("pqr") * 4})
EVERYTHING = {"loss": "expectile", "tau": 0.7, "slope_bounds": (-1, None), "lipschitz": 2, "homogeneous": True}


def searched(store):
    return dcvx.ConvexRegressorCV(gammas=[3, 1], cv=2, linear_features=["kind"], store=store, **EVERYTHING).fit(
        TABLE, Y
    )


def reduced(store):
    return dcvx.ConvexRegressor(gamma=0.1, linear_features=["kind"], max_points=8, store=store).fit(TABLE, Y)


MODELS = {"searched": searched, "reduced": reduced, "derived": lambda _: reduced(None).compress(1e-3).smooth(0.1)}


@pytest.fixture(params=["alcc-newton", "papg", "shards"])
def store(request, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / f"format-1-{request.param}.zip", tmp_path)
    return tmp_path


def test_a_stored_fit_opens_whole(store):
    model = dcvx.load(store)
    assert_certified(model, X, Y)
    np.testing.assert_allclose(model.predict(X), model.fitted_, atol=1e-9)
    assert model.to_xarray().gap[-1] == model.report_.gap


@pytest.mark.parametrize("name", MODELS)
def test_stores_of_the_other_models_open_whole_and_are_recognised(name, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / f"format-1-{name}.zip", tmp_path)
    stored, fresh = dcvx.load(tmp_path), MODELS[name](None)
    assert type(stored) is type(fresh)
    # Which planes a compression keeps, and so its objective, turns on differences far below tol.
    expected = 2.47014759 if name == "derived" else fresh.report_.objective
    assert stored.report_.objective == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(stored.predict(TABLE), fresh.predict(TABLE), atol=0.05)
    assert stored.multipliers_.nnz > 0
    assert set(stored.to_xarray()) >= {"gap", "coef"}
    if name != "derived":
        assert MODELS[name](tmp_path).report_ == stored.report_


def test_a_stored_fit_carries_on(store):
    stored, events = dcvx.load(store), []
    model = dcvx.load(store).set_params(store=store, tol=stored.tol / 10, callback=events.append).fit(X, Y)
    assert_certified(model, X, Y)
    assert events[0].iteration == stored.n_iter_ + 1
