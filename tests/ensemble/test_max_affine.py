import numpy as np
import pytest

import dcvx
from dcvx import MaxAffineRegressor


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
