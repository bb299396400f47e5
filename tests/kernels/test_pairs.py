import numpy as np
import pytest

from dcvx._dataflow.graph import Graph, Runner
from dcvx._problem.theta import ListedTheta, TiledTheta
from dcvx._problem.variables import Fit
from dcvx._solvers.newton.descent import State
from dcvx._solvers.paper import dual_step
from dcvx._solvers.paper.dense_papg import BlockSolution
from tests.problems import random_fit, random_lists, random_problem
from tests.reference import constraint_matrix, dense_theta


def flat(pair):
    return np.r_[pair[0], pair[1].ravel()]


@pytest.mark.parametrize("n", [1, 4, 7])
def test_list_products_equal_the_explicit_matrix(n):
    rng = np.random.default_rng(n)
    problem = random_problem(rng, 15, n)
    fit, (lists, theta), C = random_fit(rng, problem), random_lists(rng, 15), constraint_matrix(problem.x)
    violation, square = lists.measure(problem.x, *fit)
    plane = lists.by_entry(lists.owner)
    np.testing.assert_allclose(violation, (C @ flat(fit)).reshape(15, 15)[lists.point, plane], atol=1e-12)
    np.testing.assert_allclose(square, ((problem.x[lists.point] - problem.x[plane]) ** 2).sum(1))
    np.testing.assert_allclose(flat(problem.gradient(lists)), C.T @ theta.ravel(), atol=1e-12)


def test_renewed_lists_keep_multipliers_and_list_no_point_twice():
    rng = np.random.default_rng(0)
    lists, theta = random_lists(rng, 12)
    keep, offered = rng.random(len(lists)) < 0.7, rng.integers(-1, 12, (12, 6)).astype(np.int32)
    renewed = lists.renewed(keep, offered)
    for j in range(12):
        old, new = slice(*lists.start[j : j + 2]), slice(*renewed.start[j : j + 2])
        kept = lists.point[old][keep[old]]
        assert sorted(renewed.point[new]) == sorted({*kept, *offered[j]} - {-1, j})
        assert list(renewed.lam[new]) == [theta[i, j] * (i in kept) for i in renewed.point[new]]


@pytest.mark.parametrize("slots", [1, 4, 30])
def test_dual_step_equals_the_explicit_matrix(slots):
    rng, size, momentum, lipschitz = np.random.default_rng(slots), 23, 0.6, 3.0
    problem = random_problem(rng, size, 3, block_size=5)
    fit, C = random_fit(rng, problem), constraint_matrix(problem.x)
    (now, now_matrix), (before, before_matrix) = random_lists(rng, size), random_lists(rng, size)
    thetas = [TiledTheta.of(5, ListedTheta(lists, 5).tiles()) for lists in (now, before)]
    parts = [Fit(fit.values[rows], fit.slopes[rows]) for rows in map(problem.block_rows, range(5))]
    blocks = [BlockSolution(State(part, now, 1.0), None, 0.0) for part in parts]
    graph, step = Graph(), dual_step.DualStep(*thetas, TiledTheta(5), (1.0, 1.0), momentum, lipschitz, False)
    tasks = dual_step.add_dual_step(graph, problem, problem, blocks, step, slots)
    outcome = dual_step.joined(Runner(2).run(graph, tasks))

    block = np.arange(size) // 5
    between = (block[:, None] != block).ravel()
    curvature = np.r_[problem.weight, problem.gamma * np.repeat(problem.weight, 4)]
    metric, violation = (C.multiply(C) @ (1 / curvature))[between], (C @ flat(fit))[between]
    current = now_matrix.ravel()[between]
    ahead = current + momentum * (current - before_matrix.ravel()[between])
    expected = np.maximum(ahead + violation / (lipschitz * metric), 0)
    theta = dense_theta(step.next.with_parts(outcome.tiles), size).ravel()
    np.testing.assert_allclose(theta[between], expected, atol=1e-13)
    assert not theta[~between].any()
    np.testing.assert_allclose(flat(outcome.gradient), C.T @ theta, atol=1e-11)
    change = expected - ahead
    sums = [metric @ change**2, metric @ (change * (expected - current)), (np.maximum(violation, 0) ** 2).sum()]
    np.testing.assert_allclose(outcome.sums, [*sums, expected @ expected])
