import sys

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from sklearn.exceptions import ConvergenceWarning

import dcvx
from dcvx import ConvexRegressor
from dcvx._problem.variables import Fit
from dcvx._solvers.paper.alcc import ByBlock, Subproblems, mapg
from dcvx._solvers.solver import Tuning
from tests.problems import random_problem
from tests.reference import Statement, assert_certified, bowl, constraint_matrix
from tests.solvers.paper.reference import Matrices, clustered

pytestmark = pytest.mark.usefixtures("one_thread")
X, Y = bowl(14, 3)
X[3] = X[9]
W = np.linspace(0.5, 2, 14)
PRINTED = {"as_printed": True}
VARIANTS = {
    "alcc": {"method": "alcc"},
    "alcc by apg": {"method": "alcc", "method_options": {"inner": "apg"}},
    "ipm": {"method": "ipm"},
    "dual-ascent": {"method": "dual-ascent"},
    "papg(alcc)": {"method": "papg", "block_solver": "alcc"},
    "papg(ipm)": {"method": "papg", "block_solver": "ipm"},
    "papg as printed": {"method": "papg", "method_options": PRINTED | {"b_theta": 50}},
}


@pytest.mark.parametrize("plain", [True, False], ids=["plain", "concave, monotone and weighted"])
@pytest.mark.parametrize(
    "variant", [pytest.param(name, marks=[pytest.mark.slow] * (name == "papg(alcc)")) for name in VARIANTS]
)
def test_each_method_reaches_the_optimum(variant, plain):
    options = {} if plain else {"shape": "concave", "monotonic_cst": [1, 0, -1], "standardize": False}
    y, w = (Y, None) if plain else (-Y, W)
    model = ConvexRegressor(**VARIANTS[variant], **options, gamma=0.3, block_size=7, tol=1e-3).fit(X, y, w)
    assert_certified(model, X, y, w)
    assert model.report_.lower_bound <= Statement(model, X, y, w).solve(0.3)[0] <= model.report_.objective


@pytest.mark.parametrize("options", [VARIANTS["alcc"], VARIANTS["papg as printed"], {"method": "subgradient"}], ids=str)
def test_a_resumed_fit_equals_an_unbroken_one(options, tmp_path):
    model = ConvexRegressor(**options, gamma=0.3, block_size=7, tol=1e-10, max_iter=3)
    with pytest.warns(ConvergenceWarning):  # noqa: PT031
        whole = model.fit(X, Y).to_xarray()
        model.set_params(store=tmp_path, max_iter=2).fit(X, Y).set_params(max_iter=3).fit(X, Y)
    np.testing.assert_allclose(dcvx.load(tmp_path).to_xarray().duality_gap, whole.duality_gap, rtol=1e-9)


@pytest.mark.parametrize(("method", "b_theta"), [("papg", None), ("papg", 0.02), ("dual-ascent", None)])
def test_papg_as_printed_makes_the_iterates_of_the_explicit_algorithm(method, b_theta):
    X, y, block = clustered(0, blocks=3, size=5)
    X, y = 3 * X, 7 * y
    options = PRINTED | ({"b_theta": b_theta} if b_theta else {})
    model = ConvexRegressor(method=method, block_solver="ipm", method_options=options, max_iter=12, block_size=5)
    with pytest.warns(ConvergenceWarning):
        history = model.set_params(gamma=0.5, standardize=False).fit(X, y).to_xarray()
    expected = np.array(list(Matrices(X, block).printed_papg(y, 0.5, 12, b_theta or np.inf, method == "papg")))
    np.testing.assert_allclose(np.c_[history.duality_gap, history.infeasibility], expected, rtol=1e-4)
    np.testing.assert_allclose(history.normalized_duality_gap, expected[:, 0] / 210, rtol=1e-4)
    np.testing.assert_allclose(history.normalized_infeasibility, expected[:, 1] / np.sqrt(210), rtol=1e-4)


def test_the_subgradient_method_approaches_least_squares_from_below_and_says_how_far_it_got():
    X, y, block = clustered(1)
    optimum = 0.5 * ((Matrices(X, block).least_squares(y)[0] - y) ** 2).sum()
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = ConvexRegressor(method="subgradient", gamma=0.1, max_iter=400).fit(X, y)
    assert_certified(model, X, y, status="max_iter")
    assert 0.99 * optimum < model.report_.lower_bound <= optimum * (1 + 1e-6)
    theta = model.multipliers_.toarray()
    np.testing.assert_allclose(theta.T @ X - theta.sum(0)[:, None] * X, 0, atol=1e-6)


def test_apg_and_mapg_solve_a_badly_scaled_problem_and_mapg_is_quicker():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 6)) * [1, 1, 1, 30, 30, 30], rng.normal(size=30)
    expected, calls = lsq_linear(A, b, (-0.05, 0.05), method="bvls").x, []

    def gradient(fit):
        calls[-1] += 1
        return Fit(*np.split(A.T @ (A @ np.r_[fit] - b), 2))

    blocks = ByBlock(*(2 * np.linalg.norm(part, 2) ** 2 for part in np.split(A, 2, axis=1)))
    for lipschitz in (blocks, ByBlock(*[np.linalg.norm(A, 2) ** 2] * 2)):
        calls.append(0)
        start, alpha = Fit(np.zeros(3), np.zeros(3)), ByBlock(1e-11, 1e-11)
        found = mapg(gradient, lambda fit: Fit(*np.clip(fit, -0.05, 0.05)), lipschitz, start, alpha, lambda _: False)
        np.testing.assert_allclose(np.r_[found], expected, atol=1e-6)
    assert 5 * calls[0] < calls[1]


def test_alcc_follows_the_printed_schedules_and_its_balls_hold_the_solution():
    problem = random_problem(np.random.default_rng(0), 9, 2)
    tuning = Tuning(mu=0.5, tau=2.0, alpha_y=0.1, alpha_xi=0.2, c=3.0, kappa=0.5)
    subproblems, mu, small = Subproblems(problem, np.zeros(problem.x.shape), tuning), 0.5, np.array([2.0, 0.1, 0.2])
    A = constraint_matrix(problem.x).toarray()
    norms = np.array([np.linalg.norm(part, 2) ** 2 for part in (A[:, :9], A[:, 9:])])
    for k in range(1, 5):
        schedule = subproblems.schedule(k)
        lipschitz = problem.weight.max() * np.array([1, problem.gamma]) / mu + norms
        np.testing.assert_allclose([schedule.mu, schedule.tau, *schedule.alpha], [mu, *small])
        most = 4 * np.sqrt(lipschitz @ np.square(subproblems.radius) / small[0])
        np.testing.assert_allclose(
            [*subproblems.lipschitz(mu), subproblems.most_iterations(schedule)], [*lipschitz, most]
        )
        mu, small = 3 * mu, small / (3 * k**1.5) ** 2
    model = ConvexRegressor(gamma=problem.gamma, standardize=False).fit(
        problem.x[:, :2], problem.target, problem.weight
    )
    assert np.linalg.norm(model.fitted_ - problem.target) < subproblems.radius.y
    assert np.linalg.norm(model.slopes_) < subproblems.radius.xi


@pytest.mark.parametrize("method", ["alcc-newton", "papg", "alcc"])
def test_the_papers_rule_stops_early_and_is_not_called_optimal(method):
    X, y = bowl(40, 6)
    with pytest.warns(ConvergenceWarning, match="looser than the certificate"):
        model = ConvexRegressor(method=method, block_size=20, tol=1e-9, method_options={"stop": "paper"}).fit(X, y)
    assert_certified(model, X, y, status="paper_rule")
    history = model.to_xarray()
    meets = (history.normalized_infeasibility < 0.1) & (abs(history.normalized_duality_gap) < 1e-6)
    assert meets.to_numpy().tolist() == [False] * (model.n_iter_ - 1) + [True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block_solver": "ipm"}, "has no blocks to solve"),
        ({"method_options": PRINTED}, "Unknown entry in the method_options of 'alcc-newton': 'as_printed'"),
        ({"method": "papg", "method_options": {"mu": 1}}, "Unknown entry"),
        ({"method": "papg", "method_options": {"b_theta": 1}}, "only as_printed=True"),
        ({"method": "alcc", "method_options": {"c": 1}}, "c must be a finite number above 1"),
        ({"method_options": {"stop": "paper"}, "gamma": 0}, "for a fixed gamma"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ConvexRegressor(**options).fit(X, Y)


def test_ipm_is_refused_when_too_large_or_not_installed(monkeypatch):
    with pytest.raises(ValueError, match=r"100,000 points by ipm .* needs [\d.]+ TiB"):
        ConvexRegressor(method="ipm").fit(*bowl(100_000, 2))
    monkeypatch.setitem(sys.modules, "piqp", None)
    with pytest.raises(ValueError, match=r'pip install "dcvx\[ipm\]"'):
        ConvexRegressor(method="papg", block_solver="ipm").fit(X, Y)
