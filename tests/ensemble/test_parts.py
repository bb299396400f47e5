"""The numerical parts, against independent answers."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime, lsq_linear, minimize

from dcvx._ensemble import planes
from dcvx._ensemble.least_squares import minimise_quadratic
from dcvx._ensemble.sampling import Data, Folds, training_rows
from dcvx._ensemble.stacking import calibrated, held_out_residuals, least_squares_weights, stack_weights
from dcvx._model.sums.convex_sum import SoftMax


def unbounded(X, y, n):
    return Data(X, y, np.ones(len(y)), np.full(n, -np.inf), np.full(n, np.inf))


@pytest.mark.parametrize("seed", range(3))
def test_the_quadratic_program_agrees_with_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    A, b, floors = rng.normal(size=(20, 6)) * 10 ** rng.uniform(-2, 2, 6), rng.normal(size=20), rng.normal(size=6)
    expected = lsq_linear(A, b, (floors, np.inf), method="bvls").x
    np.testing.assert_allclose(minimise_quadratic(A.T @ A, A.T @ b, np.eye(6), floors), expected, rtol=1e-6)


def test_the_weights_are_the_best_on_the_simplex():
    rng = np.random.default_rng(0)
    residuals, weight = rng.normal(size=(30, 1)) * [1, 1, 1, 3] + rng.normal(size=(30, 4)), rng.uniform(size=30)
    on_simplex = {"bounds": [(0, 1)] * 4, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    best = minimize(lambda w: weight @ (residuals @ w) ** 2, np.full(4, 0.25), tol=1e-12, **on_simplex).x
    np.testing.assert_allclose(least_squares_weights(residuals, weight, evidence=0), best, atol=1e-5)


def test_the_held_out_score_does_not_gain_from_choosing_among_many_members():
    residuals, weight = np.random.default_rng(0).normal(size=(20, 60)), np.ones(20)
    flattered = np.mean((residuals @ stack_weights(residuals, weight)) ** 2)
    assert np.mean(held_out_residuals(residuals, weight, np.arange(20) % 5) ** 2) > 3 * flattered


def test_folds_are_equal_and_their_first_training_rows_are_disjoint():
    hashes = np.random.default_rng(0).integers(2**64, size=50, dtype=np.uint64)
    fold_of_row = Folds.of(hashes, 5).of_rows(hashes)
    training = [training_rows(fold_of_row, fold) for fold in range(5)]
    assert all(len(rows) == 40 and fold not in fold_of_row[rows] for fold, rows in enumerate(training))
    assert sorted(np.concatenate([rows[:10] for rows in training])) == list(range(50))


def test_the_descent_has_the_gradient_of_its_objective(monkeypatch):
    def compare(objective, first, **_):
        expected = approx_fprime(first, lambda vector: objective(vector)[0])
        np.testing.assert_allclose(objective(first)[1], expected, atol=1e-5)
        return [first]

    monkeypatch.setattr(planes, "fmin_l_bfgs_b", compare)
    rng = np.random.default_rng(0)
    start = planes.Planes(SoftMax(rng.normal(size=4), rng.normal(size=(4, 2)), 0.3), np.ones(1))
    planes.descended(start, unbounded(rng.normal(size=(30, 3)), rng.normal(size=30), 2), 1, 0.5, 2.0)


def test_one_far_row_earns_no_member_its_weight():
    """The third member is the worst on ordinary rows, and by luck the only one to hit a far row."""
    noise = np.random.default_rng(0).normal(size=(200, 3))
    residuals = noise[:, :1] + noise[:, [1, 1, 2]] * [1.0, 0.0, 2.0]
    residuals[0] = 300, 300, 0
    assert least_squares_weights(residuals, np.ones(200))[2] > 0.9
    assert stack_weights(residuals, np.ones(200))[1] > 0.8


def test_far_rows_that_a_member_misses_move_its_weight_to_the_line():
    noise = np.random.default_rng(0).normal(size=(200, 2))
    residuals = noise[:, :1] + noise[:, 1:] * [1.0, 0.0]
    residuals[0] = 0, 300
    assert stack_weights(residuals, np.ones(200))[1] > 0.8  # One such row may be a mistake.
    residuals[1] = 0, 200
    assert stack_weights(residuals, np.ones(200))[0] > 0.9


def test_the_spread_follows_the_noise_and_no_useless_column():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (2000, 3))
    residuals = np.exp(X[:, 1]) * rng.normal(size=2000)
    spread = calibrated(unbounded(X, residuals + X[:, 0], 3), residuals, np.arange(2000) % 3).spread
    ratios = spread.values(X, X[:, 0]) / (np.sqrt(2 / np.pi) * np.exp(X[:, 1]))
    assert np.mean(abs(np.log(ratios))) < 0.1
