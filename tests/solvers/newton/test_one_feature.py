import numpy as np
import pytest

from dcvx import ConvexRegressor
from dcvx._solvers.newton import one_feature
from tests.reference import Statement, assert_certified, bowl


@pytest.mark.parametrize("careful", [False, True])
@pytest.mark.parametrize("monotonic_cst", [0, 1, -1])
@pytest.mark.parametrize("shape", ["convex", "concave"])
@pytest.mark.parametrize("seed", range(3))
def test_one_feature_is_solved_exactly_in_one_step(seed, shape, monotonic_cst, careful, monkeypatch):
    if careful:
        monkeypatch.setattr(
            one_feature._Line, "_drop_all_bent", lambda _, knots: one_feature._Spline(knots, None, np.inf)
        )
    X, y = bowl(35, 1, seed, noise=0.1)
    y, w = y if shape == "convex" else -y, np.random.default_rng(seed).uniform(0.2, 3, 35)
    model = ConvexRegressor(shape=shape, monotonic_cst=monotonic_cst, gamma=0.01).fit(X, y, w)
    assert_certified(model, X, y, w)
    assert model.n_iter_ == 1
    assert model.report_.gap < 1e-11
    assert model.report_.objective == pytest.approx(Statement(model, X, y, w).solve(0.01)[0], rel=1e-8)


@pytest.mark.parametrize("apart", [1e-6, 1e-12, 3e-16])
def test_near_ties_on_a_line_are_certified(apart):
    X, y = bowl(1200, 1)
    X[:600] = X[600:] + apart
    model = ConvexRegressor().fit(X, y)
    np.testing.assert_allclose(model.predict(X), model.fitted_, atol=1e-10)
    assert model.report_.status == "optimal"
    tied = ConvexRegressor().fit(np.r_[X[600:], X[600:]], y)
    assert model.report_.objective == pytest.approx(tied.report_.objective, rel=2e-4)


def test_newton_rounds_follow_a_spoilt_answer(monkeypatch):
    monkeypatch.setattr(one_feature, "_MAX_ROUNDS", 1)
    X, y = bowl(300, 1)
    model = ConvexRegressor().fit(X, y)
    assert_certified(model, X, y)
    assert model.n_iter_ > 1
