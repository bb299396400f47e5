"""The methods that the paper compares with, which keep the multiplier of every pair in one task.

The interior-point method solves the quadratic program with its explicit constraint matrix. It is PIQP here, where the
paper has Mosek and SeDuMi.

The projected subgradient method ascends the dual of the problem without the penalty on the slopes. That dual is finite
only where each plane's multipliers have no gradient in its slope: Σ_i θ_ij (x_i − x_j) = 0. The projection on that set
is (θ + ξ·(x_i − x_j))₊ for the ξ that makes it shortest, which is the problem that ALCC-Newton solves for each plane.
So the same kernel serves, and its ξ are the iterate's slopes.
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

_FIRST_ACCURACY, _FINEST_ACCURACY = 1e-9, 1e-13  # PIQP's tolerance falls a hundredfold with each solve, between these.
_VANISHING_GAMMA = 1e-10  # It picks the shortest of the slopes that give the projection.

# These are the terms of the memory estimates, for each pair of points. Those of a task leave room above the peaks that
# were measured with four features: 850 bytes a pair for PIQP, and 74 for the subgradient method.
LISTED_ENTRY_BYTES = 13  # A list holds a point of 4 bytes, a multiplier of 8 and an age of 1.
_COPIES_IN_DRIVER, _COPIES_WITH_MESSAGES, _COPIES_ON_DISK = 2, 6, 4  # They count the copies of those lists.
_IPM_PAIR_BYTES, _IPM_NONZERO_BYTES = 400, 160  # PIQP keeps many vectors, copies of the matrix, and its factor.
_SUBGRADIENT_PAIR_BYTES = 90  # It has the dense θ, and the lists of all pairs in the kernels' layout.


class WholeSnapshot(NamedTuple):
    gamma: float
    state: State
    done: int  # It counts the iterations at this γ.


class WholeSolver(Solver):
    """A method whose iteration is one call of `advance`, in one task."""

    def __init__(self, flow: Flow, storage: Storage, tuning: Tuning, start: WholeSnapshot | None) -> None:
        super().__init__(flow, storage, tuning, start)
        self._state = cold_start(flow.problem) if start is None else start.state
        self._done = start.done if start is not None and start.gamma == flow.problem.gamma else 0

    @staticmethod
    @abstractmethod
    def advance(problem: Problem, state: State, iteration: int, tuning: Tuning, deadline: float) -> State:
        """Take one iteration. They are numbered from 1 at each γ."""

    @staticmethod
    @abstractmethod
    def task_bytes(size: Size) -> float:
        """Project the peak memory of `advance`."""

    @staticmethod
    def block_size_for(points: int, tuning: Tuning, slots: int = 1) -> int:
        """Use ALCC-Newton's blocks, since they serve only the certificate and the store."""
        return AlccNewton.block_size_for(points, tuning)

    @classmethod
    def footprint(cls, size: Size, resources: Resources, tuning: Tuning, on_disk: bool) -> Footprint:
        task, lists = cls.task_bytes(size), LISTED_ENTRY_BYTES * size.points**2
        copies = _COPIES_WITH_MESSAGES if resources.is_remote else _COPIES_IN_DRIVER
        return Footprint(task, task, copies * lists, _COPIES_ON_DISK * lists if on_disk else 0)

    def step(self, deadline: float) -> Iterate:
        graph, given = Graph(), (self._state, self._done + 1, self._tuning, deadline)
        task = graph.add(f"{type(self).__name__.lower()}-iteration", _measured, self.advance, self._flow.shared, *given)
        self._state, gradient, violation = self._flow.runner.run(graph, [task])[0]
        self._done += 1
        fit, theta = self._state.fit, ListedTheta(self._state.lists, self._flow.problem.block_size)
        lower_bound, entries = self._flow.problem.dual_value(gradient), len(self._state.lists)
        return Iterate(fit, theta, lower_bound, violation, duality_gap(gradient, fit), violation, entries)

    def snapshot(self) -> WholeSnapshot:
        return WholeSnapshot(self._flow.problem.gamma, self._state, self._done)


def _measured(advance: Any, problem: Problem, *given: Any) -> tuple[State, Gradient, float]:
    """Take an iteration, and return its state with the gradient of its multipliers and its infeasibility."""
    state: State = advance(problem, *given)
    return state, problem.gradient(state.lists), math.sqrt(squared_infeasibility(problem, state.fit))


def piqp() -> Any:
    return optional_module("piqp", "ipm", 'The solver "ipm"')


class Ipm(WholeSolver):
    """The interior-point method. An iteration is a whole solve. Only a very small `tol` needs a second."""

    patience = 2
    has_long_iterations = True

    @staticmethod
    def advance(problem: Problem, state: State, iteration: int, tuning: Tuning, deadline: float) -> State:
        accuracy = max(_FIRST_ACCURACY / 100 ** (iteration - 1), _FINEST_ACCURACY)
        return _solve(problem, np.zeros(problem.x.shape), state, accuracy)

    @staticmethod
    def task_bytes(size: Size) -> float:
        nonzeros = size.n + 2  # A pair's constraint has two values and n slopes.
        return size.points**2 * (_IPM_PAIR_BYTES + _IPM_NONZERO_BYTES * nonzeros)


def solve_block(problem: Problem, slope_cost: Floats, state: State, *_: Any) -> State:
    """Solve a block of P-APG by the interior-point method, which is always far more accurate than is asked."""
    return _solve(problem, slope_cost, state, _FIRST_ACCURACY)


def _solve(problem: Problem, slope_cost: Floats, state: State, accuracy: float) -> State:
    """Solve the problem with slope_cost·ξ added to its objective. If PIQP breaks down, return the state as it was."""
    size, n = problem.size, problem.n
    plane, point = np.nonzero(~np.eye(size, dtype=bool))
    # In units of √γ·ξ the objective curves alike in all directions, so the solver's tolerances suit both y and ξ.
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
    solver.solve()  # Whatever its status is, the certificate judges the answer.
    eta, multipliers = solver.result.x, np.maximum(solver.result.z_u, 0.0)
    if not (np.isfinite(eta).all() and np.isfinite(multipliers).all()):
        return state
    slopes = np.clip(pad_columns(eta[size:].reshape(size, n) / root), problem.slope_set.low, problem.slope_set.high)
    lists = WorkingSet.of_entries(size, plane, point, multipliers)
    return replace(state, fit=Fit(eta[:size].copy(), slopes), lists=lists, residual=0.0)


def _constraints(x: Floats, plane: Ints, point: Ints) -> "scipy.sparse.csc_matrix":
    """Build the matrix −[A₁ A₂], with a row for each pair of a plane and a point."""
    size, n = x.shape
    entries = np.column_stack([np.ones(len(plane)), -np.ones(len(plane)), x[point] - x[plane]])
    columns = np.column_stack([plane, point, size + n * plane[:, None] + np.arange(n)])
    starts = np.arange(len(plane) + 1) * (n + 2)
    return scipy.sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), (len(plane), size * (n + 1))).tocsc()


class Subgradient(WholeSolver):
    patience = 500
    first_gamma = _VANISHING_GAMMA
    most_iterations = 10_000  # Its error falls like 1/√k, so it would neither finish nor stall.

    @staticmethod
    def advance(problem: Problem, state: State, iteration: int, tuning: Tuning, deadline: float) -> State:
        values = problem.target - problem.gradient(state.lists).grad_y / problem.weight
        step = tuning.step * problem.weight.min() / problem.size / math.sqrt(iteration)
        pairs = WorkingSet.of_dense(state.lists.dense(), every_pair=True)
        ridge, sigma = _VANISHING_GAMMA * problem.weight, np.full(len(pairs), step)
        seen, slope_cost = problem.kernel_lists(pairs), np.zeros(problem.x.shape)
        group = PlaneGroup(problem.slope_set, seen, problem.n, ridge, slope_cost, sigma, state.fit.slopes)
        group.evaluate(values)
        lists = WorkingSet.of_dense(replace(pairs, lam=group.multipliers()).dense())
        return replace(state, fit=Fit(values, group.slopes()), lists=lists)

    @staticmethod
    def task_bytes(size: Size) -> float:
        return _SUBGRADIENT_PAIR_BYTES * size.points**2
