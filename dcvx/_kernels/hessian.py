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
    n: int
    owner: Ints
    start: Ints
    point: Ints
    sigma: Floats  # zero where S is VVᵀ
    factors: Floats  # the rows of every V, one after another


def assemble(planes: Planes, scratch: Scratch, slopes: Floats, active: Flags, diagonal: Floats) -> Hessian:
    """The planes' share of the Hessian. Its diagonal is written to `diagonal`."""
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
    rows, factors, n = scratch.rows, hessian.factors, planes.n
    width = planes.x.shape[1]
    first = at = 0
    for p in range(len(planes.owner)):
        j, ridge = planes.owner[p], planes.ridge[p]
        hessian.start[p] = first
        for f in range(n):
            scratch.free[f] = planes.low[f] < slopes[p, f] < planes.high[f]
        on_ball = len(planes.mu) > 0 and planes.mu[p] > 0.0
        normal = _ball_normal(planes, scratch, slopes, p) if on_ball else 0.0
        count, stiffness = 0, 0.0
        for e in range(planes.start[p], planes.start[p + 1]):
            if active[e]:
                hessian.point[first + count] = planes.point[e]
                hessian.sigma[first + count] = planes.sigma[e]
                root = math.sqrt(planes.sigma[e])
                subtract(rows, count * width, planes.x, planes.point[e], planes.x, j)
                for f in range(0, width, ROW):
                    row = load_row(rows, count * width + f)
                    store(rows, count * width + f, root * row * load_row(scratch.free, f))
                if normal > 0.0:  # the slope can only slide along the ellipsoid
                    across = dot(rows, count * width, scratch.gradient, 0, width) / normal
                    add_multiple(rows, count * width, -across, scratch.gradient, 0, width)
                stiffness += dot(rows, count * width, rows, count * width, width)
                count += 1
        if count == 0:
            continue
        ridge = max(ridge, LEAST_RIDGE * stiffness)
        size = factor_ridge(rows, count, n, ridge, scratch.factor, scratch.pivots)
        stride = padded(size)
        sign = -1.0 if size == n else 1.0
        for f in range(stride):
            scratch.pivots[f] = math.sqrt(scratch.pivots[f]) if f < size else 0.0
            scratch.small[f] = 0.0
        own = 0.0
        for k in range(count):
            sigma = hessian.sigma[first + k]
            if size == n:
                assign(factors, at, math.sqrt(sigma), rows, k * width, stride)
            else:
                for f in range(0, stride, ROW):
                    store(factors, at + f, fill_row(0.0))
                factors[at + k] = math.sqrt(sigma * ridge)
                hessian.sigma[first + k] = sigma = 0.0
            eliminate(scratch.factor, size, factors, at)
            for f in range(0, stride, ROW):
                store(factors, at + f, load_row(factors, at + f) * load_row(scratch.pivots, f))
            add_multiple(scratch.small, 0, 1.0, factors, at, stride)
            entry = sigma + sign * dot(factors, at, factors, at, stride)
            diagonal[hessian.point[first + k]] += max(entry, 0.0)
            own += sigma
            at += stride
        diagonal[j] += max(own + sign * dot(scratch.small, 0, scratch.small, 0, stride), 0.0)
        first += count
    hessian.start[len(planes.owner)] = first


@helper
def _ball_normal(planes: Planes, scratch: Scratch, slopes: Floats, p: int) -> float:
    """Scale `scratch.free` as the ellipsoid's kernel does, put the normal in `gradient`, and return its square."""
    square = 0.0
    for f in range(planes.n):
        scratch.free[f] *= math.sqrt(planes.ridge[p] / (planes.ridge[p] + planes.mu[p] * planes.shape[f]))
        scratch.gradient[f] = planes.shape[f] * slopes[p, f] * scratch.free[f]
        square += scratch.gradient[f] * scratch.gradient[f]
    return square


@kernel
def multiply(hessian: Hessian, scratch: Scratch, vector: Floats, out: Floats) -> None:
    """out = (the planes' share of the Hessian) · vector"""
    point, factors, differences, small = hessian.point, hessian.factors, scratch.rates, scratch.small
    for i in range(len(out)):
        out[i] = 0.0
    at = 0
    for p in range(len(hessian.owner)):
        j, first = hessian.owner[p], hessian.start[p]
        count = hessian.start[p + 1] - first
        stride = padded(min(count, hessian.n))
        sign = -1.0 if count >= hessian.n else 1.0
        own = vector[j]
        head = fill_row(0.0)
        for k in range(count):
            difference = own - vector[point[first + k]]
            differences[k] = difference
            head = head + difference * load_row(factors, at + k * stride)
        head = sign * head
        for f in range(ROW, stride, ROW):
            sums = fill_row(0.0)
            for k in range(count):
                sums = sums + differences[k] * load_row(factors, at + k * stride + f)
            store(small, f, sign * sums)
        outflow = 0.0
        for k in range(count):
            products = head * load_row(factors, at)
            f = ROW
            while f < stride:
                products = products + load_row(small, f) * load_row(factors, at + f)
                f += ROW
            flow = hessian.sigma[first + k] * differences[k] + total(products)
            out[point[first + k]] -= flow
            outflow += flow
            at += stride
        out[j] += outflow


@kernel
def conjugate_step(
    weight: Floats,
    shares: Floats,
    inverse_diagonal: Floats,
    solution: Floats,
    residual: Floats,
    direction: Floats,
    energy: float,
) -> float:
    """One step of preconditioned CG, given the shares of the product with `direction` as rows.

    `energy` is the residual's squared norm in the preconditioner. Returns its new value.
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
    step, remaining = energy / curvature, 0.0
    for i in range(len(weight)):
        solution[i] += step * direction[i]
        residual[i] -= step * shares[0, i]
        remaining += residual[i] * residual[i] * inverse_diagonal[i]
    for i in range(len(weight)):
        direction[i] = residual[i] * inverse_diagonal[i] + (remaining / energy) * direction[i]
    return remaining
