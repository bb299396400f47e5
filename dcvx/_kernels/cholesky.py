"""Small ridge systems, one in each lane. The arguments are `Vectors`."""

from dcvx._kernels.jit import helper
from dcvx._kernels.lanes import fill, larger
from dcvx._kernels.vectors import Vector, Vectors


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
        pivots[a] = 1.0 / (larger(factor[a, a], 0.0) + ridge)  # no pivot is below the ridge, except by rounding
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
