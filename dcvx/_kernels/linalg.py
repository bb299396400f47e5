"""Small dense linear algebra for kernels: on padded rows of features, and on a ridge system in each lane.

An array and an offset, as in `a, a_at`, stand for the `width` numbers that begin at that element of the flat array.
"""

import numpy as np

from dcvx._kernels.jit import Floats, helper
from dcvx._kernels.lanes import ROW, fill, fill_row, larger, load_row, store, total
from dcvx._kernels.vectors import Vector, Vectors


def pad_columns(array: Floats) -> Floats:
    """Return a copy whose last axis is filled up with zeros to a positive multiple of ROW."""
    n = array.shape[-1]
    wide = np.zeros((*array.shape[:-1], max(ROW, n + -n % ROW)))
    wide[..., :n] = array
    return wide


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
    """Add `factor` times the row of `b` to the row of `a`."""
    store(a, a_at, load_row(a, a_at) + factor * load_row(b, b_at))
    f = ROW
    while f < width:
        store(a, a_at + f, load_row(a, a_at + f) + factor * load_row(b, b_at + f))
        f += ROW


@helper
def subtract(out: Floats, out_at: int, a: Floats, i: int, b: Floats, j: int) -> None:
    """Write a[i] − b[j] to the row of `out`."""
    width = a.shape[1]
    store(out, out_at, load_row(a, i * width) - load_row(b, j * width))
    f = ROW
    while f < width:
        store(out, out_at + f, load_row(a, i * width + f) - load_row(b, j * width + f))
        f += ROW


@helper
def squared_distance(x: Floats, i: int, j: int) -> float:
    """Return ‖x[i] − x[j]‖²."""
    width, squares = x.shape[1], fill_row(0.0)
    for f in range(0, width, ROW):
        difference = load_row(x, i * width + f) - load_row(x, j * width + f)
        squares = squares + difference * difference
    return total(squares)


@helper
def factor_ridge(rows: Vectors, count: int, n: int, ridge: Vector, factor: Vectors, pivots: Vectors) -> int:
    """Factor the smaller of ridge·I + AᵀA and ridge·I + AAᵀ, where A is rows[:count, :n], and return its size.

    The matrix is RᵀDR with R unit upper triangular. `factor` gets R above its diagonal and RᵀD below it, and
    `pivots` gets 1/D.
    """
    size = min(count, n)
    for a in range(size):
        for b in range(a, size):
            entry = fill(0.0)
            if size == n:
                for k in range(count):
                    entry += rows[k, a] * rows[k, b]
            else:
                for f in range(n):
                    entry += rows[a, f] * rows[b, f]
            for c in range(a):
                entry -= factor[a, c] * factor[c, b]
            factor[b, a] = entry
        pivots[a] = 1.0 / (larger(factor[a, a], 0.0) + ridge)  # Only rounding puts a pivot below the ridge.
        for b in range(a + 1, size):
            factor[a, b] = factor[b, a] * pivots[a]
    return size


@helper
def eliminate(factor: Vectors, size: int, vector: Vectors, at: int) -> None:
    """Solve Rᵀz = vector[at : at + size] in place."""
    for a in range(1, size):
        entry = vector[at + a]
        for c in range(a):
            entry -= factor[c, a] * vector[at + c]
        vector[at + a] = entry


@helper
def solve(factor: Vectors, pivots: Vectors, size: int, vector: Vectors) -> None:
    """Solve RᵀDRz = vector in place."""
    eliminate(factor, size, vector, 0)
    for a in range(size - 1, -1, -1):
        entry = vector[a] * pivots[a]
        for b in range(a + 1, size):
            entry -= factor[a, b] * vector[b]
        vector[a] = entry
