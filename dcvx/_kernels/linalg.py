"""Small dense linear algebra on rows that are padded with zeros to a multiple of ROW.

An array and an offset, as in `a, a_at`, stand for the `width` numbers that begin at that element of the flat array.
"""

import numpy as np

from dcvx._kernels.jit import Floats, helper
from dcvx._kernels.lanes import ROW, fill_row, load_row, store, total


def pad_columns(array: Floats) -> Floats:
    """A copy whose last axis is filled up with zeros to a positive multiple of ROW."""
    n = array.shape[-1]
    wide = np.zeros((*array.shape[:-1], max(ROW, n + -n % ROW)))
    wide[..., :n] = array
    return wide


@helper
def padded(size: int) -> int:
    """Round up to a multiple of ROW."""
    return (size + ROW - 1) & -ROW


@helper
def dot(a: Floats, a_at: int, b: Floats, b_at: int, width: int) -> float:
    products = load_row(a, a_at) * load_row(b, b_at)
    f = ROW
    while f < width:
        products = products + load_row(a, a_at + f) * load_row(b, b_at + f)
        f += ROW
    return total(products)


@helper
def add_multiple(a: Floats, a_at: int, factor: float, b: Floats, b_at: int, width: int) -> None:
    """a += factor · b"""
    store(a, a_at, load_row(a, a_at) + factor * load_row(b, b_at))
    f = ROW
    while f < width:
        store(a, a_at + f, load_row(a, a_at + f) + factor * load_row(b, b_at + f))
        f += ROW


@helper
def assign(a: Floats, a_at: int, factor: float, b: Floats, b_at: int, width: int) -> None:
    """a = factor · b"""
    store(a, a_at, factor * load_row(b, b_at))
    f = ROW
    while f < width:
        store(a, a_at + f, factor * load_row(b, b_at + f))
        f += ROW


@helper
def subtract(out: Floats, out_at: int, a: Floats, i: int, b: Floats, j: int) -> None:
    """out = a[i] − b[j]"""
    width = a.shape[1]
    store(out, out_at, load_row(a, i * width) - load_row(b, j * width))
    f = ROW
    while f < width:
        store(out, out_at + f, load_row(a, i * width + f) - load_row(b, j * width + f))
        f += ROW


@helper
def squared_distance(x: Floats, i: int, j: int) -> float:
    """‖x[i] − x[j]‖²"""
    width, squares = x.shape[1], fill_row(0.0)
    for f in range(0, width, ROW):
        difference = load_row(x, i * width + f) - load_row(x, j * width + f)
        squares = squares + difference * difference
    return total(squares)


@helper
def factor_ridge(rows: Floats, count: int, n: int, ridge: float, factor: Floats, pivots: Floats) -> int:
    """Factor the smaller of ridge·I + AᵀA and ridge·I + AAᵀ, where A is rows[:count, :n].

    The matrix is RᵀDR with R unit upper triangular. `factor` (width, width) gets R without its diagonal, and
    `pivots` (width,) gets 1/D. Returns the size: n for the first matrix, `count` for the second.
    """
    width = rows.shape[1]
    size = min(count, n)
    stride = padded(size)
    for a in range(size):
        for f in range(a & -ROW, stride, ROW):
            sums = fill_row(0.0)
            if size == n:
                for k in range(count):
                    sums = sums + rows[k, a] * load_row(rows, k * width + f)
            store(factor, a * width + f, sums)
        if size < n:
            for b in range(a, size):
                factor[a, b] = dot(rows, a * width, rows, b * width, width)
    for a in range(size):
        # No pivot is below the ridge, except by rounding.
        pivot = max(factor[a, a], 0.0) + ridge
        pivots[a] = 1.0 / pivot
        first = a & -ROW
        for b in range(a + 1, size):
            at = b & -ROW
            add_multiple(factor, b * width + at, -factor[a, b] / pivot, factor, a * width + at, stride - at)
        assign(factor, a * width + first, pivots[a], factor, a * width + first, stride - first)
        for b in range(first, a + 1):
            factor[a, b] = 0.0
    return size


@helper
def eliminate(factor: Floats, size: int, vector: Floats, at: int) -> None:
    """Solve Rᵀz = vector in place."""
    stride = padded(size)
    for a in range(size - 1):
        first = a & -ROW
        add_multiple(vector, at + first, -vector[at + a], factor, a * factor.shape[1] + first, stride - first)


@helper
def solve(factor: Floats, pivots: Floats, size: int, vector: Floats) -> None:
    """Solve RᵀDRz = vector in place."""
    eliminate(factor, size, vector, 0)
    for a in range(size - 1, -1, -1):
        known = 0.0
        for b in range(a + 1, size):
            known += factor[a, b] * vector[b]
        vector[a] = vector[a] * pivots[a] - known
