"""The step on θ of P-APG with the paper's split, and two rules for its length.

With v the violations of the constraints between blocks at the blocks' solutions, the step is

    θ_next = (θ + momentum·(θ − θ_previous) + v/(L·m))₊

The printed rule has m = 1 and the Lipschitz constant L = σ²max(C)/γ. The default rule scales each pair by its own m, as
`step_tile` describes, and finds L by backtracking. One pass over the block pairs takes the step and gives each pair's
part of Cᵀθ_next. A sum for each block then adds up those parts.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy
from dask.task_spec import TaskRef

from dcvx._dataflow.graph import Graph, split_evenly
from dcvx._kernels.jit import Floats
from dcvx._kernels.pairs import Side, StepSums, step_tile
from dcvx._problem.problem import Problem
from dcvx._problem.theta import Pair, Tile, TiledTheta, WrittenTile
from dcvx._problem.variables import Fit, Gradient, row_dots, squared_norms
from dcvx._solvers.paper.alcc import NORM_ACCURACY

_PAIRS_PER_TASK = 8_000_000  # They take about 100 ms.
_SHRINK = 0.9  # After each step L falls by this factor, so that the steps can grow again.
_SQUARED_ROUNDING = 1e-26  # Cᵀθ is a sum of many terms, which keeps about thirteen digits.


class DualStep(NamedTuple):
    """All that the tasks of one step need, apart from the blocks' solutions."""

    current: TiledTheta
    previous: TiledTheta
    next: TiledTheta
    scales: tuple[float, float]  # `current` and `previous` are to be multiplied by these.
    momentum: float
    lipschitz: float
    is_uniform: bool

    def part(self, pairs: Sequence[Pair]) -> "DualStep":
        return self._replace(current=self.current.part(pairs), previous=self.previous.part(pairs))


class Outcome(NamedTuple):
    """What a step did, over some block pairs or all of them."""

    gradient: Gradient
    sums: Floats  # They are the four fields of `StepSums`.
    tiles: dict[Pair, WrittenTile]


class _Share(NamedTuple):
    """What one task found, for its blocks of points and for its blocks of planes."""

    point_grad_y: Floats
    as_planes: Outcome


def add_dual_step(
    graph: Graph, problem: Problem, shared: Any, blocks: Sequence[Any], step: DualStep, slots: int
) -> list[TaskRef]:
    """Add the tasks of a step from the blocks' solutions. Return the last tasks, whose results `joined` takes.

    `shared` stands for the problem on the workers, and `slots` is the number of tasks that can run at once.
    """
    tasks = max(slots, problem.size**2 / _PAIRS_PER_TASK)
    runs = split_evenly(problem.n_blocks, math.ceil(math.sqrt(tasks)))
    shares = {}
    for rows, columns in product(runs, runs):  # θ has a row for each block's points, and a column for its planes.
        inputs = [blocks[i] for i in rows], [blocks[j] for j in columns], step.part(list(product(rows, columns)))
        shares[rows, columns] = graph.add("step-block-pairs", _step_pairs, shared, rows, columns, *inputs)
    return [
        graph.add("reduce-block", _reduce, [shares[run, j] for j in runs], [shares[i, run] for i in runs])
        for run in runs
    ]


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    """Join the outcomes of consecutive blocks of planes into one."""
    return _with_totals(Gradient.joined([outcome.gradient for outcome in outcomes]), outcomes)


def _step_pairs(
    problem: Problem, points: range, planes: range, of_points: list[Any], of_planes: list[Any], step: DualStep
) -> _Share:
    """Take the step on all block pairs of some blocks of points with some blocks of planes."""
    point_grad_y = {i: np.zeros(len(block.state.fit.values)) for i, block in zip(points, of_points, strict=True)}
    by_block = []
    for j, plane_block in zip(planes, of_planes, strict=True):
        fit: Fit = plane_block.state.fit
        outcome = Outcome(Gradient(np.zeros(len(fit.values)), np.zeros(fit.slopes.shape)), np.zeros(4), {})
        plane_side = _side(problem, j, outcome.gradient.grad_y)
        intercepts = fit.values - row_dots(fit.slopes, plane_side.x)
        for i, point_block in zip(points, of_points, strict=True):
            if i != j:  # The block solves enforce the constraints within a block.
                point_side = _side(problem, i, point_grad_y[i])
                violations = point_side.x @ fit.slopes.T
                violations += intercepts
                violations -= point_block.state.fit.values[:, None]
                _step_pair(problem, (i, j), point_side, plane_side, violations, step, outcome)
        by_block.append(outcome)
    return _Share(np.concatenate(list(point_grad_y.values())), joined(by_block))


def _side(problem: Problem, block: int, grad_y: Floats) -> Side:
    rows = problem.block_rows(block)
    return Side(problem.x[rows], problem.weight[rows], grad_y)


def _step_pair(
    problem: Problem, pair: Pair, points: Side, planes: Side, violations: Floats, step: DualStep, outcome: Outcome
) -> None:
    """Write one block pair of the next θ, and add its sums to `outcome`. This overwrites `violations`."""
    tiles = zip((step.current.read(pair), step.previous.read(pair)), step.scales, strict=True)
    current, previous = (tile.scaled(scale).dense(problem.block_size) for tile, scale in tiles)
    rule = step.momentum, step.lipschitz, problem.gamma, step.is_uniform
    grad_xi, scratch = outcome.gradient.grad_xi, np.empty(points.x.shape[1])
    outcome.sums[:] += step_tile(points, planes, grad_xi, violations, current, previous, *rule, scratch)
    tile = Tile.of(violations, problem.block_size)
    if len(tile.value):
        outcome.tiles[pair] = step.next.write(pair, tile)


def _reduce(as_points: list[_Share], as_planes: list[_Share]) -> Outcome:
    """Add up Cᵀθ for some blocks, from the tasks that had them as points and those that had them as planes."""
    outcomes = [share.as_planes for share in as_planes]
    in_y = [share.point_grad_y for share in as_points] + [outcome.gradient.grad_y for outcome in outcomes]
    in_xi = [outcome.gradient.grad_xi for outcome in outcomes]
    return _with_totals(Gradient(np.sum(in_y, axis=0), np.sum(in_xi, axis=0)), outcomes)


def _with_totals(gradient: Gradient, outcomes: Sequence[Outcome]) -> Outcome:
    tiles = {pair: written for outcome in outcomes for pair, written in outcome.tiles.items()}
    return Outcome(gradient, np.sum([outcome.sums for outcome in outcomes], axis=0), tiles)


class DenseDualPoint(NamedTuple):
    """A value of the multipliers between blocks, with the gradient in y and ξ that they give the Lagrangian."""

    theta: TiledTheta
    scale: float  # The multipliers are this multiple of `theta`, whose norm is known only once it is written.
    grad_y: Floats
    grad_xi: Floats
    floor: Floats  # They are the multipliers of the paper's rows y ≥ 0.

    @property
    def gradient(self) -> Gradient:
        return Gradient(self.grad_y - self.floor, self.grad_xi)

    def extrapolated(self, previous: "DenseDualPoint", momentum: float) -> "DenseDualPoint":
        """Extrapolate the gradient, which is linear in θ. The tasks extrapolate θ itself as they read it."""
        grad_y, grad_xi, floor = (
            now + momentum * (now - before) for now, before in zip(self[2:], previous[2:], strict=True)
        )
        return self._replace(grad_y=grad_y, grad_xi=grad_xi, floor=floor)


class AdaptiveRule:
    """Each pair has its own step, L is found by backtracking, and momentum restarts when it opposes the gradient."""

    is_uniform, restarts, shift = False, True, 0.0
    block_accuracy = 1.0  # The block solves may miss by this share of the last step's gain.

    def __init__(self, problem: Problem, lipschitz: float | None) -> None:
        self._problem = problem
        self.lipschitz = lipschitz or problem.size / 4

    def accepts(self, outcome: Outcome, ahead: DenseDualPoint) -> bool:
        """Tell whether the dual curves by no more than L along the step. If it curves more, raise L."""
        problem, squared_step = self._problem, StepSums(*outcome.sums).squared_step
        # A change of Cᵀθ that is near its rounding error says nothing about curvature.
        size, noise = (
            ((gradient.grad_y**2 + squared_norms(gradient.grad_xi) / problem.gamma) / problem.weight).sum()
            for gradient in (outcome.gradient.plus(ahead.gradient, -1.0), ahead.gradient)
        )
        needed = float((size - _SQUARED_ROUNDING * noise) / squared_step) if squared_step > 0 else 0.0
        if needed <= self.lipschitz:
            return True
        self.lipschitz = max(2 * self.lipschitz, needed)
        return False

    def next_point(self, theta: TiledTheta, outcome: Outcome, ahead: DenseDualPoint, fit: Fit) -> DenseDualPoint:
        self.lipschitz = max(1.0, _SHRINK * self.lipschitz)
        return DenseDualPoint(theta, 1.0, *outcome.gradient, ahead.floor)


class PrintedRule:
    """Every step is 1/L_g. The values are shifted so that the rows y ≥ 0 hold, and θ is projected on the ball Q₂."""

    is_uniform, restarts = True, False
    block_accuracy = 0.02  # Without restarts, the blocks' errors add up.

    def __init__(self, problem: Problem, b_theta: float | None) -> None:
        self.lipschitz = squared_norm_of_c(problem) / problem.strong_convexity()
        # The solution is no further from the targets than the feasible constant is, so it stays positive.
        reach = math.sqrt(2 * problem.objective(problem.flattest_fit()) / problem.weight.min())
        self.shift = reach - float(problem.target.min())
        self._radius = math.inf if b_theta is None else b_theta / problem.units.theta

    def accepts(self, outcome: Outcome, ahead: DenseDualPoint) -> bool:
        return True

    def next_point(self, theta: TiledTheta, outcome: Outcome, ahead: DenseDualPoint, fit: Fit) -> DenseDualPoint:
        """Step the multipliers of y ≥ 0 too, and scale all of them into Q₂. After clipping, that is the projection."""
        floor = np.maximum(ahead.floor - (fit.values + self.shift) / self.lipschitz, 0.0)
        norm = math.sqrt(StepSums(*outcome.sums).squared_theta + floor @ floor)
        scale = self._radius / norm if norm > self._radius else 1.0
        grad_y, grad_xi = outcome.gradient
        return DenseDualPoint(theta, scale, scale * grad_y, scale * grad_xi, scale * floor)


def squared_norm_of_c(problem: Problem) -> float:
    """Return σ²max(C) for C = [A₃ A₄; I 0], which has the pairs between blocks, with x in the penalty's units."""
    x = problem.units.x * (problem.x - problem.x.mean(axis=0))[:, : problem.n]
    blocks = [problem.block_rows(block) for block in range(problem.n_blocks)]

    def normal_product(vector: Floats) -> Floats:
        eta = vector.reshape(problem.size, -1)
        result = _all_pairs(x, eta)
        for rows in blocks:
            result[rows] -= _all_pairs(x[rows], eta[rows])
        result[:, 0] += eta[:, 0]
        return result.ravel()

    if len(blocks) == 1:
        return 1.0
    size = problem.size * (problem.n + 1)
    operator = scipy.sparse.linalg.LinearOperator((size, size), normal_product, dtype=float)
    start = np.random.default_rng(0).normal(size=size)
    (largest,) = scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=NORM_ACCURACY, return_eigenvectors=False)
    return float(largest * (1 + NORM_ACCURACY))


def _all_pairs(x: Floats, eta: Floats) -> Floats:
    """Return AᵀAη over all pairs of these points. A row of η is y_j and then ξ_j."""
    y, slopes, lifted = eta[:, 0], eta[:, 1:], np.column_stack([np.ones(len(x)), x])
    planes = np.column_stack([y - row_dots(slopes, x), slopes])
    moments = planes @ (lifted.T @ lifted) - y @ lifted  # Row j is Σ_i v_ij·(1, x_i), where v is the violation.
    as_point = lifted @ planes.sum(axis=0) - len(x) * y  # Entry i is Σ_j v_ij.
    return np.column_stack([moments[:, 0] - as_point, moments[:, 1:] - moments[:, :1] * x])
