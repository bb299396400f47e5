import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

import dcvx
from dcvx import ConvexEnsemble, FitWarning, MaxAffineRegressor


def table(rows, seed):
    """A concave function, a useless feature, a category, and noise that grows with b."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(0, 2, (rows, 3)), columns=["a", "b", "useless"])
    X["kind"] = rng.choice(["p", "q"], rows)
    truth = 100 - 10 * np.hypot(X.a - 1, X.b - 1) + 3 * (X.kind == "q")
    return X, truth + (0.2 + X.b) * rng.normal(size=rows), truth


X, Y, _ = table(400, 0)
NEW_X, NEW_Y, TRUTH = table(4000, 1)


@pytest.fixture(scope="module")
def model():
    return ConvexEnsemble(shape="concave", linear_features=["kind"], cv=3).fit(X, Y)


def test_it_predicts_better_than_a_certified_fit_and_knows_how_well(model):
    certified = dcvx.ConvexRegressor(shape="concave", linear_features=["kind"], gamma=0.01, tol=1e-2).fit(X, Y)
    assert np.std(model.predict(NEW_X) - TRUTH) < 0.8 * np.std(certified.predict(NEW_X) - TRUTH)
    assert model.cv_score_ == pytest.approx(model.score(NEW_X, NEW_Y), abs=0.03)
    assert model.weights_.min() >= 0
    assert model.weights_.sum() == pytest.approx(1)
    assert dict(zip(model.coef_names_, model.coef_, strict=True)) == {"kind=q": pytest.approx(3, abs=0.3)}


def test_the_summary_starts_with_the_held_out_score_and_claims_no_optimum(model):
    assert model.summary().startswith(f"Held out   R-squared {model.cv_score_:.4f}")
    assert "optimal" not in model.summary()


@pytest.mark.parametrize("coverage", [0.5, 0.9])
def test_intervals_cover_quiet_and_noisy_rows_alike(model, coverage):
    low, high = model.predict_interval(NEW_X, coverage)
    is_inside, is_noisy = (low <= NEW_Y) & (high >= NEW_Y), NEW_X.b > 1
    assert is_inside.groupby(is_noisy).mean().tolist() == pytest.approx([coverage] * 2, abs=0.07)
    assert np.mean((high - low)[is_noisy]) > 1.7 * np.mean((high - low)[~is_noisy])


def test_a_coverage_beyond_the_rows_is_warned_of(model):
    with pytest.warns(FitWarning, match="too few training rows"):
        model.predict_interval(X, 0.999)
    with pytest.raises(ValueError, match="coverage must be a number between 0 and 1"):
        model.predict_interval(X, 90)


def test_tangents_lie_on_one_side_and_within_the_error(model):
    def excess(rows, intercepts, slopes):
        planes = np.min(intercepts + rows.iloc[:, :3].to_numpy() @ slopes.T, axis=1)
        return planes + model.coef_ * (rows.kind == "q") - model.predict(rows)

    coarse, fine = model.planes(max_error=1.0), model.planes(max_error=0.1)
    assert len(coarse[0]) < len(fine[0]) < len(X)
    assert excess(X, *fine).max() <= 0.1 < excess(X, *coarse).max() <= 1.0
    assert excess(NEW_X.assign(a=9 * NEW_X.a), *fine).min() > -1e-9


def test_a_store_and_a_pickle_keep_everything(model, tmp_path):
    model.save(tmp_path)
    for copy in (dcvx.load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert copy.get_params() == model.get_params()
        assert copy.summary().startswith(model.summary())
        pd.testing.assert_series_equal(copy.weights_, model.weights_)
        np.testing.assert_array_equal(copy.predict_interval(NEW_X), model.predict_interval(NEW_X))


def test_lazy_rows_get_lazy_intervals():
    x = np.linspace(-1, 1, 30)[:, None]
    model = ConvexEnsemble(cv=2).fit(x, np.cos(40 * x[:, 0]))
    ends = model.predict_interval(da.from_array(x, 7))
    np.testing.assert_allclose([end.compute() for end in ends], model.predict_interval(x))


@pytest.mark.parametrize("estimator", [ConvexEnsemble(cv=2), MaxAffineRegressor(3)], ids=["ensemble", "planes"])
def test_awkward_data_that_a_plane_fits_are_fitted(estimator):
    a = np.random.default_rng(0).normal(size=20)
    rows = np.c_[1e9 + a, np.ones(20), 2e-8 * a, a > 0]
    for y in (np.full(20, 7.0), 1e12 * (a + (a > 0))):
        expected = LinearRegression().fit(np.c_[a, a > 0], y).predict(np.c_[a, a > 0])
        np.testing.assert_allclose(estimator.fit(rows, y).predict(rows), expected, atol=1e-4 * abs(y).max())
    with pytest.raises(ValueError, match="overflows"):
        estimator.predict([[0, 0, 1e308, 0]])


def test_the_wrong_shape_is_warned_of():
    x = np.linspace(-1, 1, 45)
    with pytest.warns(FitWarning, match='Try shape="concave"'):
        ConvexEnsemble(cv=2).fit(x[:, None], 0.05 * np.cos(99 * x) - x**2)


@pytest.mark.parametrize(
    "estimator",
    [ConvexEnsemble(cv=1), ConvexEnsemble(random_state=-1), ConvexEnsemble(max_time=0), MaxAffineRegressor(2.5)],
    ids=repr,
)
def test_a_bad_parameter_is_named(estimator):
    name = repr(estimator).partition("(")[2].partition("=")[0]
    with pytest.raises(ValueError, match=f"^{name} must be"):
        estimator.fit([[0], [1], [2]], [0, 1, 2])


def test_given_folds_keep_groups_apart():
    x = np.random.default_rng(0).normal(size=(8, 8)).repeat(5, axis=0) + 1e-3 * np.cos(np.arange(40))[:, None]
    y, groups = np.cos(9 * np.arange(8)).repeat(5), np.arange(40) // 5
    splits = list(GroupKFold(2).split(x, y, groups))
    assert ConvexEnsemble(cv=splits).fit(x, y).cv_score_ < 0.5 < ConvexEnsemble(cv=3).fit(x, y).cv_score_
    with pytest.raises(ValueError, match="hold out each row once"):
        ConvexEnsemble(cv=TimeSeriesSplit(2)).fit(x, y)


def test_beyond_the_data_a_parabola_bends_on_and_a_cone_does_not():
    x, far = np.random.default_rng(0).standard_t(3, (45, 1)), np.array([[-20.0], [20.0]])
    for function in (np.square, np.abs):
        model = ConvexEnsemble(cv=3).fit(x, function(x[:, 0]) + 0.01 * np.cos(np.arange(45)))
        np.testing.assert_allclose(model.predict(far), function(far[:, 0]), rtol=0.1)


def test_where_no_curve_helps_it_is_the_least_squares_line():
    x = np.geomspace(1, 1000, 30)[:, None]
    y = -np.sqrt(x[:, 0]) * np.log(x[:, 0])
    model = ConvexEnsemble(shape="concave", cv=3).fit(x, y)
    np.testing.assert_allclose(model.predict(x), LinearRegression().fit(x, y).predict(x), atol=1e-6)
