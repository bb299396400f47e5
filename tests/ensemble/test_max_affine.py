from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import least_squares, lsq_linear, minimize
from scipy.spatial.distance import pdist

import dcvx
from dcvx import FitWarning, MaxAffineRegressor


def test_planes_without_noise_are_found_exactly_and_spare_ones_left_out():
    X = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    planes = np.array([[0.0, -2, 0.5], [0.3, 0, -1], [0.1, 0.5, 2], [0, 2, -0.5]])
    model = MaxAffineRegressor(6).fit(X, np.max(planes[:, 0] + X @ planes[:, 1:].T, axis=1))
    np.testing.assert_allclose(np.column_stack(model.planes()), planes, atol=1e-6)


def test_a_parabola_gets_equal_segments():
    """On a segment of length h, the best line has a root mean squared error of h²/√180."""
    x = (np.arange(300) + 0.5) / 300
    intercepts, slopes = MaxAffineRegressor(5).fit(x[:, None], x**2).planes()
    np.testing.assert_allclose(-np.diff(intercepts) / np.diff(slopes[:, 0]), [0.2, 0.4, 0.6, 0.8], atol=1e-3)
    assert np.std(np.max(intercepts + x[:, None] * slopes.T, axis=1) - x**2) <= 0.2**2 / np.sqrt(180)


def test_one_plane_is_weighted_least_squares():
    rng = np.random.default_rng(0)
    X, y, weight = rng.normal(size=(40, 2)), rng.normal(size=40), rng.uniform(size=40)
    expected = np.linalg.lstsq(np.sqrt(weight)[:, None] * np.c_[np.ones(40), X], np.sqrt(weight) * y)[0]
    found = MaxAffineRegressor(1).fit(X, y, weight).planes()
    np.testing.assert_allclose(np.column_stack(found)[0], expected, atol=1e-6)


def test_the_minimum_of_the_planes_and_the_linear_term_are_the_prediction(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.uniform(1, 5, (80, 3))
    y = np.sqrt(X[:, 0] * X[:, 1]) - 2 * X[:, 2] + 0.01 * rng.normal(size=80)
    MaxAffineRegressor(3, shape="concave", monotonic_cst=1, linear_features=[2], store=tmp_path).fit(X, y)
    model = dcvx.load(tmp_path)
    intercepts, slopes = model.planes()
    assert (model.n_planes, len(slopes), model.coef_) == (3, 3, pytest.approx([-2], abs=0.02))
    np.testing.assert_allclose(np.min(intercepts + X[:, :2] @ slopes.T, 1) + model.coef_ * X[:, 2], model.predict(X))
    assert model.summary().count(f"R-squared {model.score(X, y):.4f}") == 1
    assert "on the training rows" in model.summary()
    assert f"Plane 3    {intercepts[2]:.6g} + {slopes[2, 0]:.6g} * x0 + {slopes[2, 1]:.6g} * x1\n" in model.summary()


def least_error_with_knots(x, y, knots, least_slope=-np.inf):
    hinges = np.c_[np.ones(len(x)), x, np.maximum(x[:, None] - knots, 0)]
    return 2 * lsq_linear(hinges, y, (np.r_[-np.inf, least_slope, np.zeros(len(knots))], np.inf), method="bvls").cost


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("case", ["skewed", "nearly straight", "increasing"])
def test_no_breakpoints_at_or_between_the_points_are_clearly_better(case, count):
    rng = np.random.default_rng(count)
    x = np.sort(rng.lognormal(0, 3, 16) if case == "skewed" else rng.uniform(-1, 1, 16))
    y = {"skewed": -np.log(abs(x)), "nearly straight": x, "increasing": x**2}[case] + 0.1 * rng.normal(size=16)
    places, is_increasing = np.r_[x[1:-1], (x[1:] + x[:-1]) / 2], case == "increasing"
    least = min(
        least_error_with_knots(x, y, knots, 0 if is_increasing else -np.inf)
        for knots in combinations(places, count - 1)
    )
    model = MaxAffineRegressor(count, monotonic_cst=int(is_increasing)).fit(x[:, None], y)
    assert np.sum((model.predict(x[:, None]) - y) ** 2) <= 1.001 * least


def test_eight_planes_follow_a_feature_over_many_orders_of_magnitude():
    """The logarithm looks alike at every scale, so its best pieces have equal ratios. This is their error."""
    x = np.geomspace(1e-4, 1e4, 400)
    one_piece = np.geomspace(1, 10, 50)
    error = np.std(np.polyval(np.polyfit(one_piece, np.log(one_piece), 1), one_piece) - np.log(one_piece))
    model = MaxAffineRegressor(8, shape="concave").fit(x[:, None], np.log(x))
    assert np.std(model.predict(x[:, None]) - np.log(x)) < 1.02 * error


@pytest.mark.parametrize("estimator", [MaxAffineRegressor(), dcvx.ConvexRegressor(gamma=0)], ids=repr)
def test_no_plane_is_given_twice(estimator):
    x = np.random.default_rng(0).uniform(-1, 1, (200, 1))
    intercepts, slopes = estimator.fit(x, 3 * x[:, 0] + 1).planes()
    assert np.all(pdist(np.c_[intercepts, slopes]) > 1e-9)
    np.testing.assert_allclose(np.max(intercepts + x @ slopes.T, axis=1), estimator.predict(x), atol=1e-9)


def test_one_plane_through_a_point_is_least_squares_about_it():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 3)), rng.normal(size=40)
    expected = np.linalg.lstsq(X - [1, 2, 0], y - 5)[0]
    model = MaxAffineRegressor(1, through=([[1, 2]], [5]), linear_features=[2]).fit(X, y)
    np.testing.assert_allclose(np.r_[model.planes()[1][0], model.coef_], expected, atol=1e-6)


def test_two_planes_through_the_origin_are_the_best_that_do():
    x = np.linspace(1, 5, 60)
    y = np.maximum(x, 3 * x - 6) + 0.5 + 0.1 * np.cos(99 * x)
    best = minimize(lambda p: np.sum((np.maximum(p[0] * x, p[1] * x + p[2]) - y) ** 2), [1, 3, -6], method="Powell")
    model = MaxAffineRegressor(2, through=([0], [0])).fit(x[:, None], y)
    assert np.sum((model.predict(x[:, None]) - y) ** 2) <= best.fun * (1 + 1e-6)
    assert model.predict([[0]]) == pytest.approx(0, abs=1e-12)


@pytest.mark.usefixtures("small_sample")
def test_points_and_hubers_loss_hold_for_all_rows_and_in_the_store(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 2, (2000, 2))
    truth, through = np.minimum(X[:, 0], X[:, 1]), ([[0.0, 0.0], [3.0, 1.0]], [0.0, 1.0])
    y = truth + 0.05 * rng.normal(size=2000) + np.where(np.arange(2000) % 100, 0, 1e4)
    model = MaxAffineRegressor(2, shape="concave", through=through, loss="huber", delta=0.5, store=tmp_path).fit(X, y)
    np.testing.assert_allclose(model.predict(through[0]), through[1], atol=1e-9)
    assert np.abs(model.predict(X) - truth).max() < 0.03
    assert dcvx.load(tmp_path).get_params() == model.get_params() | {"store": None}
    assert "huber at 0.5; through f(0, 0) = 0, f(3, 1) = 1" in model.summary()


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"through": ([0, 1, 2], [0, 5, 0])}, "No function with this shape"),
        ({"through": ([0, 1], [1, 0]), "monotonic_cst": 1}, "No function with this shape"),
        ({"through": ([0, 1, 2], [5, 0, 5]), "n_planes": 1}, "found no 1 plane"),
        ({"loss": "quantile"}, 'loss must be "squared" or "huber"'),
        ({"delta": 2}, 'delta is the level of loss="huber"'),
    ],
)
def test_what_planes_cannot_do_is_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        MaxAffineRegressor(**parameters).fit([[0], [1], [2], [3]], [0, 1, 3, 6])


def test_one_plane_under_hubers_loss_is_huber_regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2))
    y = X @ [1, -2] + rng.standard_t(3, 60)
    best = least_squares(lambda p: p[0] + X @ p[1:] - y, np.zeros(3), loss="huber", f_scale=0.3 * y.std()).x
    found = MaxAffineRegressor(1, loss="huber", delta=0.3).fit(X, y).planes()
    np.testing.assert_allclose(np.column_stack(found)[0], best, atol=2e-3)


@pytest.mark.parametrize("n", [1, 2])
def test_under_hubers_loss_a_spare_plane_does_not_chase_a_wild_value(n):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (100, n))
    truth = abs(X[:, 0])
    y = np.where(X[:, 0] == X[:, 0].max(), 1e6, truth + 0.03 * rng.normal(size=100))
    assert np.abs(MaxAffineRegressor(4, loss="huber").fit(X, y).predict(X) - truth).max() < 0.15


def test_planes_that_can_follow_the_noise_are_warned_of():
    X = np.random.default_rng(0).normal(size=(30, 8))
    with pytest.warns(FitWarning, match="coefficients for 30 rows"):
        MaxAffineRegressor().fit(X, X.sum(axis=1) + 2 * np.cos(99 * X[:, 0]))
