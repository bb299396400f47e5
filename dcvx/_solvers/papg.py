"""P-APG: accelerated projected gradient ascent on the dual of the constraints between blocks.

An iteration is one task graph: K block solves at the extrapolated θ, the step on every block pair, and the
sums that make Cᵀθ. The driver holds Cᵀθ and never θ. Beyond the paper, each pair has its own step, L is found
by backtracking, and momentum restarts when it works against the gradient.
"""

import math
from typing import Any, NamedTuple

from dcvx._dataflow import dual_step
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph
from dcvx._dataflow.room import Needs, Room, Size
from dcvx._problem import Fit, Forces, squared_norms
from dcvx._solvers.base import Iterate, Keeper, Snapshot, Solver
from dcvx._solvers.block import BlockSolution, solve_block, write_multipliers
from dcvx._solvers.newton_round import State, cold_start
from dcvx._theta import Generation

_LARGEST_BLOCK = 1024  # a dense tile of 8 MB
_SMALLEST_BLOCK = 128
_SHRINK = 0.9
_GENERATIONS = 4  # the last two, the one being written, and the best so far
_DENSITY = 0.6  # over these, on data of the wrong shape; on other data θ is far sparser
_BLOCK_ACCURACY = 1.0  # as a share of the last step's gain


class _DualPoint(NamedTuple):
    theta: Generation
    forces: Forces  # of the pairs between blocks


class _Attempt(NamedTuple):
    blocks: list[BlockSolution]
    theta: Generation
    outcome: dual_step.Outcome


class Papg(Solver):
    patience = 2000

    def __init__(self, flow: Flow, keeper: Keeper, start: Snapshot | None) -> None:
        super().__init__(flow, keeper, start)
        problem = flow.problem
        if start is None:
            self._current = self._previous = _DualPoint(keeper.new_generation(), problem.no_forces())
            self._blocks = [cold_start(problem.block(k)) for k in range(problem.n_blocks)]
            self._t, self._lipschitz = 1.0, float(problem.size) / 4
            self._gain = 1e-3 * problem.objective(problem.constant_fit())
            return
        self._current, self._previous = (
            _DualPoint(start[name]["theta"], Forces(start[name]["net"], start[name]["pull"]))
            for name in ("current", "previous")
        )
        self._blocks = [State.from_arrays(start["blocks"][str(k)]) for k in range(problem.n_blocks)]
        self._t = float(start["t"]) if start["gamma"] == problem.gamma else 1.0
        self._lipschitz, self._gain = float(start["lipschitz"]), float(start["gain"])

    @staticmethod
    def block_size_for(points: int) -> int:
        return max(_SMALLEST_BLOCK, math.ceil(points / max(2, math.ceil(points / _LARGEST_BLOCK))))

    @staticmethod
    def needs(size: Size, room: Room, on_disk: bool) -> Needs:
        multipliers = _GENERATIONS * _DENSITY * size.points**2 if size.points > size.block_size else 0
        task = size.block_size**2 * 80 + size.block_size * (2500 + 30 * size.row)  # a few tiles, or a block solve
        states = size.points * (500 + 6 * size.row)
        if on_disk:
            return Needs(task, room.threads * task + states, 4 * states, 8 * multipliers)
        # Each is a position and a value, and on a cluster they all pass through the driver and the scheduler.
        held = 16 * multipliers
        if not room.is_remote:
            return Needs(task, room.threads * task, states + held, 0)
        return Needs(task, room.threads * task + states + 2 * held / room.workers, 4 * states + 3 * held, 0)

    def step(self) -> Iterate:
        t_next = (1 + math.sqrt(1 + 4 * self._t**2)) / 2
        momentum = (self._t - 1) / t_next
        # Cᵀθ is linear, so extrapolating it needs no pass over θ.
        ahead = self._current.forces.plus(self._current.forces.plus(self._previous.forces, -1.0), momentum)

        attempt = self._attempt(ahead, momentum, solved=None)
        while (needed := self._curvature(attempt.outcome, ahead)) > self._lipschitz:
            self._lipschitz = max(2 * self._lipschitz, needed)
            attempt.theta.discard()
            attempt = self._attempt(ahead, momentum, solved=attempt.blocks)

        blocks, theta, outcome = attempt
        energy, alignment, squared_violations = outcome.sums
        self._previous, self._current = self._current, _DualPoint(theta, outcome.forces)
        self._blocks = [block.state for block in blocks]
        self._t = 1.0 if alignment < 0 else t_next
        self._gain = self._lipschitz * energy if energy > 0 else self._gain / 10
        self._lipschitz = max(1.0, _SHRINK * self._lipschitz)

        forces = outcome.forces.plus(Forces.joined([block.forces for block in blocks]))
        infeasibility = math.sqrt(squared_violations + sum(state.residual / state.sigma for state in self._blocks))
        return Iterate(Fit.joined([block.fit for block in blocks]), theta, forces, infeasibility)

    def snapshot(self) -> Snapshot:
        points = {"current": self._current, "previous": self._previous}
        return {
            **{name: {"theta": point.theta, **point.forces._asdict()} for name, point in points.items()},
            "blocks": {str(k): state.to_arrays() for k, state in enumerate(self._blocks)},
            "t": self._t,
            "lipschitz": self._lipschitz,
            "gain": self._gain,
            "gamma": self._flow.problem.gamma,
        }

    def _attempt(self, ahead: Forces, momentum: float, solved: list[BlockSolution] | None) -> _Attempt:
        """Run one graph into a generation of its own. After a rejected step, the blocks are already `solved`."""
        problem, shared, runner = self._flow.problem, self._flow.shared, self._flow.runner
        generation, graph = self._keeper.new_generation(), Graph()
        blocks: list[Any] = []
        for k, state in enumerate(self._blocks):
            inputs = ahead.part(problem.block_rows(k)), state, _BLOCK_ACCURACY * self._gain / problem.n_blocks
            blocks.append(solved[k] if solved else graph.add("alcc-block", solve_block, shared, k, *inputs))
        step = dual_step.Step(self._current.theta, self._previous.theta, generation, momentum, self._lipschitz)
        sums = dual_step.add_dual_step(graph, problem, shared, blocks, step, runner.slots)
        diagonal = [
            graph.add("write-block-multipliers", write_multipliers, k, block, generation)
            for k, block in enumerate(blocks)
        ]

        outcomes, own_receipts, new = runner.run_groups(graph, sums, diagonal, [] if solved else blocks)
        outcome = dual_step.joined(outcomes)
        receipts = outcome.receipts | {pair: receipt for own in own_receipts for pair, receipt in own.items()}
        return _Attempt(solved or new, generation.with_receipts(receipts), outcome)

    def _curvature(self, outcome: dual_step.Outcome, ahead: Forces) -> float:
        """The least L that this step allows: ‖CᵀΔ‖² in the objective's inverse metric, over ‖Δ‖² in the steps'."""
        problem, energy = self._flow.problem, outcome.sums[0]
        change = outcome.forces.plus(ahead, -1.0)
        # Cᵀθ is a sum of many terms, so a change near its rounding error says nothing about curvature.
        size, noise = (
            ((forces.net**2 + squared_norms(forces.pull) / problem.gamma) / problem.weight).sum()
            for forces in (change, ahead)
        )
        return float((size - 1e-26 * noise) / energy) if energy > 0 else 0.0
