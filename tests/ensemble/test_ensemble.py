import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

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


def survey(rows, seed):
    rng = np.random.default_rng(seed)
    answers = rng.integers(1, 6, (rows, 1))
    mean = 1 + 0.3 * (answers[:, 0] - 2) ** 2
    return answers, np.round(mean + 0.7 * rng.normal(size=rows)), mean


@pytest.mark.parametrize("cv", [3, KFold(3)], ids=["count", "splitter"])
def test_whole_numbers_are_fitted_scored_and_covered(cv):
    (answers, y, mean), (new, new_y, _) = survey(600, 0), survey(5000, 1)
    model = ConvexEnsemble(cv=cv).fit(answers, y)
    assert np.std(model.predict(answers) - mean) < 0.12  # That of the line is 0.5, and of the five means 0.07.
    assert model.cv_score_ == pytest.approx(1 - np.mean((y - mean) ** 2) / y.var(), abs=0.01)  # That of the truth.
    low, high = model.predict_interval(new, 0.8)
    assert np.mean((low <= new_y) & (new_y <= high)) == pytest.approx(0.8, abs=0.08)


def test_equal_rows_in_any_order_or_as_a_table_of_counts_give_one_model():
    answers, y, _ = survey(300, 0)
    distinct, counts = np.unique(np.c_[answers, y], axis=0, return_counts=True)
    expected = ConvexEnsemble(cv=2).fit(answers, y)
    for rows in (da.from_array(answers[::-1], 70), y[::-1]), (distinct[:, :1], distinct[:, 1], counts):
        assert ConvexEnsemble(cv=2).fit(*rows).cv_score_ == pytest.approx(expected.cv_score_, abs=1e-9)


def test_copies_of_rows_do_not_flatter_the_score():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30, 4)), rng.normal(size=30)
    once, thrice = (ConvexEnsemble(cv=2).fit(x.repeat(times, axis=0), y.repeat(times)) for times in (1, 3))
    assert thrice.cv_score_ == pytest.approx(once.cv_score_, abs=1e-6)


def test_intervals_cover_rows_whatever_their_weights():
    rng = np.random.default_rng(0)
    x, weight = rng.uniform(-1, 1, (5000, 1)), rng.lognormal(0, 1.5, 5000)
    y = x[:, 0] ** 2 + 0.2 * rng.normal(size=5000) / np.sqrt(weight)
    low, high = ConvexEnsemble(cv=2).fit(x[:400], y[:400], weight[:400]).predict_interval(x)
    assert np.mean((low <= y) & (y <= high)) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("column", [0, 1], ids=["feature", "target"])
def test_a_mistyped_cell_is_named_and_its_store_remembers(column, tmp_path):
    x = np.linspace(-1, 1, 45)
    rows = np.c_[x, x**2 + x + 0.1 * np.cos(99 * x)]
    with warnings.catch_warnings(action="error", category=FitWarning):
        ConvexEnsemble(cv=3).fit(rows[:, :1], rows[:, 1])
    rows[7, column] = 200
    with pytest.warns(FitWarning, match=r"Row\(s\) 7 \(y = ") as caught:
        ConvexEnsemble(cv=3, store=tmp_path).fit(rows[:, :1], rows[:, 1])
    assert str(caught[-1].message) in dcvx.load(tmp_path).summary()


@pytest.mark.parametrize("kind", [ConvexEnsemble, MaxAffineRegressor])
def test_a_wrong_direction_is_warned_of(kind):
    x = np.linspace(0, 10, 45)
    with pytest.warns(FitWarning, match="monotonic_cst"):
        kind(shape="concave", monotonic_cst=-1).fit(x[:, None], np.sqrt(x) + 0.05 * np.cos(99 * x))


@pytest.mark.parametrize("sign", [1, -1])
def test_value_bounds_hold_for_predictions_gradients_tangents_and_intervals(sign, tmp_path):
    x, far = np.linspace(0, 3, 45)[:, None], np.linspace(-9, 9, 50)[:, None]
    y = sign * (x[:, 0] + 0.3 * np.cos(99 * x[:, 0]))
    shape, bounds = ("convex", (0.0, 4.0)) if sign > 0 else ("concave", (-4.0, 0.0))
    free = ConvexEnsemble(shape=shape, cv=2).fit(x, y)
    ConvexEnsemble(shape=shape, cv=2, value_bounds=bounds, store=tmp_path).fit(x, y)
    model = dcvx.load(tmp_path)
    assert model.value_bounds == bounds
    assert "value_bounds of at least" in model.summary()
    is_held = sign * free.predict(far) < 0
    assert 0 < is_held.sum() < len(far)
    np.testing.assert_array_equal(model.predict(far), np.where(is_held, 0, free.predict(far)))
    np.testing.assert_array_equal(model.gradient(far), np.where(is_held[:, None], 0, free.gradient(far)))
    ends = np.array(model.predict_interval(far))
    assert (ends.min(), ends.max()) == bounds
    intercepts, slopes = model.planes(0.01)
    np.testing.assert_allclose(np.max(sign * (intercepts + far @ slopes.T), 1)[is_held], 0, atol=1e-12)
