import numpy as np
import pytest
from scipy.optimize import approx_fprime

import dcvx
from dcvx import ConvexRegressor, StoreError
from tests.reference import bowl

X, Y = bowl(600, 3, noise=0.05)
FAR = np.random.default_rng(1).normal(size=(300, 3)) * np.logspace(-1, 3, 300)[:, None]
MODELS = {
    "convex": ({}, X, 10 * Y),
    "concave, monotone, with a linear term": (
        {"shape": "concave", "monotonic_cst": [1, -1, 0], "linear_features": [2]},
        X + 5,
        -10 * ((X[:, :2] - [0.7, -0.7]) ** 2).sum(1) + X[:, 2],
    ),
    "homogeneous": ({"homogeneous": True}, X, 10 * np.sqrt((X**2).sum(1)) + Y),
}


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    options, X, y = MODELS[request.param]
    return ConvexRegressor(**options).fit(X, y), X


def by_planes(model, X):
    (intercepts, slopes), sign = model.planes(), 1 if model.shape == "convex" else -1
    n = slopes.shape[1]
    return sign * (sign * (intercepts + X[:, :n] @ slopes.T)).max(axis=1) + X[:, n:] @ getattr(
        model, "coef_", np.zeros(0)
    )


def test_the_planes_are_the_function(case):
    model, X = case
    np.testing.assert_allclose(by_planes(model, np.r_[X, FAR]), model.predict(np.r_[X, FAR]), atol=1e-9)


@pytest.mark.parametrize(("max_error", "most_planes"), [(1e3, 1), (0.5, 100), (1e-9, 600)])
def test_a_compressed_model_is_near_at_the_training_points(case, max_error, most_planes):
    model, X = case
    small = model.compress(max_error)
    assert type(small) is type(model)
    assert len(small.planes()[0]) <= most_planes
    assert np.abs(by_planes(small, X) - model.fitted_).max() <= max_error
    np.testing.assert_allclose(small.predict(FAR), by_planes(small, FAR), atol=1e-9)
    assert not (model.homogeneous and small.predict(np.zeros((1, 3))).round(9).any())
    assert small.report_.objective >= model.report_.lower_bound
    assert np.abs(small.compress(0.5).predict(X) - small.predict(X)).max() <= 0.5


@pytest.mark.parametrize("max_error", [1.0, 1e-3, 1e-320])
def test_a_smooth_model_is_near_everywhere_and_never_overflows(case, max_error):
    model, X = case
    smooth, points = model.smooth(max_error), np.r_[X, FAR]
    assert np.abs(smooth.predict(points) - model.predict(points)).max() <= max_error + 1e-9
    assert np.isfinite(smooth.gradient(points)).all()


def test_a_smooth_model_has_the_shape_and_its_own_gradient(case):
    model, X = case
    smooth, sign = model.smooth(0.3), 1 if model.shape == "convex" else -1
    gradient = smooth.gradient(X)
    for row, slopes in zip(X[:10], gradient, strict=False):
        numeric = approx_fprime(row, lambda point: smooth.predict(point[None])[0], 1e-7)
        np.testing.assert_allclose(slopes, numeric[: len(slopes)], atol=1e-4)
    assert (
        sign * (smooth.predict((X + X[::-1]) / 2) - (smooth.predict(X) + smooth.predict(X[::-1])) / 2)
    ).max() <= 1e-12
    assert model.monotonic_cst is None or (gradient * [1, -1] >= 0).all()


def test_they_are_saved_as_models_of_their_own(case, tmp_path):
    model, X = case
    model.save(tmp_path / "fit")
    derived = dcvx.load(tmp_path / "fit").compress(0.5).smooth(0.1)
    with pytest.raises(StoreError, match="derived_by"):
        derived.save(tmp_path / "fit")
    derived.save(tmp_path / "derived")
    np.testing.assert_array_equal(dcvx.load(tmp_path / "derived").predict(X), derived.predict(X))
    with pytest.raises(ValueError, match="smooth already"):
        derived.compress(1)
    with pytest.raises(ValueError, match="max_error must be a positive number"):
        model.smooth(0)
