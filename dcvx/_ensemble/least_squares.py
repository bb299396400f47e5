"""Least squares from sums of products, with the inequalities that keep a function convex and its slopes in a box."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from dcvx._ensemble.data import Data
from dcvx._kernels.jit import Floats
from dcvx._model.sums.convex_sum import ConvexSum
from dcvx._model.sums.terms import Hinges, SoftMax

JITTER = 1e-10  # of a Gram matrix's diagonal, which decides between columns that depend on each other
_ROWS_AT_ONCE = 8192
_SLACK = 1e-9  # a slope that is fixed would leave the inequalities no interior


def gram(table: Callable[[Data], Floats], data: Data) -> Floats:
    """The weighted sums of products of a table that has a row for each regressor, and the target in its last."""
    total = np.zeros(())
    for start in range(0, data.size or 1, _ROWS_AT_ONCE):
        batch = data.take(slice(start, start + _ROWS_AT_ONCE))
        rows = table(batch)
        rows *= np.sqrt(batch.weight)
        total = total + rows @ rows.T
    return total


def table_of(basis: Floats, data: Data) -> Floats:
    """The regressors of an affine function, those of a basis, and the target."""
    return np.vstack([np.ones(data.size), data.X.T, basis, data.y])


def jittered(products: Floats) -> Floats:
    diagonal = np.diag(products)
    return products + np.diag(JITTER * (diagonal + diagonal[0] * 1e-3))


def convex_coefficients(sums: Floats, ranges: tuple[Floats, Floats], data: Data) -> tuple[float, Floats, Floats]:
    """The intercept, the columns' coefficients and the weights of a basis, from the `gram` of its `table_of`.

    `ranges` has the least and the greatest slopes of each function of the basis. The weights are not negative, and
    the slopes stay in the box even where all of those functions are at their extremes at once.
    """
    (least, most), size, first = ranges, len(sums) - 1, 1 + data.X.shape[1]
    unit = np.eye(size)
    slope, weight = unit[1 : 1 + data.n], unit[first:]
    rows = np.vstack([weight, slope + least.T @ weight, -slope - most.T @ weight])
    floors = np.r_[np.zeros(len(weight)), data.low - _SLACK, -data.high - _SLACK]
    solution = minimise_quadratic(jittered(sums[:-1, :-1]), sums[:-1, -1], rows, floors)

    # What rounding and the slack have left of a violation is taken out.
    coef, weights = solution[1:first], np.where(solution[first:] > _SLACK, solution[first:], 0.0)
    needed, width = weights @ (most - least), data.high - data.low
    weights *= np.min(width[needed > width] / needed[needed > width], initial=1.0)
    coef[: data.n] = coef[: data.n].clip(data.low - weights @ least, data.high - weights @ most)
    return float(solution[0]), coef, weights


def refitted_around(maximum: SoftMax, data: Data) -> ConvexSum:
    """The best multiple of a soft maximum, plus an affine function."""
    sums = gram(lambda batch: table_of(maximum.values(batch.x), batch), data)
    intercept, coef, (factor,) = convex_coefficients(sums, maximum.slope_ranges(), data)
    return ConvexSum(intercept, coef, Hinges.none(data.n), (maximum.scaled(factor),) if factor else ())


def minimise_quadratic(hessian: Floats, linear: Floats, rows: Floats, floors: Floats) -> Floats:
    """The θ with the least ½θᵀ·hessian·θ − linear·θ such that rows·θ ≥ floors, which must be possible.

    The Cholesky factor turns this into the least distance to a polyhedron, whose dual is non-negative least squares
    (Lawson and Hanson, Solving Least Squares Problems, chapter 23).
    """
    factor = cholesky(hessian, lower=True, check_finite=False)
    free: Floats = cho_solve((factor, True), linear, check_finite=False)
    rows, floors = rows[np.isfinite(floors)], floors[np.isfinite(floors)]
    if not np.any((violations := floors - rows @ free) > 0):
        return free
    normals = solve_triangular(factor, rows.T, lower=True, check_finite=False)
    lengths = np.linalg.norm(normals, axis=0)
    distances = violations / lengths
    system, target = np.vstack([normals / lengths, distances / distances.max()]), np.r_[np.zeros(len(free)), 1.0]
    residual = system @ nnls(system, target, maxiter=50 * len(rows))[0] - target
    step = residual[:-1] * distances.max() / (residual @ residual)
    return free + solve_triangular(factor.T, step, check_finite=False)
