import numpy as np
import pytest

from dcvx._kernels.linalg import pad_columns
from dcvx._solvers.newton.descent import plane_group
from tests.problems import random_fit, random_lists, random_problem
from tests.reference import constraint_matrix

SIZE = 24


@pytest.mark.parametrize("monotone", [False, True])
@pytest.mark.parametrize("n", [1, 3, 4, 9, 30])
def test_slopes_gradient_and_hessian_equal_the_explicit_matrix(n, monotone):
    rng = np.random.default_rng(n)
    problem = random_problem(rng, SIZE, n, monotone)
    fit, (lists, _) = random_fit(rng, problem), random_lists(rng, SIZE)
    slope_cost = pad_columns(0.1 * rng.normal(size=(SIZE, n)))
    group, grad_y = plane_group(problem, slope_cost, fit.slopes, lists, 2.0), np.empty(SIZE)
    value = group.evaluate(fit.values, grad_y)

    C = constraint_matrix(problem.x)[lists.point * SIZE + lists.by_entry(lists.owner)].toarray()
    slopes, sigma = group.slopes().ravel(), lists.penalties(problem.x, n, problem.weight, 2.0 / problem.datafit.spread)
    ridge = problem.gamma * np.repeat(problem.weight, problem.x.shape[1])
    theta = np.maximum(lists.lam + sigma * (C @ np.r_[fit.values, slopes]), 0)
    low, high = np.tile(problem.slope_set.low, SIZE), np.tile(problem.slope_set.high, SIZE)
    stationary = np.clip(-(C[:, SIZE:].T @ theta + slope_cost.ravel()) / ridge, low, high)
    np.testing.assert_allclose(slopes, stationary, atol=1e-7)
    np.testing.assert_allclose(
        value, 0.5 * ridge @ slopes**2 + slope_cost.ravel() @ slopes + 0.5 * theta @ (theta / sigma)
    )
    np.testing.assert_allclose(grad_y, C[:, :SIZE].T @ theta, atol=1e-9)
    np.testing.assert_allclose(group.multipliers(), theta, atol=1e-9)
    np.testing.assert_allclose(group.progress, (theta - lists.lam) ** 2 @ (1 / sigma))

    diagonal, product, vector = np.empty(SIZE), np.empty(SIZE), rng.normal(size=SIZE)
    group.curvature(group.active(), diagonal).multiply(vector, product)
    full = C.T @ ((sigma * (theta > 0))[:, None] * C) + np.diag(np.r_[np.zeros(SIZE), ridge])
    free = SIZE + np.flatnonzero((low < slopes) & (slopes < high))
    schur = full[:SIZE, :SIZE] - full[:SIZE, free] @ np.linalg.solve(full[np.ix_(free, free)], full[free, :SIZE])
    np.testing.assert_allclose(product, schur @ vector, atol=1e-8)
    np.testing.assert_allclose(diagonal, np.diag(schur), atol=1e-8)
