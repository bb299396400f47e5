import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import dcvx
from dcvx import StochasticFrontier
from tests.frontier.firms import simulated


@pytest.fixture(scope="module", params=["multiplicative", "additive"])
def fitted(request):
    X, y, _ = simulated(80, "cost", request.param, "constant", effect=0.4)
    X = pd.DataFrame({"z": X[:, 2], "a": X[:, 0], "b": X[:, 1], "region": np.resize(["north", "south"], 80)})
    model = StochasticFrontier(kind="cost", error=request.param, returns="constant", linear_features=["z", "region"])
    return model.fit(X, pd.Series(y, name="cost")), X, y


def test_the_frontier_is_the_fit_moved_by_the_mean_inefficiency(fitted):
    model, X, y = fitted
    link = np.log if model.error == "multiplicative" else np.asarray
    assert model.mean_inefficiency_ > 0.1
    np.testing.assert_allclose(link(y) - link(model.predict(X)), model.residuals_ + model.mean_inefficiency_, atol=1e-9)
    assert list(model.coef_names_) == ["z", "region=south"]


def test_the_gradient_is_the_marginal_cost(fitted):
    model, X, _ = fitted
    X = X.assign(a=X["a"] + 0.123)
    differences = [(model.predict(X.assign(**{name: X[name] + 1e-7})) - model.predict(X)) / 1e-7 for name in "ab"]
    np.testing.assert_allclose(model.gradient(X), np.transpose(differences), atol=1e-5)


def test_saving_and_pickling_keep_everything(fitted, tmp_path):
    model, X, _ = fitted
    model.save(tmp_path / "frontier.zarr")
    for other in dcvx.load(tmp_path / "frontier.zarr"), pickle.loads(pickle.dumps(model)):
        assert (other.kind, other.error, other.returns) == ("cost", model.error, "constant")
        np.testing.assert_allclose(other.efficiency_, model.efficiency_, rtol=1e-13)
        np.testing.assert_allclose(other.predict(X), model.predict(X), rtol=1e-13)
        assert set(model.summary().splitlines()) <= set(other.summary().splitlines())


def test_the_summary_claims_an_optimum_only_for_additive_errors(fitted):
    model, summary = fitted[0], fitted[0].summary()
    assert ("no proof" in summary) == ("optimal" not in summary) == (model.error == "multiplicative")
    assert f"mean {model.efficiency_.mean():.1%}" in summary


def test_lazy_rows_give_the_same_scores():
    X, y, _ = simulated(60)
    model, lazy = StochasticFrontier().fit(X, y), da.from_array(X, chunks=25)
    other = StochasticFrontier().fit(lazy, da.from_array(y, chunks=25))
    np.testing.assert_array_equal(other.efficiency_, model.efficiency_)
    np.testing.assert_allclose(other.predict(lazy).compute(), model.predict(X))


@pytest.mark.parametrize(
    ("given", "row", "target", "message"),
    [
        ({}, [1, 1], 0.0, "y is zero or negative in row 7. Multiplicative errors"),
        ({}, [1, 1], -2.0, "y is zero or negative in row 7"),
        ({"returns": "constant"}, [0, 0], 1.0, "Every feature of the frontier is zero in row 7"),
        ({"returns": "constant", "error": "additive"}, [0, 0], 1.0, "Every feature of the frontier is zero in row 7"),
        ({"returns": "constant"}, [-1, 2], 1.0, "negative in row 7"),
        ({"kind": "costs"}, [1, 1], 1.0, "kind 'costs'.*cost"),
        ({"decomposition": "likelihood"}, [1, 1], 1.0, "quasi-likelihood"),
        ({"gamma": -1}, [1, 1], 1.0, "gamma must be"),
    ],
)
def test_bad_input_is_refused_with_its_row(given, row, target, message):
    X, y = np.ones((10, 2)), np.ones(10)
    X[7], y[7] = row, target
    with pytest.raises(ValueError, match=message):
        StochasticFrontier(**given).fit(X, y)
