"""The blockwise Cη and Cᵀθ of a P-APG iteration: a pass over every block pair, then a sum for each block.

Step 2 of P-APG: as the paper prints it, and in the form that is the default.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dcvx._dataflow.graph import Graph, split_evenly
from dcvx._kernels.jit import Floats
from dcvx._kernels.pairs import Side, step_tile
from dcvx._problem.problem import Problem
from dcvx._problem.theta import Generation, Pair, Tile
from dcvx._problem.variables import Fit, Gradient, squared_norms
from dcvx._solvers.paper.spectrum import squared_norm_of_c

_PAIRS_PER_TASK = 8_000_000  # about 100 ms


class Step(NamedTuple):
    """θ_next = (θ + momentum·(θ − θ_previous) + v/(L·m))₊, with m as in `step_tile`."""

    current: Generation
    previous: Generation
    next: Generation
    scales: tuple[float, float]  # by which `current` and `previous` are to be multiplied
    momentum: float
    lipschitz: float
    is_uniform: bool

    def part(self, pairs: Sequence[Pair]) -> "Step":
        return self._replace(current=self.current.part(pairs), previous=self.previous.part(pairs))


class Outcome(NamedTuple):
    """What a step did, over some block pairs or all of them."""

    gradient: Gradient
    sums: Floats  # the four that `step_tile` returns
    receipts: dict[Pair, Any]


class _Share(NamedTuple):
    point_grad_y: Floats
    as_planes: Outcome


def add_dual_step(
    graph: Graph, problem: Problem, shared: Any, blocks: Sequence[Any], step: Step, slots: int
) -> list[TaskRef]:
    """Add the tasks of a step from `blocks`, whose results have a `fit`. `joined` reads the returned tasks."""
    tasks = max(slots, problem.size**2 / _PAIRS_PER_TASK)
    runs = split_evenly(problem.n_blocks, math.ceil(math.sqrt(tasks)))
    shares = {}
    for points, planes in product(runs, runs):
        inputs = (
            [blocks[i] for i in points],
            [blocks[j] for j in planes],
            step.part(list(product(points, planes))),
        )
        shares[points, planes] = graph.add("step-block-pairs", _step_pairs, shared, points, planes, *inputs)
    return [
        graph.add(
            "reduce-block",
            _reduce,
            [shares[run, other] for other in runs],
            [shares[other, run] for other in runs],
        )
        for run in runs
    ]


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    gradient = Gradient.joined([outcome.gradient for outcome in outcomes])
    return _with_totals(gradient, outcomes)


def _step_pairs(
    problem: Problem, points: range, planes: range, of_points: list[Any], of_planes: list[Any], step: Step
) -> _Share:
    point_grad_y = {i: np.zeros(len(block.fit.values)) for i, block in zip(points, of_points, strict=True)}
    by_block = []
    for j, plane_block in zip(planes, of_planes, strict=True):
        fit: Fit = plane_block.fit
        outcome = Outcome(Gradient(np.zeros(len(fit.values)), np.zeros(fit.slopes.shape)), np.zeros(4), {})
        plane_side = _side(problem, j, outcome.gradient.grad_y)
        intercepts = fit.values - np.einsum("ij,ij->i", fit.slopes, plane_side.x)
        for i, point_block in zip(points, of_points, strict=True):
            if i != j:  # the block solves enforce these
                point_side = _side(problem, i, point_grad_y[i])
                violations = point_side.x @ fit.slopes.T
                violations += intercepts
                violations -= point_block.fit.values[:, None]
                _step_pair(problem, (i, j), point_side, plane_side, violations, step, outcome)
        by_block.append(outcome)
    return _Share(np.concatenate(list(point_grad_y.values())), joined(by_block))


def _side(problem: Problem, block: int, grad_y: Floats) -> Side:
    rows = problem.block_rows(block)
    return Side(problem.x[rows], problem.weight[rows], grad_y)


def _step_pair(
    problem: Problem, pair: Pair, points: Side, planes: Side, violations: Floats, step: Step, outcome: Outcome
) -> None:
    tiles = zip((step.current.read(pair), step.previous.read(pair)), step.scales, strict=True)
    current, previous = (tile.scaled(scale).dense(problem.block_size) for tile, scale in tiles)
    rule = step.momentum, step.lipschitz, problem.gamma, step.is_uniform
    scratch = np.empty(points.x.shape[1])
    outcome.sums[:] += step_tile(
        points, planes, outcome.gradient.grad_xi, violations, current, previous, *rule, scratch
    )
    tile = Tile.of(violations, problem.block_size)
    if len(tile.value):
        outcome.receipts[pair] = step.next.write(pair, tile)


def _reduce(as_points: list[_Share], as_planes: list[_Share]) -> Outcome:
    outcomes = [share.as_planes for share in as_planes]
    grad_y = np.sum(
        [share.point_grad_y for share in as_points] + [outcome.gradient.grad_y for outcome in outcomes], axis=0
    )
    return _with_totals(Gradient(grad_y, np.sum([outcome.gradient.grad_xi for outcome in outcomes], axis=0)), outcomes)


def _with_totals(gradient: Gradient, outcomes: Sequence[Outcome]) -> Outcome:
    receipts = {pair: receipt for outcome in outcomes for pair, receipt in outcome.receipts.items()}
    return Outcome(gradient, np.sum([outcome.sums for outcome in outcomes], axis=0), receipts)


_SHRINK = 0.9


class DualPoint(NamedTuple):
    theta: Generation
    scale: float  # the point is this multiple of `theta`, whose norm is known only once it is written
    grad_y: Floats  # the gradient of the point's pairs between blocks
    grad_xi: Floats
    floor: Floats  # the multipliers of the rows y ≥ 0

    @property
    def gradient(self) -> Gradient:
        return Gradient(self.grad_y - self.floor, self.grad_xi)

    def extrapolated(self, previous: "DualPoint", momentum: float) -> "DualPoint":
        """Cᵀθ is linear, so this needs no pass over θ. The tasks extrapolate θ itself as they read it."""
        grad_y, grad_xi, floor = (
            now + momentum * (now - before) for now, before in zip(self[2:], previous[2:], strict=True)
        )
        return self._replace(grad_y=grad_y, grad_xi=grad_xi, floor=floor)


class AdaptiveRule:
    """Each pair has its own step, L is found by backtracking, and momentum restarts when it opposes the gradient."""

    is_uniform, restarts, shift = False, True, 0.0
    block_accuracy = 1.0  # as a share of the last step's gain

    def __init__(self, problem: Problem, lipschitz: float | None) -> None:
        self._problem = problem
        self.lipschitz = lipschitz or problem.size / 4

    def accepts(self, outcome: Outcome, ahead: DualPoint) -> bool:
        """Whether ‖CᵀΔ‖² in the objective's inverse metric is within L‖Δ‖² in the steps'. If not, L is raised."""
        problem, energy = self._problem, outcome.sums[0]
        # Cᵀθ is a sum of many terms, so a change near its rounding error says nothing about curvature.
        size, noise = (
            ((gradient.grad_y**2 + squared_norms(gradient.grad_xi) / problem.gamma) / problem.weight).sum()
            for gradient in (outcome.gradient.plus(ahead.gradient, -1.0), ahead.gradient)
        )
        needed = float((size - 1e-26 * noise) / energy) if energy > 0 else 0.0
        if needed <= self.lipschitz:
            return True
        self.lipschitz = max(2 * self.lipschitz, needed)
        return False

    def next_point(self, theta: Generation, outcome: Outcome, ahead: DualPoint, fit: Fit) -> DualPoint:
        self.lipschitz = max(1.0, _SHRINK * self.lipschitz)
        return DualPoint(theta, 1.0, *outcome.gradient, ahead.floor)


class PrintedRule:
    """The one step 1/L_g, the rows y ≥ 0 on shifted values, and the projection on Q₂."""

    is_uniform, restarts = True, False
    block_accuracy = 0.02  # without restarts, the blocks' errors add up

    def __init__(self, problem: Problem, b_theta: float | None) -> None:
        self.lipschitz = squared_norm_of_c(problem) / problem.strong_convexity()
        # The solution is no further from the targets than the feasible constant is, so it stays positive.
        reach = math.sqrt(2 * problem.objective(problem.flattest_fit()) / problem.weight.min())
        self.shift = reach - float(problem.target.min())
        self._radius = math.inf if b_theta is None else b_theta / problem.units.theta

    def accepts(self, outcome: Outcome, ahead: DualPoint) -> bool:
        return True

    def next_point(self, theta: Generation, outcome: Outcome, ahead: DualPoint, fit: Fit) -> DualPoint:
        """On a ball within the orthant, the projection is to clip and then to scale."""
        floor = np.maximum(ahead.floor - (fit.values + self.shift) / self.lipschitz, 0.0)
        norm = math.sqrt(outcome.sums[3] + floor @ floor)
        scale = self._radius / norm if norm > self._radius else 1.0
        return DualPoint(theta, scale, scale * outcome.gradient.grad_y, scale * outcome.gradient.grad_xi, scale * floor)
