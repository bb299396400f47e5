"""Least squares from sums of products, so that the rows need never be in memory together.

A *table* has a row for each regressor, the target in its last row, and a column for each point. Its Gram matrix
[[A, b], [bᵀ, c]] adds up over batches of points, and the squared error of the coefficients θ is θᵀAθ − 2bᵀθ + c.
Linear inequalities on θ keep the function convex and its slopes in their box.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular
from scipy.optimize import nnls

from dcvx._ensemble.sampling import Data
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.sums.convex_sum import ConvexSum, Hinges, SoftMax

JITTER = 1e-10  # This share is added to a Gram matrix's diagonal, so that dependent columns can be factorised.
SLACK = 1e-9  # Inequalities are loosened by this much, since a fixed slope would leave them no interior.
_ROWS_AT_ONCE = 8192  # This bounds the memory of a table.
_EVIDENCE_ROUNDS = 12
_FIRST_PENALTY, _MOST_PENALTY = 0.02, 1e4  # These are multiples of the mean sum of squares in a group.


def gram(table: Callable[[Data], Floats], data: Data) -> Floats:
    """Sum the weighted products of each pair of a table's rows, a batch of points at a time."""
    total = np.zeros(())
    for start in range(0, data.size or 1, _ROWS_AT_ONCE):
        batch = data.take(slice(start, start + _ROWS_AT_ONCE))
        rows = table(batch)
        rows *= np.sqrt(batch.weight)
        total = total + rows @ rows.T
    return total


def table_of(basis: Floats, data: Data) -> Floats:
    """Stack the regressors of an affine function, those of a basis, and the target."""
    return np.vstack([np.ones(data.size), data.X.T, basis, data.y])


def jittered(products: Floats) -> Floats:
    diagonal = np.diag(products)  # The intercept's entry lends a little to a column of zeros.
    return products + np.diag(JITTER * (diagonal + diagonal[0] * 1e-3))


def convex_coefficients(sums: Floats, ranges: tuple[Floats, Floats], data: Data) -> tuple[float, Floats, Floats]:
    """Solve for the intercept, the columns' coefficients and a basis's weights, from the `gram` of its `table_of`.

    `ranges` has the least and the greatest slopes of each function of the basis. The weights are not negative, and
    the slopes stay in the box even where all of those functions are at their extremes at once.
    """
    least, most = ranges
    unit, first = np.eye(len(sums) - 1), 1 + data.X.shape[1]
    slope, weight = unit[1 : 1 + data.n], unit[first:]
    rows = np.vstack([weight, slope + least.T @ weight, -slope - most.T @ weight])
    floors = np.r_[np.zeros(len(weight)), data.low - SLACK, -data.high - SLACK]
    solution = minimise_quadratic(jittered(sums[:-1, :-1]), sums[:-1, -1], rows, floors)

    # What rounding and the slack have left of a violation is taken out.
    coef, weights = solution[1:first], np.where(solution[first:] > SLACK, solution[first:], 0.0)
    needed, width = weights @ (most - least), data.high - data.low
    weights *= np.min(width[needed > width] / needed[needed > width], initial=1.0)
    coef[: data.n] = coef[: data.n].clip(data.low - weights @ least, data.high - weights @ most)
    return float(solution[0]), coef, weights


def refitted_around(maximum: SoftMax, data: Data) -> ConvexSum:
    """Fit a multiple of a soft maximum plus an affine function."""
    sums = gram(lambda batch: table_of(maximum.values(batch.x), batch), data)
    intercept, coef, (factor,) = convex_coefficients(sums, maximum.slope_ranges(), data)
    return ConvexSum(intercept, coef, Hinges.none(data.n), (maximum.scaled(factor),) if factor else ())


def minimise_quadratic(hessian: Floats, linear: Floats, rows: Floats, floors: Floats) -> Floats:
    """Find the θ with the least ½θᵀ·hessian·θ − linear·θ such that rows·θ ≥ floors, which must be possible.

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


def ridge_penalties(sums: Floats, groups: Ints) -> Floats:
    """Choose a ridge penalty for each regressor, the same within a group, and none for the intercept.

    Each round sets a group's penalty to the noise's variance, times the group's degrees of freedom, over the sum of
    its squared coefficients (MacKay, Bayesian interpolation, 1992). That removes a group which the data do not support.
    """
    products, linear, total, count = jittered(sums[:-1, :-1]), sums[:-1, -1], sums[-1, -1], sums[0, 0]
    groups = np.unique(groups, return_inverse=True)[1]
    is_penalised = np.arange(len(groups)) > 0
    size = np.bincount(groups, np.diag(products)) / np.bincount(groups)
    by_group = _FIRST_PENALTY * size * min(1.0, len(groups) / count)
    for _ in range(_EVIDENCE_ROUNDS):
        penalties = by_group[groups] * is_penalised
        inverse = lapack.dtrtri(cholesky(products + np.diag(penalties), lower=True, check_finite=False), lower=1)[0]
        coef = inverse.T @ (inverse @ linear)
        freedom = 1 - penalties * np.sum(inverse**2, axis=0)
        noise = max(total - coef @ linear - penalties @ coef**2, 0.0) / max(count - freedom.sum(), count / 4)
        wanted = noise * np.bincount(groups, freedom.clip(1e-9)) / (np.bincount(groups, coef**2) + 1e-100)
        by_group = np.minimum(wanted, _MOST_PENALTY * size)
    return by_group[groups] * is_penalised
