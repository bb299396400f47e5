"""P-APG with the split that Aybat and Wang print (arXiv 1407.7220).

The points are cut into K blocks. The constraints within a block stay, and those between blocks, Cη ≥ 0 for η = (y, ξ),
get multipliers θ. The dual function is then smooth, and evaluating it takes K independent block solves:

    g(θ) = the minimum of f(η) − θᵀCη over the η that are feasible within each block,    ∇g(θ) = −Cη(θ)

P-APG maximises g over θ ≥ 0 by accelerated projected gradient ascent. An iteration is one task graph: the block solves
at the extrapolated θ, the step on every block pair, and the sums that make Cᵀθ. The driver holds Cᵀθ and never θ.
`dual_step.py` has the step, and the rules for its length.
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
from dcvx._problem.theta import ListedTheta, Pair, TiledTheta, WrittenTile
from dcvx._problem.variables import Fit, Gradient
from dcvx._solvers.measures import duality_gap, squared_infeasibility
from dcvx._solvers.newton.descent import State, cold_start, descend
from dcvx._solvers.newton.sweep import index_fit, sweep
from dcvx._solvers.paper import alcc, dual_step, whole
from dcvx._solvers.paper.alcc import next_t
from dcvx._solvers.paper.dual_step import AdaptiveRule, DenseDualPoint, PrintedRule
from dcvx._solvers.solver import Solver, Storage, Tuning

_MAX_ROUNDS = 30  # A block solve by ALCC-Newton ends after so many rounds, however accurate it is.
_MAX_PENALTY = 10.0  # The next solve starts warm, and with a larger penalty it would need more Newton steps.
_SMALLEST_BLOCK = 128  # Smaller blocks would only add iterations.
_FIRST_GAIN = 1e-3  # Before the first step, its gain in the dual value is taken as this share of the objective.

# These are the terms of the memory estimate. tests/fitting/test_plan.py compares their sum with a measured peak.
_GENERATIONS = 4  # θ is kept for the last two iterations, the next one and the best one.
_DENSITY = 0.6  # This share of θ is nonzero on data of the wrong shape. On other data θ is far sparser.
_NONZERO_BYTES, _STORED_NONZERO_BYTES = 16, 8  # In memory a nonzero has a position beside its value.
_TILE_BYTES = 80  # A step holds about ten dense tiles, with 8 bytes for each pair of points.
_STATE_POINT_BYTES, _STATE_ROWS = 110, 6  # Besides its lists, a block's state has vectors and copies of its slopes.
_NEWTON_ENTRIES = 30  # ALCC-Newton lists about so many points for a plane. The other solvers list the whole block.
_NEWTON_POINT_BYTES, _NEWTON_ROWS = 2500, 30  # Its solve holds those lists, with a row of the Hessian for each entry.
_SENT_STATES, _SENT_THETAS, _WORKER_THETAS = 2, 3, 2  # Messages make so many copies in the driver and in the workers.


class BlockSolution(NamedTuple):
    state: State
    gradient: Gradient  # It is that of the block's own multipliers.
    squared_infeasibility: float


class BlockSolver(NamedTuple):
    """A method for one block's problem. `solve` takes the arguments of `alcc.solve_block`."""

    solve: Callable[[Problem, Floats, State, float, Tuning, float], State]
    task_bytes: Callable[[Size], float]
    largest_block: int  # No automatic block size is larger.


def solve_block(
    problem: Problem, block: int, outside: Gradient, state: State, accuracy: float, tuning: Tuning, deadline: float
) -> BlockSolution:
    """Solve one block to about `accuracy` in the objective, given the gradient of the constraints between blocks."""
    own = problem.block(block, outside.grad_y)
    state = BLOCK_SOLVERS[tuning.block_solver].solve(own, outside.grad_xi, state, accuracy, tuning, deadline)
    return BlockSolution(state, own.gradient(state.lists), squared_infeasibility(own, state.fit))


def write_multipliers(block: int, solution: BlockSolution, generation: TiledTheta) -> dict[Pair, WrittenTile]:
    """Put the block's own multipliers on the diagonal of θ, which makes it a whole dual point."""
    tile = ListedTheta(solution.state.lists, generation.block_size).read((0, 0))
    return {(block, block): generation.write((block, block), tile)} if len(tile.value) else {}


def _by_newton_steps(problem: Problem, slope_cost: Floats, state: State, accuracy: float, *_: Any) -> State:
    """Solve a block by rounds of ALCC-Newton, each of which is Newton steps and then a sweep for violated pairs."""
    for _round in range(_MAX_ROUNDS):
        state = descend(problem, state, slope_cost=slope_cost, max_sigma=_MAX_PENALTY)
        lists, _slopes, worst = sweep(problem, state, index_fit(problem, state.fit), slope_cost)
        state = replace(state, lists=lists)
        if state.residual + state.sigma * (problem.weight @ worst**2) <= accuracy:
            break
    return state


def _newton_bytes(size: Size) -> float:
    return size.points * (_NEWTON_POINT_BYTES + _NEWTON_ROWS * size.row)


BLOCK_SOLVERS = {
    "alcc-newton": BlockSolver(_by_newton_steps, _newton_bytes, 1024),
    "alcc": BlockSolver(alcc.solve_block, alcc.Alcc.task_bytes, 128),
    "ipm": BlockSolver(whole.solve_block, whole.Ipm.task_bytes, 64),
}


class DenseSnapshot(NamedTuple):
    gamma: float
    current: DenseDualPoint
    previous: DenseDualPoint
    blocks: list[State]
    t: float
    lipschitz: float
    gain: float  # It is the last step's rise of the dual value, which sets the accuracy of the block solves.


class _Attempt(NamedTuple):
    blocks: list[BlockSolution]
    theta: TiledTheta
    outcome: dual_step.Outcome


class DensePapg(Solver):
    patience = 2000
    models = frozenset({"slope_bounds", "lipschitz", "homogeneous"})  # A block can enforce these by itself.
    is_decomposed = True
    is_accelerated: ClassVar[bool] = True

    def __init__(self, flow: Flow, storage: Storage, tuning: Tuning, start: DenseSnapshot | None) -> None:
        super().__init__(flow, storage, tuning, start)
        problem = flow.problem
        lipschitz = start.lipschitz if start else None
        self._rule = PrintedRule(problem, tuning.b_theta) if tuning.as_printed else AdaptiveRule(problem, lipschitz)
        if start is None:
            origin = DenseDualPoint(storage.new_tiles(), 1.0, *problem.zero_gradient(), np.zeros(problem.size))
            self._current = self._previous = origin
            self._blocks = [cold_start(problem.block(k)) for k in range(problem.n_blocks)]
            # `_t` is the last iteration's, and t₁ = 1 follows from zero.
            self._t, self._gain = 0.0, _FIRST_GAIN * problem.objective(problem.flattest_fit())
            return
        self._current, self._previous, self._blocks = start.current, start.previous, start.blocks
        self._t = start.t if start.gamma == problem.gamma else 0.0  # At another γ the momentum starts again.
        self._gain = start.gain

    @staticmethod
    def block_size_for(points: int, tuning: Tuning, slots: int = 1) -> int:
        largest = BLOCK_SOLVERS[tuning.block_solver].largest_block
        blocks = max(2, math.ceil(points / largest))
        return max(min(_SMALLEST_BLOCK, largest), math.ceil(points / blocks))

    @classmethod
    def footprint(cls, size: Size, resources: Resources, tuning: Tuning, on_disk: bool) -> Footprint:
        nonzeros = _GENERATIONS * _DENSITY * size.points**2 if size.points > size.block_size else 0
        task = BLOCK_SOLVERS[tuning.block_solver].task_bytes(size._replace(points=size.block_size))
        if nonzeros:
            task += _TILE_BYTES * size.block_size**2
        tasks, theta = resources.threads * task, _NONZERO_BYTES * nonzeros
        entries = _NEWTON_ENTRIES if tuning.block_solver == "alcc-newton" else size.block_size
        states = size.points * (_STATE_POINT_BYTES + whole.LISTED_ENTRY_BYTES * entries + _STATE_ROWS * size.row)
        if on_disk:
            return Footprint(task, tasks + states, _SENT_STATES * states, _STORED_NONZERO_BYTES * nonzeros)
        if not resources.is_remote:
            return Footprint(task, tasks, states + theta, 0)
        # On a cluster without a store, all of θ passes through the driver and the scheduler.
        worker = tasks + states + _WORKER_THETAS * theta / resources.workers
        return Footprint(task, worker, _SENT_STATES * states + _SENT_THETAS * theta, 0)

    def step(self, deadline: float) -> Iterate:
        """Extrapolate θ, solve the blocks there, and shorten the projected gradient step until the rule accepts it."""
        rule = self._rule
        momentum = max(self._t - 1, 0.0) / next_t(self._t) if self.is_accelerated else 0.0
        ahead = self._current.extrapolated(self._previous, momentum)

        attempt = self._attempt(ahead, momentum, deadline, solved=None)
        while not rule.accepts(attempt.outcome, ahead):
            attempt.theta.generation.discard()
            attempt = self._attempt(ahead, momentum, deadline, solved=attempt.blocks)

        blocks, theta, outcome = attempt
        fit = Fit.joined([block.state.fit for block in blocks])
        squared_step, alignment, between_blocks, _ = outcome.sums
        self._blocks = [block.state for block in blocks]
        self._t = 1.0 if rule.restarts and alignment < 0 else next_t(self._t)
        self._gain = rule.lipschitz * squared_step if squared_step > 0 else self._gain / 10
        self._previous, self._current = self._current, rule.next_point(theta, outcome, ahead, fit)

        within_blocks = Gradient.joined([block.gradient for block in blocks])
        return Iterate(
            fit,
            theta,
            lower_bound=self._flow.problem.dual_value(outcome.gradient.plus(within_blocks)),
            violation=math.sqrt(between_blocks + sum(state.residual / state.sigma for state in self._blocks)),
            duality_gap=duality_gap(self._current.gradient, fit) + rule.shift * float(self._current.floor.sum()),
            infeasibility=math.sqrt(between_blocks + sum(block.squared_infeasibility for block in blocks)),
            working_set=len(theta),
        )

    def snapshot(self) -> DenseSnapshot:
        points, steps = (self._current, self._previous), (self._t, self._rule.lipschitz, self._gain)
        return DenseSnapshot(self._flow.problem.gamma, *points, self._blocks, *steps)

    def _attempt(
        self, ahead: DenseDualPoint, momentum: float, deadline: float, solved: list[BlockSolution] | None
    ) -> _Attempt:
        """Try a step, writing θ to a new generation. After a rejected step, the blocks are already `solved`."""
        problem, shared, runner = self._flow.problem, self._flow.shared, self._flow.runner
        generation, graph, outside = self._storage.new_tiles(), Graph(), ahead.gradient
        limits = self._rule.block_accuracy * self._gain / problem.n_blocks, self._tuning, deadline
        blocks: list[Any] = solved or [
            graph.add("alcc-block", solve_block, shared, k, outside.part(problem.block_rows(k)), state, *limits)
            for k, state in enumerate(self._blocks)
        ]
        step = dual_step.DualStep(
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

        outcomes, own_tiles, new = runner.run_groups(graph, sums, diagonal, [] if solved else blocks)
        outcome = dual_step.joined(outcomes)
        tiles = outcome.tiles | {pair: written for own in own_tiles for pair, written in own.items()}
        return _Attempt(solved or new, generation.with_parts(tiles), outcome)


class DualAscent(DensePapg):
    """Projected gradient ascent on the same dual, without momentum."""

    is_accelerated = False
