"""The terms of the augmented Lagrangian in shards that stay on the workers. Only N-vectors travel.

Every task is a pure function of held results, so Dask can make a lost one again from the stored lists.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph
from dcvx._kernels.jit import Flags, Floats
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import Curvature, PlaneGroup
from dcvx._problem.theta import ShardedLists, WrittenRun
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.newton.descent import Terms, plane_group, updated

_FAN_IN = 8  # A task adds up this many vectors.


class _Shard(NamedTuple):
    lists: WorkingSet
    sigma: float


class _Position(NamedTuple):
    slopes: Floats
    mu: Floats
    active: Flags
    watched: Flags


class Updated(NamedTuple):
    """This is a shard after the update of λ."""

    slopes: Floats
    grad_xi: Floats
    runs: list[WrittenRun]


class ShardedTerms(Terms):
    def __init__(self, flow: Flow, slopes: Floats, lists: ShardedLists, sigma: float) -> None:
        self._flow, self._curvatures = flow, list[Any]()
        graph, self._runs = Graph(), lists.balanced_runs(flow.runner.slots)
        tasks = [
            graph.add("read-shard", _read, lists.part(planes), planes, sigma, place=place)
            for planes, place in zip(self._runs, flow.runner.places(len(self._runs)), strict=True)
        ]
        self._shards = flow.runner.hold(graph, tasks)
        first_slopes = [slopes[planes] for planes in self._runs]
        self._positions = self._hold(
            "start-shard", _start, [flow.shared] * len(self._shards), self._shards, first_slopes
        )

    def evaluate(self, values: Floats) -> tuple[float, Floats]:
        self._curvatures = []
        self._positions, sums = self._hold_and_add("fit-slopes", _evaluate, values)
        self._values, self._progress = values, float(sums[-1])
        return float(sums[-2]), sums[:-2]

    def progress(self) -> float:
        return self._progress

    def watch_active(self) -> None:
        self._positions = self._hold("watch-pairs", _watch_active, self._positions)

    def watch_none(self) -> None:
        self._positions = self._hold("watch-pairs", _watch_none, self._positions)

    def assemble(self) -> Floats:
        self._curvatures, diagonal = self._hold_and_add("assemble-hessian", _assemble)
        return diagonal

    def multiply(self, vector: Floats) -> Floats:
        graph = Graph()
        tasks = [graph.add("newton-product", _multiply, curvature, vector) for curvature in self._curvatures]
        return np.array(self._flow.runner.run(graph, _added(graph, tasks)))

    def update(self, accepted: bool, into: ShardedLists) -> tuple[list[Updated], Floats]:
        """Update λ, and write the lists in parts. Also return the new multipliers' gradient in y."""
        strips = self._flow.strips()
        held, grad_y = self._hold_and_add("update-multipliers", _update, self._values, accepted, into, tuple(strips))
        return self._flow.runner.fetch(held), grad_y

    def _hold(self, name: str, function: Callable[..., Any], *by_shard: Sequence[Any]) -> list[Any]:
        graph = Graph()
        return self._flow.runner.hold(graph, [graph.add(name, function, *args) for args in zip(*by_shard, strict=True)])

    def _hold_and_add(self, name: str, function: Callable[..., Any], *args: Any) -> tuple[list[Any], Floats]:
        """Return the held results of a `function` on each shard, and the sum of the vectors that come with them."""
        graph, runner, count = Graph(), self._flow.runner, len(self._shards)
        pairs = [
            graph.add(name, function, self._flow.shared, shard, position, *args)
            for shard, position in zip(self._shards, self._positions, strict=True)
        ]
        kept, vectors = ([graph.add("split-result", _item, pair, at) for pair in pairs] for at in (0, 1))
        held = runner.hold(graph, kept + _added(graph, vectors))
        return held[:count], np.sum(runner.fetch(held[count:]), axis=0)


def _added(graph: Graph, vectors: list[Any]) -> list[Any]:
    """Return a few tasks whose results add up to the vectors, so the driver gets few however many workers there are."""
    while len(vectors) > _FAN_IN:
        vectors = [graph.add("add-shards", sum, vectors[at : at + _FAN_IN]) for at in range(0, len(vectors), _FAN_IN)]
    return vectors


def _item(pair: tuple[Any, Any], at: int) -> Any:
    return pair[at]


def _read(kept: ShardedLists, planes: slice, sigma: float) -> _Shard:
    return _Shard(kept.read_planes(planes), sigma)


def _start(problem: Problem, shard: _Shard, slopes: Floats) -> _Position:
    group = plane_group(problem, None, slopes, *shard)
    return _Position(slopes, group.mu, group.has_multiplier(), group.has_multiplier())


def _watch_active(position: _Position) -> _Position:
    return position._replace(watched=position.watched | position.active)


def _watch_none(position: _Position) -> _Position:
    return position._replace(watched=np.zeros_like(position.watched))


def _group(problem: Problem, shard: _Shard, position: _Position) -> PlaneGroup:
    """Lay out a shard for the kernels. Each task does so anew, as holding it would take the memory that shards save."""
    group = plane_group(problem, None, position.slopes, *shard)
    group.mu[:] = position.mu
    return group


def _evaluate(problem: Problem, shard: _Shard, position: _Position, values: Floats) -> tuple[_Position, Floats]:
    """Fit the shard's slopes. Return them, and a vector of the gradient followed by the value and the progress."""
    group, sums = _group(problem, shard, position), np.empty(problem.size + 2)
    sums[-2:] = group.evaluate(values, sums[:-2]), group.progress
    return _Position(group.slopes(), group.mu, group.active(), position.watched), sums


def _assemble(problem: Problem, shard: _Shard, position: _Position) -> tuple[Curvature, Floats]:
    group, diagonal = _group(problem, shard, position), np.empty(problem.size)
    return group.curvature(position.watched | position.active, diagonal), diagonal


def _multiply(curvature: Curvature, vector: Floats) -> Floats:
    out = np.empty(len(vector))
    curvature.multiply(vector, out)
    return out


def _update(
    problem: Problem,
    shard: _Shard,
    position: _Position,
    values: Floats,
    accepted: bool,
    into: ShardedLists,
    strips: Sequence[slice],
) -> tuple[Updated, Floats]:
    group = _group(problem, shard, position)
    group.evaluate(values)
    lists = updated(shard.lists, group.multipliers(), accepted)
    gradient = problem.gradient(lists)
    return Updated(group.slopes(), gradient.grad_xi[lists.owner], into.write_strips(lists, strips)), gradient.grad_y
