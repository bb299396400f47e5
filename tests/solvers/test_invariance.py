"""Seeded properties: what must not matter changes the answer by no more than `tol` allows."""

import dask
import numpy as np
import pytest

from dcvx import ConvexRegressor
from tests.reference import assert_certified, bowl

TOL = 1e-5
pytestmark = [pytest.mark.parametrize("seed", range(3)), pytest.mark.usefixtures("one_thread")]


@pytest.fixture
def case(seed, method):
    rng = np.random.default_rng(seed)
    X, y = bowl(int(rng.integers(30, 50)), int(rng.integers(4, 8)), seed)
    shape = rng.choice(["convex", "concave"])
    options = {"shape": str(shape), "monotonic_cst": rng.integers(-1, 2, X.shape[1]).tolist(), "gamma": 0.2}

    def fit(X, y, w=None, block_size=16):
        model = ConvexRegressor(**options, method=method, block_size=block_size, tol=TOL).fit(X, y, w)
        assert_certified(model, X, y, w)
        return model

    return rng, X, y if shape == "convex" else -y, fit


def assert_same(one, other, rows=slice(None), unit=1.0):
    objective = one.report_.objective
    assert other.report_.objective / unit**2 == pytest.approx(objective, rel=TOL)
    # Each is within sqrt(2·tol·objective) of the optimum.
    assert np.linalg.norm(one.fitted_[rows] - other.fitted_ / unit) <= 2 * np.sqrt(2 * TOL * objective)


def test_row_order(case):
    rng, X, y, fit = case
    order = rng.permutation(len(y))
    assert_same(fit(X, y), fit(X[order], y[order]), order)


def test_block_size(case):
    rng, X, y, fit = case
    assert_same(fit(X, y, block_size=1000), fit(X, y, block_size=int(rng.integers(7, 15))))


def test_number_of_threads(case):
    _, X, y, fit = case
    with dask.config.set(num_workers=1):
        alone = fit(X, y)
    with dask.config.set(num_workers=5):
        assert_same(alone, fit(X, y))


def test_units(case):
    rng, X, y, fit = case
    scale, unit = 10.0 ** rng.uniform(-6, 6, X.shape[1]), 10.0 ** rng.uniform(-6, 6)
    assert_same(fit(X, y), fit((X + 50) * scale, y * unit), unit=unit)


def test_a_weight_equals_repeated_rows(case):
    rng, X, y, fit = case
    counts = rng.integers(0, 4, len(y))
    rows = np.repeat(np.arange(len(y)), counts)
    assert_same(fit(X, y, counts), fit(X[rows], y[rows]), rows)
