"""ALCC with Newton steps on the whole problem. A round is one task graph: the Newton steps, then the sweep."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph
from dcvx._problem import Fit
from dcvx._solvers.base import Iterate, Snapshot, Solver
from dcvx._solvers.line import solve_line
from dcvx._solvers.newton_round import State, cold_start, descend, first_penalty
from dcvx._solvers.sweep import index_state, sweep
from dcvx._theta import Generation, ListedTheta
from dcvx._working_set import WorkingSet


class AlccNewton(Solver):
    patience = 40

    def __init__(self, flow: Flow, new_generation: Callable[[], Generation], start: Snapshot | None) -> None:
        super().__init__(flow, new_generation, start)
        self._try_line = flow.problem.n == 1
        self._state = cold_start(flow.problem) if start is None else State.from_arrays(start)
        if start is not None and start["gamma"] != flow.problem.gamma:
            # The active pairs are about to change, which Newton's method does badly under a stiff penalty.
            self._state = replace(self._state, sigma=max(self._state.sigma * 1e-3, first_penalty(flow.problem)))

    @staticmethod
    def block_size_for(points: int) -> int:
        """A node size of the search tree, large enough to keep the number of block pairs modest."""
        return 256 if points <= 16_384 else 1024 if points <= 131_072 else 4096

    def step(self) -> Iterate:
        problem, shared, runner = self._flow.problem, self._flow.shared, self._flow.runner
        if self._try_line:
            # Should rounding spoil the exact answer's certificate, the ordinary rounds follow.
            self._try_line, graph = False, Graph()
            if exact := runner.run(graph, [graph.add("solve-line", solve_line, shared)])[0]:
                return self._iterate(exact[0], exact[1], infeasibility=0.0)

        graph = Graph()
        state = graph.add("newton-steps", descend, shared, self._state, runner.threads_per_host)
        tree = graph.add("index-points", index_state, shared, state)
        sweeps = [graph.add("sweep-block-pairs", sweep, shared, state, tree, rows) for rows in self._flow.strips()]
        (fit, sigma), *swept = runner.run(graph, [graph.add("collect-fit", _without_lists, state), *sweeps])

        lists = WorkingSet.joined([strip.lists for strip in swept])
        fit = Fit(fit.values, np.concatenate([strip.slopes for strip in swept]))
        self._state = State(fit, lists, sigma)
        worst = np.average(np.concatenate([strip.worst for strip in swept]), weights=problem.weight)
        return self._iterate(fit, lists, float(worst))

    def snapshot(self) -> Snapshot:
        return self._state.to_arrays() | {"gamma": self._flow.problem.gamma}

    def _iterate(self, fit: Fit, lists: WorkingSet, infeasibility: float) -> Iterate:
        problem = self._flow.problem
        return Iterate(fit, ListedTheta(lists, problem.block_size), lists.forces(problem), infeasibility)


def _without_lists(state: State) -> tuple[Fit, float]:
    return state.fit, state.sigma
