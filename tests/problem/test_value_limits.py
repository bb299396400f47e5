"""`value_bounds` and `through`."""

import pickle

import numpy as np
import pandas as pd
import pytest

import dcvx
from dcvx import ConvexRegressor, ConvexRegressorCV
from dcvx._solvers.newton.alcc_newton import AlccNewton
from tests.problem.reference import Model
from tests.problem.test_against_cvxpy import PIECES, problem

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
EVERYTHING = ("bounds", "lipschitz", "quantile", "linear", "homogeneous")
LINE = np.linspace(0, 4, 41)[:, None]
FAR = np.linspace(-20, 24, 89)[:, None]


def hockey_stick(sign=1):
    """The plain fit dips below zero, and goes on falling to the right."""
    return sign * (np.maximum(2 - LINE[:, 0], 0) - 0.1 * LINE[:, 0] + np.random.default_rng(0).normal(0, 0.1, 41))


def kept_at_zero(sign, **more):
    shape = {"shape": "convex" if sign > 0 else "concave", "value_bounds": (0, None)[::sign]}
    return ConvexRegressor(**shape, through=([[0.05]], [3 * sign]), **more).fit(LINE, hockey_stick(sign))


@pytest.mark.parametrize("limits", ["value_bounds", "through", "both"])
@pytest.mark.parametrize("names", [(), *((name,) for name in PIECES), EVERYTHING], ids="+".join)
def test_against_cvxpy(names, limits):
    """The limits are met by a plane that is allowed, so they are feasible. One point is a row, and one is not."""
    model, X, Z, y, w = problem(names, len(limits) + len("".join(names)))
    points = np.array([X[3], [1.0, 50.0]])
    plane = np.r_[X, points] @ [0.5, 0.005]
    if limits != "through":
        model.value_bounds = (plane.min(), plane.max())
    if limits != "value_bounds":
        model.through = (points, plane[-2:])
    reference = Model(model.fit(np.c_[X, Z], y, w), X, Z, y, w)
    assert model.report_.objective == pytest.approx(reference.optimum(), rel=1e-6)
    reference.assert_certified()
    np.testing.assert_allclose(model.predict(np.c_[X, Z]), model.fitted_, atol=1e-8)
    assert model._model.as_json()["r2"] == pytest.approx(model.score(np.c_[X, Z], y, w))
    if model.through:
        np.testing.assert_allclose(model.predict(np.c_[points, 0 * Z[:2]]), plane[-2:], atol=1e-10)


@pytest.mark.parametrize("constant", [0.0, 1.0])
def test_a_linear_term_that_is_or_is_not_an_intercept(constant):
    Z, y = np.c_[np.full(41, constant), np.arange(41) % 2], hockey_stick() - 1
    model = ConvexRegressor(value_bounds=(0, 1), linear_features=[1, 2], tol=1e-6).fit(np.c_[LINE, Z], y)
    assert model.report_.objective == pytest.approx(Model(model, LINE, Z, y, np.ones(41)).optimum(), rel=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_bound_that_the_shape_can_keep_holds_everywhere(sign):
    model = kept_at_zero(sign, slope_bounds=(None, -0.01) if sign > 0 else (0.01, None))
    small, smooth = model.compress(0.05), model.smooth(0.05)
    for one in model, small, small.compress(0.05), smooth:
        assert 0 <= (sign * one.predict(FAR)).min() <= (1e-3 if one is smooth else 0)
        differences = (one.predict(FAR + 0.0101 + 1e-7) - one.predict(FAR + 0.0101)) / 1e-7
        np.testing.assert_allclose(one.gradient(FAR + 0.0101)[:, 0], differences, atol=1e-4)
    for one in model, small:
        intercepts, slopes = one.planes()
        np.testing.assert_allclose((sign * (intercepts + FAR @ slopes.T)).max(1), sign * one.predict(FAR), atol=1e-9)
        assert one.predict([[0.05]]) == pytest.approx(3 * sign, abs=1e-10)
        assert one.report_.objective >= model.report_.lower_bound
    assert np.abs(smooth.predict(FAR) - model.predict(FAR)).max() <= 0.05
    assert np.abs(small.predict(LINE) - model.predict(LINE)).max() <= 0.05


def test_compression_lets_the_flat_plane_stand_for_the_points_at_the_bound():
    model = kept_at_zero(1)
    small = model.compress(0.05)
    assert len(small.planes()[0]) <= 6
    assert np.abs(small.predict(LINE) - model.fitted_).max() <= 0.05
    assert small.predict([[0.05]]) == pytest.approx(3, abs=1e-10)


def test_the_other_bound_holds_at_the_rows_only():
    model = ConvexRegressor(value_bounds=(None, 1.3)).fit(LINE, hockey_stick())
    assert model.fitted_.max() == pytest.approx(1.3, abs=1e-3)
    assert model.fitted_.max() <= 1.3 < model.predict([[-1]])[0]


def test_points_that_leave_no_freedom():
    model = ConvexRegressor(through=([-1, 0.3, 5], [-0.1, 0.03, 0.5])).fit(LINE, hockey_stick())
    np.testing.assert_allclose(model.fitted_, 0.1 * LINE[:, 0], atol=1e-10)


def test_a_point_may_differ_in_a_feature_that_no_row_varies():
    X = pd.DataFrame({"a": LINE[:, 0], "b": 1.0})
    points = pd.DataFrame({"b": [2.0], "a": [1.0]})
    model = ConvexRegressor(through=(points, [7.0])).fit(X, hockey_stick())
    assert model.predict(points) == pytest.approx(7, abs=1e-10)
    assert model.score(X, hockey_stick()) > 0.9


def test_without_a_penalty_the_end_is_proved():
    model = kept_at_zero(1, gamma=0)
    least = Model(model, LINE, np.zeros((41, 0)), hockey_stick(), np.ones(41)).optimum()
    assert model.report_.gamma_zero == "proved"
    assert model.report_.loss_lower_bound <= least * (1 + 1e-8)
    assert 0.5 * np.sum((model.fitted_ - hockey_stick()) ** 2) == pytest.approx(least, rel=1e-4)


def test_cross_validation_and_cells():
    for model in ConvexRegressorCV(gammas=[0.1, 0.01], cv=2), ConvexRegressor(max_points=10):
        model.set_params(value_bounds=(0, None), through=([0.05], [3])).fit(LINE, hockey_stick())
        assert 0 <= model.predict(FAR).min() < 1e-3
        assert model.predict([[0.05]]) == pytest.approx(3, abs=1e-10)
        assert model.multipliers_.shape == (model.report_.n_points,) * 2


def test_in_shards(monkeypatch, tmp_path):
    whole = kept_at_zero(1)
    monkeypatch.setattr(AlccNewton, "_outgrows_a_worker", lambda _: True)
    assert kept_at_zero(1, store=tmp_path).report_.objective == pytest.approx(whole.report_.objective, rel=1e-4)


def test_a_fit_resumes_and_loads_with_its_limits(tmp_path, monkeypatch):
    monkeypatch.setattr("dcvx._solvers.newton.alcc_newton.is_line", lambda _: False)  # The knots take one iteration.
    with pytest.warns(match="max_iter"):
        early = kept_at_zero(1, store=tmp_path, max_iter=2)
    assert early.predict([[0.05]]) == pytest.approx(3, abs=1e-10)
    model = kept_at_zero(1, store=tmp_path)
    assert model.n_iter_ <= kept_at_zero(1).n_iter_ + 2
    for other in dcvx.load(tmp_path), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(other.predict(FAR), model.predict(FAR))
        assert "value_bounds of at least 0; through f(0.05) = 3" in other.summary()
    np.testing.assert_allclose(dcvx.load(tmp_path).fit(LINE, hockey_stick()).fitted_, model.fitted_, atol=1e-2)
    with pytest.raises(dcvx.StoreError, match="value_bounds"):
        model.set_params(value_bounds=(-1, None)).fit(LINE, hockey_stick())


@pytest.mark.parametrize(
    ("options", "culprits"),
    [
        ({"through": ([0, 1, 2, 9], [0, 2, 1, 50])}, "through f(0) = 0, f(1) = 2, f(2) = 1"),
        ({"through": ([1, 1], [0, 2]), "lipschitz": 9}, "through f(1) = 0, f(1) = 2"),
        ({"through": ([0, 1], [1, 0]), "monotonic_cst": 1}, "through f(0) = 1, f(1) = 0; monotonic_cst"),
        ({"through": ([0, 1], [0, 2]), "lipschitz": 1.9}, "through f(0) = 0, f(1) = 2; lipschitz"),
        ({"through": ([0, 1], [-1, 2]), "value_bounds": (0, 9)}, "value_bounds of at least 0; through f(0) = -1"),
        ({"through": ([0, 1], [1, 2]), "homogeneous": True}, "homogeneous; through f(0) = 1"),
        (
            {"through": ([0, 1], [0, 2]), "value_bounds": (0, 7)},
            "value_bounds of at most 7; through f(0) = 0, f(1) = 2",
        ),
        ({"value_bounds": (0, 1), "slope_bounds": (0.3, 9)}, "value_bounds of at least 0 and at most 1; slope_bounds"),
    ],
)
def test_a_conflict_is_refused_with_just_its_parts(options, culprits, tmp_path):
    with pytest.raises(ValueError, match="No convex function") as refusal:
        ConvexRegressor(**options, store=tmp_path / "fit").fit(LINE, hockey_stick())
    assert f": {culprits}. Change" in str(refusal.value)
    assert not (tmp_path / "fit").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value_bounds": 0}, r"must be \(low, high\)"),
        ({"value_bounds": (2, 1)}, "above its high"),
        ({"value_bounds": (np.nan, 1)}, "takes numbers"),
        ({"value_bounds": (1e200, None)}, "too far from y"),
        ({"through": [[0, 0]]}, r"must be \(X, y\)"),
        ({"through": ([[0, 0, 0]], [1])}, r"shape \(1, 3\).*x0, x1"),
        ({"through": ([[0, 0]], [1]), "linear_features": [1]}, "none for the linear_features"),
        ({"through": ([[0, np.nan]], [1])}, "missing or infinite"),
        ({"through": ([["a", 0]], [1])}, "takes numbers"),
        ({"through": ([0, 0], 1), "method": "papg"}, "cannot fit with through"),
        ({"value_bounds": (0, 1), "method": "alcc"}, "cannot fit with value_bounds"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        ConvexRegressor(**options).fit(np.c_[LINE, LINE**2], hockey_stick())
