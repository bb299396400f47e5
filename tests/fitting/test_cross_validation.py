import dask.array as da
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold

import dcvx
from dcvx import ConvexRegressor, ConvexRegressorCV
from dcvx._fitting import cross_validation
from tests.reference import assert_certified, bowl

X, Y = bowl(300, 3)
GAMMAS = [0.03, 3.0, 1e-4, 0.3]


@pytest.mark.parametrize(
    ("options", "scoring"),
    [({}, "neg_mean_squared_error"), ({"loss": "quantile", "linear_features": [2]}, "neg_mean_absolute_error")],
)
def test_the_curve_is_that_of_cold_certified_fits(options, scoring):
    model = ConvexRegressorCV(gammas=GAMMAS, cv=KFold(3), **options).fit(X, Y)
    search = GridSearchCV(ConvexRegressor(**options), {"gamma": GAMMAS}, cv=KFold(3), scoring=scoring).fit(X, Y)
    expected = -search.cv_results_["mean_test_score"] / (2 if options else 1)
    np.testing.assert_allclose(model.cv_errors_, expected, rtol=0.03)
    assert (model.gamma_, model.gammas_.tolist()) == (search.best_params_["gamma"], GAMMAS)
    np.testing.assert_array_equal(model.fitted_, search.best_estimator_.fitted_)


def test_order_chunks_and_taking_turns_do_not_change_the_folds(monkeypatch):
    model = ConvexRegressorCV(gammas=GAMMAS, cv=3).fit(X, Y)
    assert_certified(ConvexRegressor(gamma=model.gamma_)._adopt(model._model), X, Y)
    monkeypatch.setattr(cross_validation, "_fit_side_by_side", lambda *_: False)
    other = ConvexRegressorCV(gammas=GAMMAS, cv=3).fit(da.from_array(X[::-1], (70, 3)), Y[::-1])
    np.testing.assert_allclose(other.cv_errors_, model.cv_errors_, rtol=1e-6)


def test_a_store_keeps_the_curve_and_spares_a_second_search(tmp_path, monkeypatch):
    model = ConvexRegressorCV(gammas=GAMMAS, cv=2, store=tmp_path).fit(X, Y)
    monkeypatch.setattr(cross_validation, "_path", pytest.fail)
    for again in (dcvx.load(tmp_path), ConvexRegressorCV(gammas=GAMMAS, cv=2, store=tmp_path, tol=1e-5).fit(X, Y)):
        assert (type(again), again.gamma_, again.cv) == (ConvexRegressorCV, model.gamma_, 2)
        np.testing.assert_array_equal(again.to_xarray().cv_error, model.cv_errors_)
    with pytest.raises(dcvx.StoreError, match="cross_validation is"):
        ConvexRegressor(gamma=model.gamma_, store=tmp_path).fit(X, Y)


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"gammas": [1, 0]}, X, "gammas must be a list of positive numbers"),
        ({"cv": 1}, X, "cv must be at least 2"),
        ({"cv": [([0, 1], [300])]}, X, "a row that X does not have"),
        ({"cv": KFold(2)}, da.from_array(X), "cv must be a number of folds"),
    ],
)
def test_a_bad_search_is_refused(options, rows, message):
    with pytest.raises(ValueError, match=message):
        ConvexRegressorCV(**options).fit(rows, Y)


def test_a_search_that_ran_out_of_time_is_made_again(tmp_path):
    with pytest.warns(ConvergenceWarning):
        ConvexRegressorCV(gammas=GAMMAS, cv=2, store=tmp_path, max_time=1e-9).fit(X, Y)
    ConvexRegressorCV(gammas=GAMMAS, cv=2, store=tmp_path).fit(X, Y)
    resumed, unhurried = dcvx.load(tmp_path), ConvexRegressorCV(gammas=GAMMAS, cv=2).fit(X, Y)
    np.testing.assert_array_equal(resumed.cv_errors_, unhurried.cv_errors_)
    np.testing.assert_array_equal(resumed.fitted_, unhurried.fitted_)


def test_the_error_of_an_expectile_is_its_mean_loss():
    squared, expectile = (
        ConvexRegressorCV(gammas=[0.1], cv=2, loss=loss).fit(X, Y) for loss in ("squared", "expectile")
    )
    np.testing.assert_allclose(expectile.cv_errors_, squared.cv_errors_ / 2, rtol=0.01)


def test_given_splits_are_never_replaced_by_others(tmp_path):
    model = ConvexRegressorCV(gammas=GAMMAS, cv=KFold(2).split(X), store=tmp_path).fit(X, Y)
    for derived in (model.smooth(0.1), model.compress(0.1)):
        np.testing.assert_allclose(derived.predict(X), model.fitted_, atol=0.1)
    assert model.store == tmp_path
    with pytest.raises(ValueError, match="used up by one fit"):
        model.fit(X, Y)
    with pytest.raises(ValueError, match="set cv again"):
        dcvx.load(tmp_path).fit(X, Y)
