"""Other solvers on dcvx's problem. Each takes standardised X and y, and returns its objective."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

GAMMA = 1e-3
_ACCURACY = 1e-6  # the interior-point solvers' stopping tolerance, well short of their defaults
_VIOLATION = 1e-4  # at which cutting planes stop; their objective is then within about 1e-5


def dcvx_objective(X: np.ndarray, y: np.ndarray, gamma: float = GAMMA, **options: Any) -> float:
    import dcvx

    model = dcvx.ConvexRegressor(gamma=gamma, **options).fit(X, y)
    if (report := model.report_).status != "optimal":
        raise RuntimeError(report.status)
    # With gamma=0, the report's objective has the penalty of the path's last γ.
    return float(report.objective - (report.gamma - gamma) / 2 * ((model.slopes_ * X.std(axis=0)) ** 2).sum())


def piqp_all_pairs(X: np.ndarray, y: np.ndarray) -> float:
    return _objective(y, _piqp(X, y, _all_pairs(len(y))))


def clarabel_all_pairs(X: np.ndarray, y: np.ndarray) -> float:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _ACCURACY
    G = _constraints(X, _all_pairs(len(y)))
    cones = [clarabel.NonnegativeConeT(G.shape[0])]
    solution = clarabel.DefaultSolver(*_costs(X, y), G, np.zeros(G.shape[0]), cones, settings).solve()
    if str(solution.status) != "Solved":
        raise RuntimeError(str(solution.status))
    return _objective(y, np.array(solution.x))


def piqp_cutting_planes(X: np.ndarray, y: np.ndarray, gamma: float = GAMMA) -> float:
    """Start from near neighbours, then add each plane's n + 1 worst points for their distance, as dcvx does."""
    size, n = X.shape
    planes = np.arange(size)[:, None]
    pairs = (KDTree(X).query(X, min(size, 2 * n + 3))[1][:, 1:] * size + planes).ravel()
    while True:
        solution = _piqp(X, y, pairs, gamma)
        values, slopes = solution[:size], solution[size:].reshape(size, n)
        cuts = []
        for j in np.array_split(np.arange(size), -(-size // 256)):
            violation = (values[j] - (slopes[j] * X[j]).sum(1))[:, None] + slopes[j] @ X.T - values
            square = np.square(X[j]).sum(1)[:, None] + np.square(X).sum(1) - 2 * X[j] @ X.T
            rank = np.where(violation > _VIOLATION, violation / np.sqrt(np.abs(square) + 1e-12), 0)
            worst = np.argpartition(-rank, n + 1, axis=1)[:, : n + 1]
            cuts.append((worst * size + planes[j])[np.take_along_axis(rank, worst, axis=1) > 0])
        known, pairs = len(pairs), np.union1d(pairs, np.concatenate(cuts))
        if len(pairs) == known:
            return _objective(y, solution, gamma)


def cvxreg_penalised(X: np.ndarray, y: np.ndarray) -> float:
    from cvxreg.models import PCR

    model = PCR(c=GAMMA / 2, solver="ecos").fit(X, y)
    values = model.intercept_ + (model.coef_ * X).sum(1)
    return _objective(y, np.r_[values, model.coef_.ravel()])


def cvxpy_on_a_line(
    X: np.ndarray,
    y: np.ndarray,
    gamma: float = GAMMA,
    loss: str = "squared",
    tau: float = 0.5,
    value_bounds: tuple[float, float] | None = None,
) -> float:
    """With one feature only neighbours constrain each other, which leaves three constraints for each point."""
    import cvxpy as cp

    order = np.argsort(X[:, 0])
    gaps, values, slopes = np.diff(X[order, 0]), cp.Variable(len(y)), cp.Variable(len(y))
    chords = cp.Variable(len(gaps))  # Without these, the solver's tolerance lets the slopes fall across the tiny gaps.
    constraints = [cp.diff(values) == cp.multiply(gaps, chords), chords >= slopes[:-1], chords <= slopes[1:]]
    if value_bounds:
        constraints += [values >= value_bounds[0], values <= value_bounds[1]]
    over = values - y[order]
    datafit = {
        "squared": cp.sum_squares(over) / 2,
        "quantile": cp.sum(cp.maximum(-tau * over, (1 - tau) * over)),
        "expectile": tau * cp.sum_squares(cp.neg(over)) + (1 - tau) * cp.sum_squares(cp.pos(over)),
    }[loss]
    objective = datafit + gamma / 2 * cp.sum_squares(slopes) if gamma else datafit
    return float(cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL))


# The label, then the package that it needs.
SOLVERS: dict[str, tuple[str, Callable[..., float]]] = {
    "dcvx": ("dcvx", dcvx_objective),
    "PIQP with cutting planes": ("piqp", piqp_cutting_planes),
    "PIQP": ("piqp", piqp_all_pairs),
    "Clarabel": ("clarabel", clarabel_all_pairs),
    "cvxreg": ("cvxreg", cvxreg_penalised),
}


def _piqp(X: np.ndarray, y: np.ndarray, pairs: np.ndarray, gamma: float = GAMMA) -> np.ndarray:
    import piqp

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = _ACCURACY
    solver.setup(*_costs(X, y, gamma), G=_constraints(X, pairs), h_u=np.zeros(len(pairs)))
    if (status := solver.solve()) != piqp.PIQP_SOLVED:
        raise RuntimeError(str(status))
    return np.array(solver.result.x)


def _all_pairs(size: int) -> np.ndarray:
    """A pair is point · size + plane."""
    return np.flatnonzero(~np.eye(size, dtype=bool))


def _constraints(X: np.ndarray, pairs: np.ndarray) -> sp.csc_matrix:
    size, n = X.shape
    i, j = np.divmod(pairs, size)
    columns = np.column_stack([j, i, size + j[:, None] * n + np.arange(n)])
    entries = np.column_stack([np.ones(len(pairs)), -np.ones(len(pairs)), X[i] - X[j]])
    starts = np.arange(len(pairs) + 1) * (n + 2)
    return sp.csr_matrix((entries.ravel(), columns.ravel(), starts), (len(pairs), size * (n + 1))).tocsc()


def _costs(X: np.ndarray, y: np.ndarray, gamma: float = GAMMA) -> tuple[sp.csc_matrix, np.ndarray]:
    return sp.diags(np.r_[np.ones(len(y)), np.full(X.size, gamma)], format="csc"), np.r_[-y, np.zeros(X.size)]


def _objective(y: np.ndarray, solution: np.ndarray, gamma: float = GAMMA) -> float:
    return float(np.square(solution[: len(y)] - y).sum() + gamma * np.square(solution[len(y) :]).sum()) / 2
