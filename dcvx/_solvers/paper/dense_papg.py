"""P-APG with the paper's split: accelerated projected gradient ascent on the dual of the constraints between blocks.

An iteration is one task graph: K block solves at the extrapolated θ, the step on every block pair, and the
sums that make Cᵀθ. The driver holds Cᵀθ and never θ. `step_rules` decide how long a step is.

Step 1 of P-APG for one block: minimise the partial Lagrangian under the block's own constraints.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dcvx._certificate.bounds import Iterate
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph
from dcvx._dataflow.resources import Footprint, Resources, Size
from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem
from dcvx._problem.theta import Generation, ListedTheta, Pair
from dcvx._problem.variables import Fit, Gradient
from dcvx._solvers.measures import duality_gap, squared_infeasibility
from dcvx._solvers.newton.descent import State, cold_start, descend
from dcvx._solvers.newton.sweep import index_fit, sweep
from dcvx._solvers.paper import alcc, dual_step
from dcvx._solvers.paper import whole as ipm
from dcvx._solvers.paper.alcc import next_t
from dcvx._solvers.paper.dual_step import AdaptiveRule, DualPoint, PrintedRule
from dcvx._solvers.solver import Solver, Storage, Tuning

_MAX_ROUNDS = 30
_MAX_PENALTY = 10.0  # the next solve starts warm, and a stiffer one would need more Newton steps


class BlockSolution(NamedTuple):
    state: State
    gradient: Gradient  # of the block's own multipliers
    squared_infeasibility: float

    @property
    def fit(self) -> Fit:
        return self.state.fit


class BlockSolver(NamedTuple):
    solve: Callable[[Problem, Floats, State, float, Tuning, float], State]
    task_bytes: Callable[[Size], float]
    largest_block: int  # that is chosen unasked


def solve_block(
    problem: Problem, block: int, outside: Gradient, state: State, accuracy: float, tuning: Tuning, deadline: float
) -> BlockSolution:
    """Solve to about `accuracy` in the objective, given the gradient of the other blocks' constraints."""
    own = problem.block(block, outside.grad_y)
    state = BLOCK_SOLVERS[tuning.block_solver].solve(own, outside.grad_xi, state, accuracy, tuning, deadline)
    return BlockSolution(state, own.gradient(state.lists), squared_infeasibility(own, state.fit))


def write_multipliers(block: int, solution: BlockSolution, generation: Generation) -> dict[Pair, Any]:
    """Put the block's own multipliers on the diagonal of θ, which makes it a whole dual point."""
    tile = ListedTheta(solution.state.lists, generation.block_size).read((0, 0))
    return {(block, block): generation.write((block, block), tile)} if len(tile.value) else {}


def _by_newton_steps(
    problem: Problem, slope_cost: Floats, state: State, accuracy: float, _: Tuning, __: float
) -> State:
    for _round in range(_MAX_ROUNDS):
        state = descend(problem, state, slope_cost=slope_cost, max_sigma=_MAX_PENALTY)
        lists, _slopes, worst = sweep(problem, state, index_fit(problem, state.fit), slope_cost)
        state = replace(state, lists=lists)
        if state.residual + state.sigma * (problem.weight @ worst**2) <= accuracy:
            break
    return state


BLOCK_SOLVERS = {
    "alcc-newton": BlockSolver(_by_newton_steps, lambda size: size.points * (2500 + 30 * size.row), 1024),
    "alcc": BlockSolver(alcc.solve_block, alcc.Alcc.task_bytes, 128),
    "ipm": BlockSolver(ipm.solve_block, ipm.Ipm.task_bytes, 64),
}


_SMALLEST_BLOCK = 128
_GENERATIONS = 4  # the last two, the one being written, and the best so far
_DENSITY = 0.6  # over these, on data of the wrong shape; on other data θ is far sparser


class DenseSnapshot(NamedTuple):
    gamma: float
    current: DualPoint
    previous: DualPoint
    blocks: list[State]
    t: float
    lipschitz: float
    gain: float


class _Attempt(NamedTuple):
    blocks: list[BlockSolution]
    theta: Generation
    outcome: dual_step.Outcome


class DensePapg(Solver):
    patience = 2000
    models = frozenset({"slope_bounds", "lipschitz", "homogeneous"})  # what a block can enforce by itself
    is_decomposed = True
    is_accelerated: ClassVar[bool] = True

    def __init__(self, flow: Flow, storage: Storage, tuning: Tuning, start: DenseSnapshot | None) -> None:
        super().__init__(flow, storage, tuning, start)
        problem = flow.problem
        self._rule = (
            PrintedRule(problem, tuning.b_theta)
            if tuning.as_printed
            else AdaptiveRule(problem, start and start.lipschitz)
        )
        if start is None:
            origin = DualPoint(storage.new_generation(), 1.0, *problem.zero_gradient(), np.zeros(problem.size))
            self._current = self._previous = origin
            self._blocks = [cold_start(problem.block(k)) for k in range(problem.n_blocks)]
            # `_t` is the last iteration's, and t₁ = 1 follows from zero.
            self._t, self._gain = 0.0, 1e-3 * problem.objective(problem.flattest_fit())
            return
        self._current, self._previous, self._blocks = start.current, start.previous, start.blocks
        self._t, self._gain = start.t if start.gamma == problem.gamma else 0.0, start.gain

    @staticmethod
    def block_size_for(points: int, tuning: Tuning, slots: int = 1) -> int:
        largest = BLOCK_SOLVERS[tuning.block_solver].largest_block
        return max(min(_SMALLEST_BLOCK, largest), math.ceil(points / max(2, math.ceil(points / largest))))

    @classmethod
    def footprint(cls, size: Size, resources: Resources, tuning: Tuning, on_disk: bool) -> Footprint:
        multipliers = _GENERATIONS * _DENSITY * size.points**2 if size.points > size.block_size else 0
        solve = BLOCK_SOLVERS[tuning.block_solver].task_bytes(size._replace(points=size.block_size))
        task = solve + (80 * size.block_size**2 if multipliers else 0)  # a few tiles
        entries = 30 if tuning.block_solver == "alcc-newton" else size.block_size
        states = size.points * (110 + 13 * entries + 6 * size.row)
        if on_disk:
            return Footprint(task, resources.threads * task + states, 4 * states, 8 * multipliers)
        # Each is a position and a value, and on a cluster they all pass through the driver and the scheduler.
        held = 16 * multipliers
        if not resources.is_remote:
            return Footprint(task, resources.threads * task, states + held, 0)
        return Footprint(
            task, resources.threads * task + states + 2 * held / resources.workers, 4 * states + 3 * held, 0
        )

    def step(self, deadline: float) -> Iterate:
        rule, momentum = self._rule, max(self._t - 1, 0.0) / next_t(self._t) if self.is_accelerated else 0.0
        ahead = self._current.extrapolated(self._previous, momentum)

        attempt = self._attempt(ahead, momentum, deadline, solved=None)
        while not rule.accepts(attempt.outcome, ahead):
            attempt.theta.discard()
            attempt = self._attempt(ahead, momentum, deadline, solved=attempt.blocks)

        blocks, theta, outcome = attempt
        fit = Fit.joined([block.fit for block in blocks])
        energy, alignment, between_blocks, _ = outcome.sums
        self._blocks = [block.state for block in blocks]
        self._t = 1.0 if rule.restarts and alignment < 0 else next_t(self._t)
        self._gain = rule.lipschitz * energy if energy > 0 else self._gain / 10
        self._previous, self._current = self._current, rule.next_point(theta, outcome, ahead, fit)

        return Iterate(
            fit,
            theta,
            self._flow.problem.dual_value(outcome.gradient.plus(Gradient.joined([block.gradient for block in blocks]))),
            math.sqrt(between_blocks + sum(state.residual / state.sigma for state in self._blocks)),
            duality_gap(self._current.gradient, fit) + rule.shift * float(self._current.floor.sum()),
            math.sqrt(between_blocks + sum(block.squared_infeasibility for block in blocks)),
            theta.count(),
        )

    def snapshot(self) -> DenseSnapshot:
        points, steps = (self._current, self._previous), (self._t, self._rule.lipschitz, self._gain)
        return DenseSnapshot(self._flow.problem.gamma, *points, self._blocks, *steps)

    def _attempt(
        self, ahead: DualPoint, momentum: float, deadline: float, solved: list[BlockSolution] | None
    ) -> _Attempt:
        """Run one graph into a generation of its own. After a rejected step, the blocks are already `solved`."""
        problem, shared, runner = self._flow.problem, self._flow.shared, self._flow.runner
        generation, graph, outside = self._storage.new_generation(), Graph(), ahead.gradient
        limits = self._rule.block_accuracy * self._gain / problem.n_blocks, self._tuning, deadline
        blocks: list[Any] = solved or [
            graph.add("alcc-block", solve_block, shared, k, outside.part(problem.block_rows(k)), state, *limits)
            for k, state in enumerate(self._blocks)
        ]
        step = dual_step.Step(
            self._current.theta,
            self._previous.theta,
            generation,
            (float(self._current.scale), float(self._previous.scale)),
            momentum,
            self._rule.lipschitz,
            self._rule.is_uniform,
        )
        sums = dual_step.add_dual_step(graph, problem, shared, blocks, step, runner.slots)
        diagonal = [
            graph.add("write-block-multipliers", write_multipliers, k, block, generation)
            for k, block in enumerate(blocks)
        ]

        outcomes, own_receipts, new = runner.run_groups(graph, sums, diagonal, [] if solved else blocks)
        outcome = dual_step.joined(outcomes)
        receipts = outcome.receipts | {pair: receipt for own in own_receipts for pair, receipt in own.items()}
        return _Attempt(solved or new, generation.with_receipts(receipts), outcome)


class DualAscent(DensePapg):
    """The same without momentum."""

    is_accelerated = False
