"""The Hessian in y of the augmented Lagrangian once the slopes are minimised out, and conjugate gradients on it.

Plane j adds BᵀSB, where B takes the differences y_j − y_i over its active points and
S = √σ (I + AAᵀ/κ)⁻¹ √σ, with rows √σ_i (x_i − x_j) in A. S is kept as diag(σ) − VVᵀ when A has at
least as many rows as there are features, and as VVᵀ otherwise, so V has the fewer columns.
"""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.batch import PlaneBatches, Scratch, load_lists, longest_list
from dcvx._kernels.jit import Flags, Floats, Ints, helper, kernel
from dcvx._kernels.lanes import BATCH, aligned_empty, exceeds, fill, larger, square_root, where
from dcvx._kernels.linalg import eliminate, factor_ridge
from dcvx._kernels.planes import LEAST_RIDGE, fix_at_bounds
from dcvx._kernels.vectors import Vector, gather, prefetch, scatter_add, vectors


class Hessian(NamedTuple):
    """It has the lists of some `PlaneBatches`, cut down to their active entries, and each plane's S."""

    n: int
    longest: int  # No list is longer.
    owner: Ints
    start: Ints
    point: Ints
    sigma: Floats  # It is zero where S is VVᵀ.
    factors: Floats  # (any, BATCH) has the rows of every V, one after another.

    @classmethod
    def empty(cls, planes: PlaneBatches) -> "Hessian":
        """Make room for every entry. What stays unused is never touched, and so takes no memory."""
        rows, longest = len(planes.point) + 1, longest_list(planes)
        start, point = np.zeros_like(planes.start), np.empty((rows, BATCH), np.uint32)
        sigma, factors = aligned_empty((rows, BATCH)), aligned_empty((rows * min(planes.n, longest), BATCH))
        return cls(planes.n, longest, planes.owner, start, point, sigma, factors)

    def multiply(self, vector: Floats, out: Floats) -> None:
        """Add the product with `vector` (N,) to `out` (N,)."""
        _multiply(self, vector, out, np.empty((2 * self.longest, BATCH)))


@kernel
def assemble(planes: PlaneBatches, scratch: Scratch, active: Flags, hessian: Hessian, diagonal: Floats) -> None:
    """Fill in the planes' `hessian` over the `active` (rows, BATCH) entries. Add its diagonal to `diagonal` (N,)."""
    jacobian, root, factor = vectors(scratch.jacobian), vectors(scratch.root), vectors(scratch.factor)
    pivots, column_sums = vectors(scratch.pivots), vectors(scratch.coefficients)
    factors, sigma, n, at = vectors(hessian.factors), vectors(hessian.sigma), planes.n, 0
    for b in range(len(planes.owner)):
        first, count = hessian.start[b], _list_active(planes, active, b, hessian)
        load_lists(planes, scratch, b, hessian.point, hessian.sigma, first, count)
        ridge = larger(vectors(planes.ridge)[b], LEAST_RIDGE * _fill_jacobian(planes, scratch, b, count))
        size = factor_ridge(jacobian, count, n, ridge, factor, pivots)
        sign, at_owner = -1.0 if size == n else 1.0, fill(0.0)
        for f in range(size):
            pivots[f], column_sums[f] = square_root(pivots[f]), fill(0.0)
        for k in range(count):
            if size == n:
                for f in range(n):
                    factors[at + f] = root[k] * jacobian[k, f]
            else:
                sigma[first + k] = fill(0.0)
                for f in range(size):
                    factors[at + f] = root[k] * square_root(ridge) if f == k else fill(0.0)
            eliminate(factor, size, factors, at)
            square = fill(0.0)
            for f in range(size):
                factors[at + f] = scaled = factors[at + f] * pivots[f]
                column_sums[f] += scaled
                square += scaled * scaled
            scatter_add(diagonal, hessian.point, first + k, larger(sigma[first + k] + sign * square, 0.0))
            at_owner += sigma[first + k]
            at += size
        for f in range(size):
            at_owner += sign * column_sums[f] * column_sums[f]
        scatter_add(diagonal, planes.owner, b, larger(at_owner, 0.0))


@helper
def _list_active(planes: PlaneBatches, active: Flags, b: int, hessian: Hessian) -> int:
    """Copy batch b's active entries to the Hessian's next rows, and return how many rows they take."""
    # An unsigned index needs no check of its sign.
    first, rows = np.uint64(planes.start[b]), np.uint64(planes.start[b + 1] - planes.start[b])
    begin = end = np.uint64(hessian.start[b])
    for lane in range(BATCH):
        at = begin
        for row in range(first, first + rows):
            hessian.point[at, lane], hessian.sigma[at, lane] = planes.point[row, lane], planes.sigma[row, lane]
            at += np.uint64(active[row, lane])
        for row in range(end, at):  # The earlier lanes' lists are shorter, and are padded.
            for other in range(lane):
                hessian.point[row, other], hessian.sigma[row, other] = planes.owner[b, other], 0.0
        end = max(end, at)
        for row in range(at, end):
            hessian.point[row, lane], hessian.sigma[row, lane] = planes.owner[b, lane], 0.0
    hessian.start[b + 1] = end
    return hessian.start[b + 1] - hessian.start[b]


@helper
def _fill_jacobian(planes: PlaneBatches, scratch: Scratch, b: int, count: int) -> Vector:
    """Compute A, over the directions in which a slope can move. Return the trace of AᵀA."""
    jacobian, free, normal = vectors(scratch.jacobian), vectors(scratch.free), vectors(scratch.direction)
    fix_at_bounds(planes, scratch, b)
    normal_square, trace = fill(0.0), fill(0.0)
    for f in range(planes.n):
        normal[f] = planes.shape[f] * vectors(planes.slopes)[b, f] * free[f]
        normal_square += normal[f] * normal[f]
    on_ball = exceeds(vectors(planes.mu)[b], 0.0) & exceeds(normal_square, 0.0)
    for k in range(count):
        across, square = fill(0.0), fill(0.0)
        for f in range(planes.n):
            jacobian[k, f] = vectors(scratch.root)[k] * vectors(scratch.differences)[k, f] * free[f]
        if on_ball:  # The slope can only slide along the ellipsoid.
            for f in range(planes.n):
                across += jacobian[k, f] * normal[f]
            across = where(on_ball, across / normal_square, 0.0)
            for f in range(planes.n):
                jacobian[k, f] -= across * normal[f]
        for f in range(planes.n):
            square += jacobian[k, f] * jacobian[k, f]
        trace += square
    return trace


@kernel
def _multiply(hessian: Hessian, vector: Floats, out: Floats, scratch: Floats) -> None:
    """Add the Hessian times `vector` (N,) to `out` (N,). `scratch` (2·longest, BATCH) is working memory."""
    factors, sigma, memory = vectors(hessian.factors), vectors(hessian.sigma), vectors(scratch)
    at = 0
    for b in range(len(hessian.owner)):
        first, count = hessian.start[b], hessian.start[b + 1] - hessian.start[b]
        size, sign = min(count, hessian.n), -1.0 if count >= hessian.n else 1.0
        at_owner, theta_sum = gather(vector, hessian.owner, b), fill(0.0)
        for k in range(count):
            memory[k] = gather(vector, hessian.point, first + k) - at_owner
        for f in range(size):
            coefficient = fill(0.0)
            for k in range(count):
                coefficient += factors[at + k * size + f] * memory[k]
            memory[count + f] = sign * coefficient
        for k in range(count):
            product = sigma[first + k] * memory[k]
            for f in range(size):
                product += factors[at + k * size + f] * memory[count + f]
                prefetch(factors, at + (count + k) * size + f)  # Without it, half the time goes in waiting.
            scatter_add(out, hessian.point, first + k, product)
            theta_sum -= product
            prefetch(sigma, first + count + k)
        scatter_add(out, hessian.owner, b, theta_sum)
        at += count * size


@kernel
def conjugate_step(
    weight: Floats,
    shares: Floats,
    inverse_diagonal: Floats,
    solution: Floats,
    residual: Floats,
    direction: Floats,
    square: float,
) -> float:
    """Take one step of conjugate gradients with a diagonal preconditioner, on the matrix diag(weight) + Σ H_k.

    Row k of `shares` (K, N) is H_k·direction, and is used as working memory. The other arrays are (N,), and
    `solution`, `residual` and `direction` are updated in place. `square` is Σ residual²·inverse_diagonal. It returns
    the new `square`, or zero if the matrix has no positive curvature along the direction.
    """
    for share in range(1, len(shares)):
        for i in range(len(weight)):
            shares[0, i] += shares[share, i]
    curvature = 0.0
    for i in range(len(weight)):
        shares[0, i] += weight[i] * direction[i]
        curvature += shares[0, i] * direction[i]
    if curvature <= 0.0:
        return 0.0
    step, next_square = square / curvature, 0.0
    for i in range(len(weight)):
        solution[i] += step * direction[i]
        residual[i] -= step * shares[0, i]
        next_square += residual[i] * residual[i] * inverse_diagonal[i]
    for i in range(len(weight)):
        direction[i] = residual[i] * inverse_diagonal[i] + (next_square / square) * direction[i]
    return next_square
