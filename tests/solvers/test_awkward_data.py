import dask
import numpy as np
import pytest

from dcvx import ConvexRegressor
from tests.reference import Statement, assert_certified, bowl

X, Y = bowl(26, 2)
GRID = np.indices((5, 5)).reshape(2, -1).T
SMALL = {
    "two rows": (X[:2], Y[:2], None),
    "fewer rows than features": (*bowl(4, 9), None),
    "constant column": (np.c_[X, np.full(26, 0.1)], Y, None),
    "collinear columns": (np.c_[X, X[:, 0], X @ [2, -3]], Y, None),
    "some rows tied": (X.round(0), Y, None),
    "grid of integers": (GRID, (10 * Y[:25] + (GRID[:, 0] - 2) ** 2).astype(int), None),
    "noise-free": (*bowl(26, 2, noise=0), None),
    "exactly linear": (X, X @ [1, 2], None),
    "float32": (X.astype(np.float32), Y.astype(np.float32), None),
    "booleans": (X > 0, Y, None),
    "scales 1e12 apart": (X * [1e-6, 1e6], Y, None),
    "offset of 1e9": (X + 1e9, Y, None),
    "tiny weights": (X, Y, np.full(26, 1e-3)),
}


@pytest.mark.parametrize("name", SMALL)
def test_small_awkward_data_agree_with_piqp(method, name):
    X, y, w = SMALL[name]
    model = ConvexRegressor(gamma=0.02, method=method, block_size=9).fit(X, y, w)
    assert_certified(model, X, y, w)
    assert model.report_.objective == pytest.approx(Statement(model, X, y, w).solve(0.02)[0], rel=1e-4)
    np.testing.assert_allclose(model.predict(X), model.fitted_, atol=1e-9)


@pytest.mark.parametrize("gamma", [0, 1e-3])
@pytest.mark.parametrize(
    ("X", "y", "level"),
    [(X[:1], Y[:1], Y[0]), (X, np.full(26, 0.1), 0.1), (np.full((26, 2), 0.3), Y, Y.mean())],
    ids=["one row", "constant target", "all rows tied"],
)
def test_a_constant_is_optimal(method, gamma, X, y, level):
    model = ConvexRegressor(gamma=gamma, method=method, block_size=9).fit(X, y)
    assert_certified(model, X, y)
    np.testing.assert_allclose(model.predict(X + 5), level, rtol=1e-13)
    assert not model.slopes_.any()


def test_rows_of_no_weight_take_the_fitted_function_and_do_not_affect_it(method):
    w = np.r_[np.zeros(6), np.ones(20)]
    features, y = np.r_[X[6:7], 5 * X[1:6], X[6:]], np.r_[np.full(6, 1e3), Y[6:]]
    model = ConvexRegressor(gamma=0.02, method=method, block_size=9).fit(features, y, w)
    without = ConvexRegressor(gamma=0.02, method=method, block_size=9).fit(X[6:], Y[6:])
    assert_certified(model, features, y, w)
    np.testing.assert_allclose(model.fitted_, without.predict(features), atol=1e-9)


def test_a_target_at_a_large_offset_fits_as_well_as_rounding_allows():
    np.testing.assert_allclose(
        ConvexRegressor().fit(X, Y + 1e9).fitted_ - 1e9, ConvexRegressor().fit(X, Y).fitted_, atol=1e-3
    )


def hard_data(kind):
    rng = np.random.default_rng(7)
    X, w = rng.uniform(-1, 1, (1500, 3)), None
    if kind == "heavy tails":
        X = rng.standard_cauchy((1500, 2))
    elif kind == "skewed":
        X = np.exp(1.5 * rng.normal(size=X.shape))
    elif kind == "near-ties":
        X = X[rng.integers(60, size=1500)] + rng.normal(size=X.shape) * 10 ** rng.uniform(-12, -2, (1500, 1))
    elif kind == "uneven weights":
        w = np.exp(2 * rng.normal(size=1500))
    truth = {"flat": X.sum(1), "wrong shape": -(X**2).sum(1)}.get(kind, np.sqrt(1 + (X**2).sum(1)))
    return X, truth + 0.3 * rng.normal(size=1500), w


@pytest.mark.parametrize("kind", ["heavy tails", "skewed", "near-ties", "uneven weights", "flat", "wrong shape"])
def test_hard_data_are_certified(kind):
    X, y, w = hard_data(kind)
    assert_certified(ConvexRegressor().fit(X, y, w), X, y, w)


@pytest.mark.parametrize("options", [{"tol": 1e-8}, {"gamma": 1e-8}, {"gamma": 1e3}], ids=str)
def test_extreme_options_are_certified(options):
    X, y = bowl(600, 3)
    assert_certified(ConvexRegressor(**options).fit(X, y), X, y)


def test_a_problem_split_over_strips_and_threads_is_certified():
    X, y = bowl(5000, 4)
    with dask.config.set(num_workers=3):
        assert_certified(ConvexRegressor().fit(X, y), X, y)


@pytest.mark.parametrize("scales", [[1, 1e6], [1e-6, 1e6], [1e8, 1e8], [1e-8, 1e-8]], ids=str)
def test_raw_units_that_make_gamma_extreme_are_certified(scales):
    X, y = bowl(200, 2, noise=0.1)
    assert_certified(ConvexRegressor(standardize=False).fit(X * scales, y), X * scales, y)
