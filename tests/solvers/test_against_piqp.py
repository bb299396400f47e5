import numpy as np
import pandas as pd
import pytest

from dcvx import ConvexRegressor
from tests.reference import FIRMS, Statement, assert_certified, bowl


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("monotonic_cst", [None, 1, -1, [1, 0, -1]])
@pytest.mark.parametrize("shape", ["convex", "concave"])
@pytest.mark.usefixtures("one_thread")
def test_every_shape_agrees_with_piqp(method, shape, monotonic_cst, standardize):
    X, y = bowl(30, 3)
    y = (y if shape == "convex" else -y) + X @ [1, 0.2, -1]
    X = X * [1, 2, 0.5] + 3
    w = np.random.default_rng(1).uniform(0.5, 2, 30)
    options = {"shape": shape, "monotonic_cst": monotonic_cst, "standardize": standardize}
    model = ConvexRegressor(**options, gamma=0.03, method=method, block_size=11, tol=1e-6).fit(X, y, w)
    optimum, fitted = Statement(model, X, y, w).solve(0.03)

    assert_certified(model, X, y, w)
    assert model.report_.method == method
    assert model.report_.lower_bound <= optimum * (1 + 1e-9) <= model.report_.objective * (1 + 2e-9)
    assert w @ (model.fitted_ - fitted) ** 2 <= 2e-6 * optimum  # by strong convexity
    assert 0.1 < model.score(X, y, w) < 0.999  # the constraints bind, and the fit is not flat


@pytest.mark.parametrize("n", [1, 2, 12, 40])
def test_any_number_of_features_agrees_with_piqp(method, n):
    X, y = bowl(28, n, seed=n)
    model = ConvexRegressor(gamma=0.02, monotonic_cst=[1] + [0] * (n - 1), method=method, block_size=10, tol=1e-6)
    assert_certified(model.fit(X, y), X, y)
    assert model.report_.objective == pytest.approx(Statement(model, X, y).solve(0.02)[0], rel=1e-6)


def test_gamma_zero_agrees_with_plain_least_squares(method):
    X, y = bowl(16, 1, seed=3)
    model = ConvexRegressor(gamma=0, method=method, block_size=8, tol=1e-3).fit(X, y)
    assert_certified(model, X, y)
    assert 0 < model.report_.gamma < 1e-2
    assert 0.5 * ((model.fitted_ - y) ** 2).sum() == pytest.approx(Statement(model, X, y).solve(0)[0], rel=1e-3)


@pytest.mark.parametrize("standardize", [True, False])
def test_gamma_zero_gives_the_known_sum_of_squares_for_the_finnish_firms(standardize):
    firms = pd.read_csv(FIRMS)
    X, y = firms[["OPEX", "CAPEX"]], firms["Energy"]
    model = ConvexRegressor(shape="concave", monotonic_cst=1, gamma=0, standardize=standardize).fit(X, y)
    assert_certified(model, X, y)
    assert ((model.fitted_ - y) ** 2).sum() == pytest.approx(2_490_681.66, rel=1e-5)


def test_gamma_zero_interpolates_noise_free_data():
    X, y = bowl(200, 2, noise=0)
    np.testing.assert_allclose(ConvexRegressor(gamma=0).fit(X, y).fitted_, y, atol=1e-4)


@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize("kind", ["far point", "unequal units", "nearly collinear"])
def test_gamma_zero_does_not_stop_where_the_fit_only_rests(kind, n):
    X, y = bowl(40, n, noise=0.1)
    reference = X
    if kind == "far point":
        X, y = np.r_[X, np.full((1, n), 1e3)], np.r_[y, 5e3 * n]
        reference = X
    elif kind == "unequal units":
        X = X * [1e5, 1][-n:]
    else:  # least squares is the same after any linear change of the features
        X = X @ np.array([[1, 1], [0, 1e-4]])[:n, :n]
    model = ConvexRegressor(gamma=0, standardize=False).fit(X, y)
    least = Statement(model, reference, y).solve(0)[0]
    assert 0.5 * ((model.fitted_ - y) ** 2).sum() == pytest.approx(least, rel=1e-3)
