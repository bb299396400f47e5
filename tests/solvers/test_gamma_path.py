from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning

import dcvx
from dcvx import ConvexRegressor
from dcvx._certificate.lower_bound import unpenalized_bound
from dcvx._solvers import gamma_path
from dcvx._solvers.newton import alcc_newton
from tests.problems import random_lists, random_problem
from tests.reference import bowl
from tests.solvers.random_problems import Case, Program

pytestmark = pytest.mark.filterwarnings("ignore::dcvx.FitWarning")
X, Y = bowl(20, 2)


@pytest.fixture(params=["proved", "observed"])
def end(request, monkeypatch):
    if request.param == "observed":
        monkeypatch.setattr(gamma_path, "_MOST_PAIRS", 0)
    return request.param


def least_squares_of_a_concave_curve(x, y, weight):
    """It is a line less a positive sum of hinges."""
    basis = np.c_[np.ones(len(x)), -np.ones(len(x)), x, -x, -np.maximum(x[:, None] - x, 0)]
    return nnls(np.sqrt(weight)[:, None] * basis, np.sqrt(weight) * y, maxiter=10_000)[1] ** 2 / 2


@pytest.mark.parametrize(("pin", "first_step"), [(1e9, 0.03), (1.0, 1e-5)], ids=["heavy row", "close pair"])
def test_the_path_passes_plateaus(end, pin, first_step):
    x, weight = np.r_[0, first_step, np.linspace(0.1, 1, 28)], np.r_[pin, np.ones(29)]
    y = np.sqrt(x) + np.r_[0, 0.2, np.random.default_rng(0).normal(0, 0.1, 28)]
    model = ConvexRegressor(shape="concave", gamma=0, tol=1e-3).fit(x[:, None], y, weight)
    least = least_squares_of_a_concave_curve(x, y, weight)
    assert (model.report_.status, model.report_.gamma_zero) == ("optimal", end)
    assert weight @ (model.fitted_ - y) ** 2 / 2 == pytest.approx(least, rel=1e-3)
    assert model.report_.loss_lower_bound <= least * (1 + 1e-9)


def test_a_plateau_that_outlasts_the_path_is_not_optimal(end):
    x, y = np.array([0, 1e-11, 1, 2, 3, 4]), np.array([0, 1, 2, 2, 3, 2.0])
    with pytest.warns(ConvergenceWarning, match="stalled"):
        assert not ConvexRegressor(shape="concave", gamma=0).fit(x[:, None], y).report_.gamma_zero


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "quantile", "tau": 0.9, "monotonic_cst": [1, 0, 0]},
        {"loss": "expectile", "tau": 0.2, "homogeneous": True},
        {"lipschitz": 1.0, "slope_bounds": ([-0.2, -np.inf, -np.inf], [np.inf] * 3)},
    ],
)
def test_every_model_is_proved_with_a_linear_term(options):
    z, weight = np.random.default_rng(1).uniform(0.5, 2, (2, len(Y)))
    options = options | {"shape": "convex", "gamma": 0, "homogeneous": "homogeneous" in options, "linear_features": [2]}
    report = ConvexRegressor(**options).fit(np.c_[X, z], Y + z, weight).report_
    least = Program(Case(X, z[:, None], Y + z, weight, options)).least_objective()
    assert report.gamma_zero == "proved"
    assert least * (1 - 1e-4) <= report.loss_lower_bound <= least * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_any_multipliers_give_a_true_bound(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, 12, 2, monotone=seed % 2)
    signs = np.isfinite(problem.slope_set.low[:2]) * 1 - np.isfinite(problem.slope_set.high[:2])
    options = {"shape": "convex", "gamma": 0, "homogeneous": False, "monotonic_cst": signs}
    least = Program(
        Case(problem.x[:, :2], np.zeros((12, 0)), problem.target, problem.weight, options)
    ).least_objective()
    lists, _ = random_lists(rng, 12)
    # These would prove far too much if their gradient in the slopes were overlooked.
    lists = replace(lists, lam=0.1 * lists.lam * (lists.by_entry(problem.target) > problem.target[lists.point]))
    assert -np.inf < unpenalized_bound(problem, lists, np.zeros(12)) <= least


def test_polished_multipliers_prove_a_quantile_sooner(monkeypatch):
    model, data = ConvexRegressor(loss="quantile", tau=0.9, gamma=0), bowl(1000, 3)
    polished = model.fit(*data).report_
    monkeypatch.setattr(alcc_newton, "_NEAR_END", 0.0)
    plain = model.fit(*data).report_
    assert polished.gamma_zero == plain.gamma_zero == "proved"
    assert polished.loss_lower_bound <= plain.objective
    assert polished.n_iter < plain.n_iter


def test_the_end_is_stored_and_put_in_words(end, tmp_path):
    fitted = ConvexRegressor(gamma=0, tol=1e-2, store=tmp_path).fit(X, Y)
    loaded = dcvx.load(tmp_path)
    assert loaded.report_ == fitted.report_ == ConvexRegressor(gamma=0, tol=0.1, store=tmp_path).fit(X, Y).report_
    assert f"No penalty {end}" in loaded.summary()
    assert f"gamma=0 is {end}" in " ".join(loaded._fitted_model().explanations().values())


def test_a_stored_end_that_was_never_checked_is_checked(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:  # as the first release stopped, and stored it
        patch.setattr("dcvx._solvers.loop.Loop.run", lambda loop, limits, after: loop._solve(1e-4, limits, after))
        early = ConvexRegressor(gamma=0, store=tmp_path).fit(X, Y).report_
    again = ConvexRegressor(gamma=0, store=tmp_path).fit(X, Y).report_
    assert (early.status, early.gamma_zero, again.gamma_zero) == ("optimal", "", "proved")
    assert again.gamma < early.gamma
