"""A method that keeps every pair's multiplier in one task, and whose iteration is one call.

An interior-point method on the explicit constraint matrix: PIQP, where the paper has Mosek and SeDuMi.

The projected subgradient method on the dual of the problem without the penalty on the slopes.

That dual is finite only where each plane's multipliers have no gradient in its slope: Σ_i θ_ij (x_i − x_j) = 0. The
projection on that set is (θ + ξ·(x_i − x_j))₊ for the ξ that makes it shortest, which is the problem that
ALCC-Newton solves for each plane. So the same kernel serves, and its ξ are the iterate's slopes.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from dcvx._certificate.bounds import Iterate
from dcvx._common.errors import optional_module
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph
from dcvx._dataflow.resources import Footprint, Resources, Size
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.linalg import pad_columns
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import PlaneGroup
from dcvx._problem.theta import ListedTheta
from dcvx._problem.variables import Fit, Gradient
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.measures import duality_gap, squared_infeasibility
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.newton.descent import State, cold_start
from dcvx._solvers.solver import Solver, Storage, Tuning


class WholeSnapshot(NamedTuple):
    gamma: float
    state: State
    done: int  # iterations at this γ


class WholeSolver(Solver):
    def __init__(self, flow: Flow, storage: Storage, tuning: Tuning, start: WholeSnapshot | None) -> None:
        super().__init__(flow, storage, tuning, start)
        self._state = cold_start(flow.problem) if start is None else start.state
        self._done = start.done if start is not None and start.gamma == flow.problem.gamma else 0

    @staticmethod
    @abstractmethod
    def advance(problem: Problem, state: State, iteration: int, tuning: Tuning, deadline: float) -> State:
        """Iteration number `iteration`, counted from 1 at each γ."""

    @staticmethod
    @abstractmethod
    def task_bytes(size: Size) -> float: ...

    @staticmethod
    def block_size_for(points: int, tuning: Tuning, slots: int = 1) -> int:
        """The blocks serve only the certificate and the store."""
        return AlccNewton.block_size_for(points, tuning)

    @classmethod
    def footprint(cls, size: Size, resources: Resources, tuning: Tuning, on_disk: bool) -> Footprint:
        task, lists = cls.task_bytes(size), 13 * size.points**2
        return Footprint(task, task, lists * (6 if resources.is_remote else 2), 4 * lists * on_disk)

    def step(self, deadline: float) -> Iterate:
        graph, given = Graph(), (self._state, self._done + 1, self._tuning, deadline)
        task = graph.add(f"{type(self).__name__.lower()}-iteration", _measured, self.advance, self._flow.shared, *given)
        self._state, gradient, violation = self._flow.runner.run(graph, [task])[0]
        self._done += 1
        fit, theta = self._state.fit, ListedTheta(self._state.lists, self._flow.problem.block_size)
        return Iterate(
            fit,
            theta,
            self._flow.problem.dual_value(gradient),
            violation,
            duality_gap(gradient, fit),
            violation,
            len(self._state.lists),
        )

    def snapshot(self) -> WholeSnapshot:
        return WholeSnapshot(self._flow.problem.gamma, self._state, self._done)


def _measured(advance: Any, problem: Problem, *given: Any) -> tuple[State, Gradient, float]:
    state: State = advance(problem, *given)
    return state, problem.gradient(state.lists), math.sqrt(squared_infeasibility(problem, state.fit))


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
    problem: Problem, slope_cost: Floats, state: State, accuracy: float, tuning: Tuning, deadline: float
) -> State:
    return _solve(problem, slope_cost, state, _FIRST_ACCURACY)


def _solve(problem: Problem, slope_cost: Floats, state: State, accuracy: float) -> State:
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
        np.r_[-problem.weight * problem.target, slope_cost[:, :n].ravel() / root],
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


_VANISHING_GAMMA = 1e-10  # picks the shortest of the slopes that give the projection


class Subgradient(WholeSolver):
    patience = 500
    first_gamma = _VANISHING_GAMMA
    most_iterations = 10_000  # its error falls like 1/√k, so it would neither finish nor stall

    @staticmethod
    def advance(problem: Problem, state: State, iteration: int, tuning: Tuning, deadline: float) -> State:
        values = problem.target - problem.gradient(state.lists).grad_y / problem.weight
        step = tuning.step * problem.weight.min() / problem.size / math.sqrt(iteration)
        pairs = WorkingSet.of_dense(state.lists.dense(), every_pair=True)
        ridge, slope_cost, sigma = (
            _VANISHING_GAMMA * problem.weight,
            np.zeros(problem.x.shape),
            np.full(len(pairs), step),
        )
        seen = problem.kernel_lists(pairs)
        group = PlaneGroup(problem.slope_set, seen, problem.n, ridge, slope_cost, sigma, state.fit.slopes)
        group.evaluate(values)
        lists = WorkingSet.of_dense(replace(pairs, lam=group.multipliers()).dense())
        return replace(state, fit=Fit(values, group.slopes()), lists=lists)

    @staticmethod
    def task_bytes(size: Size) -> float:
        return 90 * size.points**2
