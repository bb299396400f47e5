import warnings

import numpy as np
import pytest
from scipy.linalg import svdvals

from dcvx import ConvexRegressor, paper
from dcvx._kernels.linalg import pad_columns
from dcvx._problem.working_set import WorkingSet
from tests.solvers.paper.reference import Matrices, clustered


def fit(X, y, **options):
    with warnings.catch_warnings(action="ignore"):
        return ConvexRegressor(standardize=False, block_size=6, **options).fit(X, y)


@pytest.fixture(params=range(4))
def case(request):
    X, y, block = clustered(request.param, blocks=2 + request.param % 2, n=2 + request.param // 2)
    matrices = Matrices(X, block)
    return X, y, matrices, *matrices.least_squares(y)


def test_sigma_max_equals_the_explicit_matrix(case):
    X, y, matrices, *_ = case
    assert paper.sigma_max(fit(X, y)) == pytest.approx(np.linalg.norm(matrices.C, 2), rel=1e-8)


def test_lemma_1(case):
    X, y, _, values, slopes = case
    for gamma in (1, 1e-2, 1e-4):
        model, b_xi = fit(X, y, gamma=gamma, tol=1e-9), np.linalg.norm(slopes)
        bound = paper.lemma1_bound(model, b_xi)
        assert bound == pytest.approx(b_xi * np.sqrt(gamma))
        assert bound / 1000 < np.linalg.norm(model.fitted_ - values) <= bound
        assert paper.slope_norm(model) == pytest.approx(np.linalg.norm(model.slopes_))
        assert paper.slope_norm(model) <= b_xi


@pytest.mark.parametrize("iterations", [2, 40])
def test_theorem_2(case, iterations):
    X, y, matrices, values, slopes = case
    model = fit(X, y, gamma=0.05, method="papg", max_iter=iterations, tol=1e-9)
    bounds = paper.theorem2_bounds(model, np.linalg.norm(slopes))
    theta = np.r_[model.multipliers_.toarray()[matrices.is_between], np.zeros(len(y))]
    eta = matrices.minimiser(y, 0.05, theta)
    assert max(np.linalg.norm(eta[: len(y)] - values), np.linalg.norm(model.fitted_ - values)) <= bounds.distance
    assert matrices.infeasibility(eta) <= bounds.infeasibility
    delta = model.report_.objective - model.report_.lower_bound
    assert bounds.infeasibility == pytest.approx(np.sqrt(2 * delta / 0.05) * np.linalg.norm(matrices.C, 2))


def a4_of(model):
    """The slopes' columns of the constraints between the fit's blocks, as dcvx's own product Cη gives them."""
    problem = model._model.data.problem
    block = np.arange(problem.size) // problem.block_size
    between = WorkingSet.of_dense(1.0 * (block[:, None] != block))
    unit_slopes = pad_columns(np.eye(problem.size * problem.n).reshape(-1, problem.size, problem.n))
    x, values = problem.units.x * problem.x, np.zeros(problem.size)
    return np.column_stack([between.measure(x, values, slopes)[0] for slopes in unit_slopes])


def test_lemma_3(case):
    X, y, matrices, *_ = case
    A4 = a4_of(fit(X, y))
    np.testing.assert_allclose(svdvals(A4), svdvals(matrices.A4))  # the order of the points does not change these
    assert np.linalg.matrix_rank(A4) == X.size


def test_lemma_3_needs_points_in_general_position():
    X, y, _ = clustered(0)
    X[6:, 1] = X[0, 1]  # the second block is on a line through the first point, whose slope across it is then free
    assert np.linalg.matrix_rank(a4_of(fit(X, y))) == X.size - 1


def test_theorem_4(case):
    X, y, _, _, slopes = case
    settings = ((1e-1, 1e-3), (1e-3, 1e-7), (1e-6, 1e-11))
    errors = [np.linalg.norm(fit(X, y, gamma=gamma, tol=tol).slopes_.ravel() - slopes) for gamma, tol in settings]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.02 * np.linalg.norm(slopes)


def test_the_bounds_are_refused_for_other_problems():
    X, y, _ = clustered(0)
    with pytest.raises(ValueError, match="this fit has loss"):
        paper.lemma1_bound(fit(X, y, loss="expectile"), 1.0)
