"""The blockwise Cη and Cᵀθ of a P-APG iteration: a pass over every block pair, then a sum for each block."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dcvx._dataflow.graph import Graph, split_evenly
from dcvx._kernels.jit import Floats
from dcvx._kernels.tiles import Side, step_tile
from dcvx._problem.problem import Problem
from dcvx._problem.theta import Generation, Pair, Tile
from dcvx._problem.variables import Fit, Gradient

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
