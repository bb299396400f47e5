"""The paper's matrices and its P-APG, written out. No dcvx code."""

import numpy as np
import piqp
import scipy.sparse as sp

from tests.reference import constraint_matrix


def clustered(seed, blocks=2, size=6, n=2):
    """Groups that lie apart along the first feature, so that they are dcvx's blocks."""
    rng = np.random.default_rng(seed)
    block = np.repeat(np.arange(blocks), size)
    X = rng.uniform(-0.4, 0.4, (len(block), n))
    X[:, 0] = 0.4 * X[:, 0] + block - block.mean()
    return X, (X**2).sum(1) + 0.5 * rng.normal(size=len(block)), block


class Matrices:
    def __init__(self, X, block):
        self.N, self.n = X.shape
        i, j = np.divmod(np.arange(self.N**2), self.N)
        pairs = -constraint_matrix(X).toarray()
        self.A, self.within = pairs[i != j], pairs[(i != j) & (block[i] == block[j])]
        self.is_between = (block[i] != block[j]).reshape(self.N, self.N)
        between = pairs[block[i] != block[j]]
        self.A4, self.C = between[:, self.N :], np.vstack([between, np.eye(self.N, pairs.shape[1])])

    def minimiser(self, y, gamma, theta=None):
        """Of the partial Lagrangian over Q₁, or without θ of the whole problem."""
        curvature = np.r_[np.ones(self.N), np.full(self.N * self.n, gamma)]
        linear = np.r_[-y, np.zeros(self.N * self.n)] - (0 if theta is None else theta @ self.C)
        return solve_qp(curvature, linear, self.A if theta is None else self.within)

    def least_squares(self, y):
        """y*, and the ξ* of least norm."""
        values = self.minimiser(y, 0.0)[: self.N]
        slopes = solve_qp(
            np.ones(self.N * self.n),
            np.zeros(self.N * self.n),
            self.A[:, self.N :],
            self.A[:, : self.N] @ values + 1e-9,
        )
        return values, slopes

    def infeasibility(self, eta):
        return np.linalg.norm(np.minimum(self.A @ eta, 0))

    def printed_papg(self, y, gamma, iterations, b_theta=np.inf, accelerated=True):
        """Each iteration's duality gap and infeasibility. The shift leaves the rows y ≥ 0 inactive."""
        lipschitz, y = np.linalg.norm(self.C, 2) ** 2 / gamma, y + 100
        previous, ahead, t = np.zeros(len(self.C)), np.zeros(len(self.C)), 1.0
        for _ in range(iterations):
            eta = self.minimiser(y - 100, gamma, ahead) + np.r_[np.full(self.N, 100), np.zeros(self.N * self.n)]
            theta = np.maximum(ahead - self.C @ eta / lipschitz, 0)
            theta *= min(1, b_theta / np.linalg.norm(theta))
            t, t_before = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
            previous, ahead = theta, theta + accelerated * (t_before - 1) / t * (theta - previous)
            yield theta @ self.C @ eta, self.infeasibility(eta)


def solve_qp(curvature, linear, rows, offset=0.0):
    """Subject to rows·x + offset ≥ 0."""
    solver = piqp.SparseSolver()
    for setting in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, setting, 1e-11)
    solver.setup(sp.csc_matrix(sp.diags(curvature)), linear, G=sp.csc_matrix(-rows), h_u=np.zeros(len(rows)) + offset)
    assert solver.solve() == piqp.PIQP_SOLVED
    return solver.result.x
