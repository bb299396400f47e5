"""The Hessian in y of the augmented Lagrangian once the slopes are minimised out, and CG on it.

Plane j adds BᵀSB, where B takes the differences y_j − y_i over its active points and
S = √σ (I + AAᵀ/κ)⁻¹ √σ, with rows √σ_i (x_i − x_j) in A. S is kept as diag(σ) − VVᵀ when A has at
least as many rows as there are features, and as VVᵀ otherwise, so V has the fewer columns.
"""

import math
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Flags, Floats, Ints, helper, kernel
from dcvx._kernels.lanes import ROW, fill_row, load_row, store, total
from dcvx._kernels.linalg import add_multiple, assign, dot, eliminate, factor_ridge, padded, subtract
from dcvx._kernels.planes import LEAST_RIDGE, Planes, Scratch


class Hessian(NamedTuple):
    """The planes' lists, cut down to their active entries, with each plane's S."""

    n: int
    owner: Ints  # (P,)
    start: Ints  # (P + 1,)
    point: Ints  # (active entries,)
    sigma: Floats  # (active entries,): zero where S is VVᵀ
    factors: Floats  # flat: the padded rows of every V, one after another


def assemble(planes: Planes, scratch: Scratch, slopes: Floats, active: Flags, diagonal: Floats) -> Hessian:
    """The planes' share of the Hessian at `slopes` (P, width), over the `active` (E,) entries.

    Its diagonal is written to `diagonal` (N,).
    """
    count = int(np.count_nonzero(active))
    hessian = Hessian(
        planes.n,
        planes.owner,
        np.empty_like(planes.start),
        np.empty(count, np.int32),
        np.empty(count),
        np.empty(count * planes.x.shape[1]),
    )
    diagonal.fill(0.0)
    _assemble(planes, scratch, slopes, active, hessian, diagonal)
    return hessian


@kernel
def _assemble(
    planes: Planes, scratch: Scratch, slopes: Floats, active: Flags, hessian: Hessian, diagonal: Floats
) -> None:
    """Fill in `hessian`, and add its diagonal to `diagonal`. The shapes are those of `assemble`."""
    jacobian, factors, n = scratch.jacobian, hessian.factors, planes.n
    normal, column_sums = scratch.gradient, scratch.coefficients
    width = planes.x.shape[1]
    first = at = 0
    for p in range(len(planes.owner)):
        j, ridge = planes.owner[p], planes.ridge[p]
        hessian.start[p] = first
        for f in range(n):
            scratch.free[f] = planes.low[f] < slopes[p, f] < planes.high[f]
        on_ball = len(planes.mu) > 0 and planes.mu[p] > 0.0
        normal_square = _ball_normal(planes, slopes, p, scratch.free, normal) if on_ball else 0.0
        count, trace = 0, 0.0
        for e in range(planes.start[p], planes.start[p + 1]):
            if active[e]:
                hessian.point[first + count] = planes.point[e]
                hessian.sigma[first + count] = planes.sigma[e]
                root = math.sqrt(planes.sigma[e])
                subtract(jacobian, count * width, planes.x, planes.point[e], planes.x, j)
                for f in range(0, width, ROW):
                    row = load_row(jacobian, count * width + f)
                    store(jacobian, count * width + f, root * row * load_row(scratch.free, f))
                if normal_square > 0.0:  # the slope can only slide along the ellipsoid
                    across = dot(jacobian, count * width, normal, 0, width) / normal_square
                    add_multiple(jacobian, count * width, -across, normal, 0, width)
                trace += dot(jacobian, count * width, jacobian, count * width, width)
                count += 1
        if count == 0:
            continue
        ridge = max(ridge, LEAST_RIDGE * trace)
        size = factor_ridge(jacobian, count, n, ridge, scratch.factor, scratch.pivots)
        stride = padded(size)
        sign = -1.0 if size == n else 1.0
        for f in range(stride):
            scratch.pivots[f] = math.sqrt(scratch.pivots[f]) if f < size else 0.0
            column_sums[f] = 0.0
        sigma_sum = 0.0
        for k in range(count):
            sigma = hessian.sigma[first + k]
            if size == n:
                assign(factors, at, math.sqrt(sigma), jacobian, k * width, stride)
            else:
                for f in range(0, stride, ROW):
                    store(factors, at + f, fill_row(0.0))
                factors[at + k] = math.sqrt(sigma * ridge)
                hessian.sigma[first + k] = sigma = 0.0
            eliminate(scratch.factor, size, factors, at)
            for f in range(0, stride, ROW):
                store(factors, at + f, load_row(factors, at + f) * load_row(scratch.pivots, f))
            add_multiple(column_sums, 0, 1.0, factors, at, stride)
            entry = sigma + sign * dot(factors, at, factors, at, stride)
            diagonal[hessian.point[first + k]] += max(entry, 0.0)
            sigma_sum += sigma
            at += stride
        diagonal[j] += max(sigma_sum + sign * dot(column_sums, 0, column_sums, 0, stride), 0.0)
        first += count
    hessian.start[len(planes.owner)] = first


@helper
def _ball_normal(planes: Planes, slopes: Floats, p: int, free: Floats, normal: Floats) -> float:
    """Scale `free` as `ball` scales the features, fill in the ellipsoid's `normal` there, and return its square."""
    square = 0.0
    for f in range(planes.n):
        free[f] *= math.sqrt(planes.ridge[p] / (planes.ridge[p] + planes.mu[p] * planes.shape[f]))
        normal[f] = planes.shape[f] * slopes[p, f] * free[f]
        square += normal[f] * normal[f]
    return square


@kernel
def multiply(hessian: Hessian, scratch: Scratch, vector: Floats, out: Floats) -> None:
    """Write the product of the planes' share of the Hessian with `vector` (N,) to `out` (N,)."""
    point, factors, differences, coefficients = hessian.point, hessian.factors, scratch.r_change, scratch.coefficients
    for i in range(len(out)):
        out[i] = 0.0
    at = 0
    for p in range(len(hessian.owner)):
        j, first = hessian.owner[p], hessian.start[p]
        count = hessian.start[p + 1] - first
        stride = padded(min(count, hessian.n))
        sign = -1.0 if count >= hessian.n else 1.0
        at_owner = vector[j]
        first_coefficients = fill_row(0.0)  # these stay in a register
        for k in range(count):
            difference = at_owner - vector[point[first + k]]
            differences[k] = difference
            first_coefficients = first_coefficients + difference * load_row(factors, at + k * stride)
        first_coefficients = sign * first_coefficients
        for f in range(ROW, stride, ROW):
            sums = fill_row(0.0)
            for k in range(count):
                sums = sums + differences[k] * load_row(factors, at + k * stride + f)
            store(coefficients, f, sign * sums)
        theta_sum = 0.0
        for k in range(count):
            products = first_coefficients * load_row(factors, at)
            f = ROW
            while f < stride:
                products = products + load_row(coefficients, f) * load_row(factors, at + f)
                f += ROW
            theta_change = hessian.sigma[first + k] * differences[k] + total(products)
            out[point[first + k]] -= theta_change
            theta_sum += theta_change
            at += stride
        out[j] += theta_sum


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
    """One step of conjugate gradients with a diagonal preconditioner, on the matrix diag(weight) + Σ H_k.

    Row k of `shares` (K, N) is H_k·direction, and is used as working memory. The other arrays are (N,), and
    `solution`, `residual` and `direction` are updated in place. `square` is Σ residual²·inverse_diagonal. Returns
    its new value, or zero if the matrix has no positive curvature along the direction.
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
