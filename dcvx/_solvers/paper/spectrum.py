"""The largest singular values of the paper's matrices, from sums over the points. No matrix is formed."""

import numpy as np
import scipy

from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem

_ACCURACY = 1e-9  # The norms are found to this relative accuracy, and are rounded up.


def squared_norm_of_a1(problem: Problem) -> float:
    """Return σ²max(A₁). A₁ᵀA₁ is twice the Laplacian of the complete graph."""
    return 2.0 * problem.size


def squared_norm_of_a2(problem: Problem) -> float:
    """Return σ²max(A₂). With d_j = x_j − x̄, the matrix A₂ᵀA₂ has a block Σ_i d_i·d_iᵀ + N·d_j·d_jᵀ for plane j."""
    offsets = problem.x - problem.x.mean(axis=0)
    spectrum, axes = np.linalg.eigh(offsets.T @ offsets)
    squares = problem.size * (offsets @ axes) ** 2
    # The top eigenvalue of a diagonal plus rank one is where Σ squares/(λ − spectrum) falls to one.
    below, above = spectrum[-1], spectrum[-1] + squares.sum(axis=1).max()
    while above - below > _ACCURACY * above:
        middle = 0.5 * (below + above)
        below, above = (middle, above) if (squares @ (1 / (middle - spectrum))).max() > 1 else (below, middle)
    return float(above)


def squared_norm_of_c(problem: Problem) -> float:
    """Return σ²max(C) for C = [A₃ A₄; I 0], which has the pairs between blocks. Here x is in the penalty's units."""
    x = problem.units.x * (problem.x - problem.x.mean(axis=0))[:, : problem.n]
    blocks = [problem.block_rows(block) for block in range(problem.n_blocks)]

    def normal_product(vector: Floats) -> Floats:
        eta = vector.reshape(problem.size, -1)
        product = _all_pairs(x, eta)
        for rows in blocks:
            product[rows] -= _all_pairs(x[rows], eta[rows])
        product[:, 0] += eta[:, 0]
        return product.ravel()

    if len(blocks) == 1:
        return 1.0
    size = problem.size * (problem.n + 1)
    operator = scipy.sparse.linalg.LinearOperator((size, size), normal_product, dtype=float)
    start = np.random.default_rng(0).normal(size=size)
    (largest,) = scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=_ACCURACY, return_eigenvectors=False)
    return float(largest * (1 + _ACCURACY))


def _all_pairs(x: Floats, eta: Floats) -> Floats:
    """Return AᵀAη over all pairs of these points. A row of η is y_j and then ξ_j."""
    y, slopes, lifted = eta[:, 0], eta[:, 1:], np.column_stack([np.ones(len(x)), x])
    planes = np.column_stack([y - np.einsum("ij,ij->i", slopes, x), slopes])
    moments = planes @ (lifted.T @ lifted) - y @ lifted  # Row j is Σ_i v_ij·(1, x_i), where v is the violation.
    as_point = lifted @ planes.sum(axis=0) - len(x) * y  # Entry i is Σ_j v_ij.
    return np.column_stack([moments[:, 0] - as_point, moments[:, 1:] - moments[:, :1] * x])
