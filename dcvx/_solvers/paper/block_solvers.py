"""Step 1 of P-APG for one block: minimise the partial Lagrangian under the block's own constraints."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from dcvx._dataflow.resources import Size
from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem
from dcvx._problem.theta import Generation, ListedTheta, Pair
from dcvx._problem.variables import Fit, Gradient
from dcvx._solvers.measures import squared_infeasibility
from dcvx._solvers.newton.descent import State, descend
from dcvx._solvers.newton.sweep import index_fit, sweep
from dcvx._solvers.paper import alcc, ipm
from dcvx._solvers.tuning import Tuning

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


def _by_newton_steps(problem: Problem, tilt: Floats, state: State, accuracy: float, _: Tuning, __: float) -> State:
    for _round in range(_MAX_ROUNDS):
        state = descend(problem, state, tilt=tilt, max_sigma=_MAX_PENALTY)
        lists, _slopes, worst = sweep(problem, state, index_fit(problem, state.fit), tilt)
        state = replace(state, lists=lists)
        if state.residual + state.sigma * (problem.weight @ worst**2) <= accuracy:
            break
    return state


BLOCK_SOLVERS = {
    "alcc-newton": BlockSolver(_by_newton_steps, lambda size: size.points * (2500 + 30 * size.row), 1024),
    "alcc": BlockSolver(alcc.solve_block, alcc.Alcc.task_bytes, 128),
    "ipm": BlockSolver(ipm.solve_block, ipm.Ipm.task_bytes, 64),
}
