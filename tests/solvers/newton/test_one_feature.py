import numpy as np
import pytest

from dcvx import ConvexRegressor
from dcvx._solvers.newton import one_feature
from tests.problem.reference import Model
from tests.reference import Statement, assert_certified, bowl


@pytest.mark.parametrize("careful", [False, True])
@pytest.mark.parametrize("monotonic_cst", [0, 1, -1])
@pytest.mark.parametrize("shape", ["convex", "concave"])
@pytest.mark.parametrize("seed", range(3))
def test_one_feature_is_solved_exactly_in_one_step(seed, shape, monotonic_cst, careful, monkeypatch):
    if careful:
        monkeypatch.setattr(one_feature._LocalModel, "dropping_all_bent", one_feature._LocalModel.dropping_first_bent)
    X, y = bowl(35, 1, seed, noise=0.1)
    y, w = y if shape == "convex" else -y, np.random.default_rng(seed).uniform(0.2, 3, 35)
    model = ConvexRegressor(shape=shape, monotonic_cst=monotonic_cst, gamma=0.01).fit(X, y, w)
    assert_certified(model, X, y, w)
    assert model.n_iter_ == 1
    assert model.report_.gap < 1e-11
    assert model.report_.objective == pytest.approx(Statement(model, X, y, w).solve(0.01)[0], rel=1e-8)


@pytest.mark.filterwarnings("ignore::dcvx.FitWarning")
@pytest.mark.parametrize("gamma", [0, 1e-3])
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "quantile", "tau": 0.8},
        {"loss": "quantile", "tau": 1, "shape": "concave", "monotonic_cst": 1},
        {"loss": "expectile", "tau": 0.9, "slope_bounds": (-0.5, 1.0)},
        {"loss": "huber", "delta": 0.3, "monotonic_cst": -1},
        {"loss": "expectile", "tau": 0.5, "value_bounds": (0.2, 0.7)},
        {"loss": "quantile", "through": (bowl(30, 1)[0][:1], [0.3]), "linear_features": [1]},
    ],
)
def test_every_model_is_solved_on_its_knots(options, gamma):
    X, y = bowl(30, 1, noise=0.1)
    z, w = np.random.default_rng(1).uniform(0.5, 2, (2, 30))
    Z = z[:, None][:, : len(options.get("linear_features", []))]
    y = y + Z.sum(axis=1)
    model = ConvexRegressor(gamma=gamma, **options).fit(np.c_[X, Z], y, w)
    reference, report = Model(model, X, Z, y, w), model.report_
    least = reference.optimum()
    assert report.status == "optimal"
    assert model.n_iter_ <= 3 * len(set(model._model.history["gamma"]))  # No ordinary round was needed.
    if gamma:
        assert report.objective == pytest.approx(least, rel=1e-4)
        reference.assert_certified()
    else:
        assert reference.objective(model.fitted_, model.slopes_, np.zeros(1)).value == pytest.approx(least, rel=1e-4)
        assert least * (1 - 1e-4) <= report.loss_lower_bound <= least * (1 + 1e-7)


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
    monkeypatch.setattr(one_feature, "_MAX_STEPS", 1)
    X, y = bowl(300, 1)
    model = ConvexRegressor().fit(X, y)
    assert_certified(model, X, y)
    assert model.n_iter_ > 3
