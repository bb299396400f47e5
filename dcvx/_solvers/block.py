"""Step 1 of P-APG for one block: minimise the partial Lagrangian under the block's own constraints, by ALCC."""

from dataclasses import replace
from typing import Any, NamedTuple

from dcvx._problem import Fit, Forces, Problem
from dcvx._solvers.newton_round import State, descend
from dcvx._solvers.sweep import index_fit, sweep
from dcvx._theta import Generation, ListedTheta, Pair

_MAX_ROUNDS = 30
_MAX_PENALTY = 10.0  # the next solve starts warm, and a stiffer one would need more Newton steps


class BlockSolution(NamedTuple):
    state: State
    forces: Forces  # of the block's own multipliers

    @property
    def fit(self) -> Fit:
        return self.state.fit


def solve_block(problem: Problem, block: int, outside: Forces, state: State, accuracy: float) -> BlockSolution:
    """Solve to about `accuracy` in the objective, under the forces of the other blocks' constraints."""
    own = problem.block(block)
    own = replace(own, target=own.target - outside.net / own.weight)
    for _ in range(_MAX_ROUNDS):
        state = descend(own, state, tilt=outside.pull, max_sigma=_MAX_PENALTY)
        lists, _, worst = sweep(own, state, index_fit(own, state.fit), outside.pull)
        state = replace(state, lists=lists)
        if state.residual + state.sigma * (own.weight @ worst**2) <= accuracy:
            break
    return BlockSolution(state, state.lists.forces(own))


def write_multipliers(block: int, solution: BlockSolution, generation: Generation) -> dict[Pair, Any]:
    """Put the block's own multipliers on the diagonal of θ, which makes it a whole dual point."""
    tile = ListedTheta(solution.state.lists, generation.block_size).read((0, 0))
    return {(block, block): generation.write((block, block), tile)} if len(tile.value) else {}
