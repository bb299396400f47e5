"""An interior-point method on the explicit constraint matrix: PIQP, where the paper has Mosek and SeDuMi."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from dcvx._common.errors import optional_module
from dcvx._dataflow.resources import Size
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.linalg import pad_columns
from dcvx._problem.problem import Problem
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.newton.descent import State
from dcvx._solvers.paper.whole import WholeSolver
from dcvx._solvers.tuning import Tuning

_FIRST_ACCURACY, _FINEST_ACCURACY = 1e-9, 1e-13


def piqp() -> Any:
    return optional_module("piqp", "ipm", 'The solver "ipm"')


class Ipm(WholeSolver):
    """An iteration is a whole solve. A second one is needed only for a very small `tol`."""

    patience = 2
    has_long_iterations = True

    @staticmethod
    def advance(problem: Problem, state: State, iteration: int, tuning: Tuning, deadline: float) -> State:
        return _solve(
            problem, np.zeros(problem.x.shape), state, max(_FIRST_ACCURACY / 100 ** (iteration - 1), _FINEST_ACCURACY)
        )

    @staticmethod
    def task_bytes(size: Size) -> float:
        """The matrix has n + 2 entries for each pair. PIQP keeps several copies, and a factor of about its size."""
        return size.points**2 * (400 + 160 * (size.n + 2))


def solve_block(
    problem: Problem, tilt: Floats, state: State, accuracy: float, tuning: Tuning, deadline: float
) -> State:
    return _solve(problem, tilt, state, _FIRST_ACCURACY)


def _solve(problem: Problem, tilt: Floats, state: State, accuracy: float) -> State:
    size, n = problem.size, problem.n
    plane, point = np.nonzero(~np.eye(size, dtype=bool))
    # In units of √γ·ξ the objective is round, and the solver's tolerances mean the same for y and ξ.
    root = np.sqrt(problem.gamma)
    solver = piqp().SparseSolver()
    for setting in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, setting, accuracy)
    solver.settings.kkt_solver = piqp().KKTSolver.sparse_ldlt_ineq_cond
    solver.setup(
        scipy.sparse.csc_matrix(scipy.sparse.diags(np.r_[problem.weight, np.repeat(problem.weight, n)])),
        np.r_[-problem.weight * problem.target, tilt[:, :n].ravel() / root],
        G=_constraints(problem.x[:, :n] / root, plane, point),
        h_u=np.zeros(len(plane)),
        x_l=np.r_[np.full(size, -np.inf), np.tile(root * problem.slope_set.low[:n], size)],
        x_u=np.r_[np.full(size, np.inf), np.tile(root * problem.slope_set.high[:n], size)],
    )
    solver.solve()  # whatever its status, the certificate judges the answer
    eta, multipliers = solver.result.x, np.maximum(solver.result.z_u, 0.0)
    if not (np.isfinite(eta).all() and np.isfinite(multipliers).all()):
        return state
    slopes = np.clip(pad_columns(eta[size:].reshape(size, n) / root), problem.slope_set.low, problem.slope_set.high)
    lists = WorkingSet.of_entries(size, plane, point, multipliers)
    return replace(state, fit=Fit(eta[:size].copy(), slopes), lists=lists, residual=0.0)


def _constraints(x: Floats, plane: Ints, point: Ints) -> "scipy.sparse.csc_matrix":
    """−[A₁ A₂]"""
    size, n = x.shape
    entries = np.column_stack([np.ones(len(plane)), -np.ones(len(plane)), x[point] - x[plane]])
    columns = np.column_stack([plane, point, size + n * plane[:, None] + np.arange(n)])
    starts = np.arange(len(plane) + 1) * (n + 2)
    return scipy.sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), (len(plane), size * (n + 1))).tocsc()
