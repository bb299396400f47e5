"""Independent answers: the problem written out with explicit matrices, in the user's units. No dcvx code."""

from pathlib import Path

import numpy as np
import piqp
import scipy.sparse as sp

ROOT = Path(__file__).resolve().parents[1]
FIRMS = ROOT / "data" / "electricity_firms.csv"


def bowl(rows, n, seed=0, noise=0.3):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (rows, n))
    return X, (X**2).sum(1) + noise * rng.normal(size=rows)


def constraint_matrix(X):
    """Row i·N + j gives v_ij from (y, ξ). The rows with i = j are zero."""
    N, n = X.shape
    i, j = np.divmod(np.arange(N * N), N)
    rows = np.arange(N * N)
    on_values = sp.coo_array((np.r_[np.ones(N * N), -np.ones(N * N)], (np.r_[rows, rows], np.r_[j, i])), (N * N, N))
    columns = (j[:, None] * n + np.arange(n)).ravel()
    on_slopes = sp.coo_array(((X[i] - X[j]).ravel(), (np.repeat(rows, n), columns)), (N * N, N * n))
    return sp.hstack([on_values, on_slopes]).tocsr()


class Statement:
    """The estimator's problem for some data, turned convex and with the penalty's scales taken into X."""

    def __init__(self, model, X, y, w=None):
        X, y = np.asarray(X, float), np.asarray(y, float)
        self.w = np.ones(len(y)) if w is None else np.asarray(w, float)
        self.sign = 1 if model.shape == "convex" else -1
        X = X - X[np.argmax(self.w)]
        X = X - np.average(X, axis=0, weights=self.w)
        spread = np.sqrt(np.average(X**2, axis=0, weights=self.w))
        self.scale = np.where(spread > 0, spread, 1) if model.standardize or model.gamma == 0 else np.ones(X.shape[1])
        self.X, self.shift = X / self.scale, np.average(y, weights=self.w)
        self.y = self.sign * (y - self.shift)
        direction = self.sign * np.broadcast_to(model.monotonic_cst or 0, X.shape[1])
        self.low, self.high = np.where(direction > 0, 0, -np.inf), np.where(direction < 0, 0, np.inf)

    def objective(self, values, slopes, gamma):
        return 0.5 * self.w @ ((values - self.y) ** 2 + gamma * (slopes**2).sum(1))

    def solve(self, gamma):
        """The optimal objective and fitted values, by PIQP."""
        N, n = self.X.shape
        C = constraint_matrix(self.X)[np.flatnonzero(~np.eye(N, dtype=bool))]
        unit = self.y.std() or 1.0
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
        solver.setup(
            sp.csc_matrix(sp.diags(np.r_[self.w, gamma * np.repeat(self.w, n)])),
            np.r_[-self.w * self.y / unit, np.zeros(N * n)],
            G=sp.csc_matrix(C),
            h_u=np.zeros(C.shape[0]),
            x_l=np.r_[np.full(N, -np.inf), np.tile(self.low, N)],
            x_u=np.r_[np.full(N, np.inf), np.tile(self.high, N)],
        )
        assert solver.solve() == piqp.PIQP_SOLVED
        values, slopes = np.split(unit * solver.result.x, [N])
        return self.objective(values, slopes.reshape(N, n), gamma), self.shift + self.sign * values

    def dual_value(self, theta, gamma):
        """The minimum of the Lagrangian, where tied rows share one value and one slope."""
        points, group = np.unique(self.X, axis=0, return_inverse=True)
        theta = sp.coo_array(theta)
        i, j = group[theta.row], group[theta.col]
        net = np.bincount(j, theta.data, len(points)) - np.bincount(i, theta.data, len(points))
        pull = np.zeros(points.shape)
        np.add.at(pull, j, theta.data[:, None] * (points[i] - points[j]))
        mass = np.maximum(np.bincount(group, self.w), 1e-300)
        values = (np.bincount(group, self.w * self.y) - net) / mass
        slopes = np.clip(-pull / (gamma * mass[:, None]), self.low, self.high)
        return self.objective(values[group], slopes[group], gamma) + net @ values + (pull * slopes).sum()


def assert_certified(model, X, y, w=None, status="optimal"):
    """Recompute all that the report claims: feasibility for every pair, both bounds, and the gap."""
    problem, report = Statement(model, X, y, w), model.report_
    values, slopes = problem.sign * (model.fitted_ - problem.shift), problem.sign * model.slopes_ * problem.scale
    planes = (values - (slopes * problem.X).sum(1)) + problem.X @ slopes.T
    rounding = 1e-9 * problem.y.std() + 4 * np.spacing(np.abs(y).max().astype(float))
    assert (planes.max(axis=1) - values).max() <= rounding
    assert (slopes >= problem.low).all()
    assert (slopes <= problem.high).all()

    theta = model.multipliers_
    assert theta.shape == (len(values),) * 2
    assert (theta.data >= 0).all()
    objective, lower_bound = problem.objective(values, slopes, report.gamma), problem.dual_value(theta, report.gamma)
    np.testing.assert_allclose(
        [report.objective, report.lower_bound], [objective, lower_bound], rtol=1e-7, atol=rounding**2 * len(values)
    )
    if report.objective > 0:
        np.testing.assert_allclose(report.gap, 1 - report.lower_bound / report.objective, atol=1e-13)
    assert report.status == status
    assert (report.gap <= model.tol) == (status == "optimal")


def dense_theta(theta, size):
    """With a row for each point and a column for each plane, in the solvers' order."""
    (points, planes, values), matrix = theta.entries(), np.zeros((size, size))
    np.add.at(matrix, (points, planes), values)
    return matrix
