from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from dcvx import StochasticFrontier
from tests.frontier.firms import OUTPUTS, finnish, simulated

MODELS = list(product(["production", "cost"], ["multiplicative", "additive"], ["variable", "constant"]))


def residuals_by_cvxpy(X, Z, y, w, kind, error, returns):
    """On all pairs, with an intercept and slopes for each firm. Logarithms are replaced by their tangents."""
    count = len(y)
    intercepts, slopes, coef = cp.Variable(count), cp.Variable(X.shape, nonneg=True), cp.Variable(Z.shape[1])
    level, rate = cp.Parameter(count), cp.Parameter(count)
    f = intercepts + cp.sum(cp.multiply(slopes, X), axis=1)
    constraints = [(1 if kind == "cost" else -1) * (f[:, None] - X @ slopes.T - intercepts[None, :]) >= 0]
    constraints += [intercepts == 0] * (returns == "constant")
    residuals = level - cp.multiply(rate, f) - Z @ coef
    problem, at = cp.Problem(cp.Minimize(w @ residuals**2), constraints), y
    for _ in range(1 if error == "additive" else 6):
        level.value, rate.value = (y, np.ones(count)) if error == "additive" else (np.log(y / at) + 1, 1 / at)
        problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
        at = f.value
    return (y - at if error == "additive" else np.log(y / at)) - Z @ coef.value, coef.value


@pytest.mark.parametrize("has_context", [False, True])
@pytest.mark.parametrize(("kind", "error", "returns"), MODELS)
def test_every_model_against_a_general_solver(kind, error, returns, has_context):
    seed = MODELS.index((kind, error, returns))
    X, y, _ = simulated(14, kind, error, "constant", effect=0.4, seed=seed)
    X[0, :2], w = X[1, :2], np.random.default_rng(seed).uniform(0.5, 2, 14)
    model = StochasticFrontier(kind=kind, error=error, returns=returns, linear_features=[2] * has_context, tol=1e-6)
    model.fit(X[:, : 2 + has_context], y, w)
    residuals, coef = residuals_by_cvxpy(X[:, :2], X[:, 2:] * has_context, y, w, kind, error, returns)
    assert w @ model.residuals_**2 == pytest.approx(w @ residuals**2, rel=1e-5)
    np.testing.assert_allclose(model.residuals_, residuals, atol=1e-3)
    np.testing.assert_allclose(model.coef_, coef[: int(has_context)], atol=2e-3)
    assert model.report_.status == ("optimal" if error == "additive" else "stationary")


@pytest.mark.parametrize(
    ("kind", "returns", "context", "squares", "expected"),
    [
        ("cost", "constant", ["PerUndGr"], 1.714461, {"coef_": 0.360923}),
        ("cost", "constant", [], 1.911133, {"sigma_u_": 0.136175, "sigma_v_": 0.121388}),
        ("cost", "variable", [], 1.558950, {"sigma_u_": 0.0}),
        ("cost", "variable", ["PerUndGr"], 1.325985, {"coef_": 0.421658}),
        ("production", "constant", [], 11.15050, {"sigma_u_": 0.29697, "sigma_v_": 0.30535}),
        ("production", "variable", [], 11.10984, {"sigma_u_": 0.23270, "sigma_v_": 0.32427}),
    ],
)
def test_the_finnish_firms_against_an_interior_point_solver(kind, returns, context, squares, expected):
    firms, (features, target) = finnish(), (OUTPUTS, "TOTEX") if kind == "cost" else (["OPEX", "CAPEX"], "Energy")
    model = StochasticFrontier(kind=kind, returns=returns, linear_features=context)
    model.fit(firms[features + context], firms[target])
    assert model.residuals_ @ model.residuals_ == pytest.approx(squares, abs=1e-4)
    for name, value in expected.items():
        assert getattr(model, name) == pytest.approx(value, rel=0.005)


@pytest.mark.parametrize("returns", ["variable", "constant"])
def test_units_do_not_matter(returns):
    X, y, _ = simulated(60, "cost", returns=returns, effect=0.4)
    model = StochasticFrontier(kind="cost", returns=returns, linear_features=[2])
    before = model.fit(X, y).residuals_
    np.testing.assert_allclose(model.fit(X * [1e9, 1e-6, 1] + [0, 0, 2000], y * 1e-8).residuals_, before, atol=2e-3)


@pytest.mark.parametrize("columns", [[1.0], [1.0, 0.3, 0.0]])
def test_firms_on_one_ray_get_the_geometric_mean_of_their_ratios(columns):
    X, y, _ = simulated(40, returns="constant", n=1)
    model, ratios = StochasticFrontier(returns="constant").fit(X[:, :1] * columns, y), np.log(y / X[:, 0])
    np.testing.assert_allclose(model.residuals_, ratios - ratios.mean(), atol=1e-4)


@pytest.mark.parametrize("kind", ["production", "cost"])
def test_a_full_step_below_zero_is_cut_short(kind):
    """A falling target gets a constant, its geometric mean. Half of the linearised targets are negative."""
    x, y = np.arange(20.0)[:, None], np.exp(np.linspace(4, -4, 20))
    np.testing.assert_allclose(StochasticFrontier(kind=kind).fit(x, y).residuals_, np.log(y), atol=1e-2)


def test_a_penalty_flattens_the_function():
    X, y, _ = simulated(60)
    slopes = [StochasticFrontier(gamma=gamma).fit(X[:, :2], y).gradient(X[:, :2]).mean() for gamma in (1e-3, 10)]
    assert slopes[1] < 0.3 * slopes[0]


def test_a_fit_that_runs_out_of_time_says_so_and_has_finite_scores():
    X, y, _ = simulated(60)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model = StochasticFrontier(max_time=1e-9).fit(X, y)
    assert model.report_.status == "max_time"
    assert np.isfinite(model.residuals_).all()
    assert (model.predict(X) > 0).all()
