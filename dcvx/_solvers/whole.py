"""A method that keeps every pair's multiplier in one task, and whose iteration is one call."""

import math
from abc import abstractmethod
from typing import Any

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph
from dcvx._dataflow.room import Needs, Room, Size
from dcvx._problem import Forces, Problem
from dcvx._solvers.alcc_newton import AlccNewton
from dcvx._solvers.base import Iterate, Keeper, Snapshot, Solver
from dcvx._solvers.measures import duality_gap, squared_infeasibility
from dcvx._solvers.newton_round import State, cold_start
from dcvx._solvers.tuning import Tuning
from dcvx._theta import ListedTheta


class WholeSolver(Solver):
    def __init__(self, flow: Flow, keeper: Keeper, tuning: Tuning, start: Snapshot | None) -> None:
        super().__init__(flow, keeper, tuning, start)
        self._state = cold_start(flow.problem) if start is None else State.from_arrays(start)
        self._done = int(start["done"]) if start is not None and start["gamma"] == flow.problem.gamma else 0

    @staticmethod
    @abstractmethod
    def advance(problem: Problem, state: State, iteration: int, tuning: Tuning, deadline: float) -> State:
        """Iteration number `iteration`, counted from 1 at each γ."""

    @staticmethod
    @abstractmethod
    def task_bytes(size: Size) -> float: ...

    @staticmethod
    def block_size_for(points: int, tuning: Tuning) -> int:
        """The blocks serve only the certificate and the store."""
        return AlccNewton.block_size_for(points, tuning)

    @classmethod
    def needs(cls, size: Size, room: Room, tuning: Tuning, on_disk: bool) -> Needs:
        task, lists = cls.task_bytes(size), 13 * size.points**2
        return Needs(task, task, lists * (6 if room.is_remote else 2), 4 * lists * on_disk)

    def step(self, deadline: float) -> Iterate:
        graph, given = Graph(), (self._state, self._done + 1, self._tuning, deadline)
        task = graph.add(f"{type(self).__name__.lower()}-iteration", _measured, self.advance, self._flow.shared, *given)
        self._state, forces, violation = self._flow.runner.run(graph, [task])[0]
        self._done += 1
        fit, theta = self._state.fit, ListedTheta(self._state.lists, self._flow.problem.block_size)
        return Iterate(
            fit,
            theta,
            self._flow.problem.dual_value(forces),
            violation,
            duality_gap(forces, fit),
            violation,
            len(self._state.lists),
        )

    def snapshot(self) -> Snapshot:
        return self._state.to_arrays() | {"done": self._done, "gamma": self._flow.problem.gamma}


def _measured(advance: Any, problem: Problem, *given: Any) -> tuple[State, Forces, float]:
    state: State = advance(problem, *given)
    return state, state.lists.forces(problem), math.sqrt(squared_infeasibility(problem, state.fit))
