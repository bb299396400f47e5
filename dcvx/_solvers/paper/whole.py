"""A method that keeps every pair's multiplier in one task, and whose iteration is one call."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph
from dcvx._dataflow.resources import Footprint, Resources, Size
from dcvx._problem.iterate import Iterate
from dcvx._problem.problem import Problem
from dcvx._problem.theta import ListedTheta
from dcvx._problem.variables import Gradient
from dcvx._solvers.measures import duality_gap, squared_infeasibility
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.newton.descent import State, cold_start
from dcvx._solvers.solver import Solver, Storage
from dcvx._solvers.tuning import Tuning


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
