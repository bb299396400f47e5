"""Rows go from their files to chunks in a store, by tasks. No process ever holds all the points.

1. The driver grows the top of a k-d tree on a uniform sample of the points. Each leaf becomes a chunk.
2. A task for each piece of the rows sends them down the tree, and writes those of each leaf as a part.
3. A task for each leaf merges the ties among its parts, changes their units, puts them in k-d order and writes them.

Equal points always reach the same leaf. The chunks differ in size, by about the error of the sample.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.events import Announce
from dcvx._common.parts import Generation, Part
from dcvx._dataflow.graph import Graph, Runner
from dcvx._dataflow.runners import current_runner
from dcvx._ingest.reduce import Ingested, keyed_by_target
from dcvx._ingest.rows import BATCH_BYTES, Rows
from dcvx._kernels.jit import Floats
from dcvx._problem.options import Options
from dcvx._problem.points import Points, Sample, row_hashes
from dcvx._problem.problem import RoutedProblem
from dcvx._problem.scaling import Scaling, mean_and_spread, scaling_for
from dcvx._problem.standardize import Grouped, Standardized, in_units

_OVERSIZE = 0.15  # A chunk may pass a whole number of blocks by this share of one before it gets a further block.
_PART_BYTES = 200  # A task's result takes this much for each part that it names.


class _Cut(NamedTuple):
    """A node of the tree. Rows whose feature is below the threshold go left. A leaf is the number of its chunk."""

    feature: int
    threshold: float
    left: "_Cut | int"
    right: "_Cut | int"


class _Moments(NamedTuple):
    """The total weight of some rows, and the mean and the standard deviation of each of their features."""

    weight: float
    mean: Floats
    spread: Floats

    @classmethod
    def of(cls, X: Floats, weight: Floats) -> "_Moments":
        return cls(float(weight.sum()), *np.array([mean_and_spread(column, weight) for column in X.T]).T)

    @classmethod
    def joined(cls, parts: Sequence["_Moments"]) -> "_Moments":
        weight, means, spreads = map(np.array, zip(*parts, strict=True))
        total, mean, between = cls.of(means, weight)
        unit = np.where(spreads.any(axis=0), spreads.max(axis=0), 1.0)  # The squares themselves could overflow.
        within = unit * np.sqrt(np.average((spreads / unit) ** 2, axis=0, weights=weight))
        return cls(total, mean, np.hypot(between, within))


class _Routed(NamedTuple):
    """What has become of one piece: the parts that it wrote, each with its leaf, and the moments of its rows."""

    parts: list[tuple[int, Part[Points]]]
    moments: list[_Moments]
    rows: int


def routed(
    rows: Rows,
    sample: Ingested,
    options: Options,
    sizes: tuple[int, int],
    new_generation: Callable[[], Generation],
    runner: Runner,
    announce: Announce,
) -> Standardized:
    """Write the rows as chunks. `sizes` has the number of chunks to aim at, and the number of points in a block."""
    (n_chunks, block_size), n, X = sizes, rows.columns.width, sample.points.X
    spread = _Moments.of(X, sample.points.weight).spread
    tree, _ = _grown(X, np.where(spread > 0, spread, 1.0), n_chunks, 0)

    keyed = rows if options.loss_function.needs_only_means else rows.mapped(keyed_by_target)
    work, pieces = partial(_route_piece, tree, n, new_generation()), list[_Routed]()
    with current_runner(remote=rows.is_lazy) as reader:
        for group in keyed.each("route-rows", lambda: work, reader, _PART_BYTES * n_chunks, 4 * BATCH_BYTES):
            pieces += group
            announce("routing rows", f"{len(pieces) / len(rows.pieces):.0%}")
    if [piece.rows for piece in pieces] != sample.lengths:
        raise InputError("The number of rows changed while they were being read. Fit again once the data are at rest.")

    spread = _Moments.joined([moments for piece in pieces for moments in piece.moments]).spread
    scaling = scaling_for(sample.points, spread, np.zeros((0, n)), options)
    by_leaf: list[list[tuple[int, Part[Points]]]] = [[] for _ in range(n_chunks)]
    for piece, first_row in zip(pieces, accumulate([0, *sample.lengths]), strict=False):
        for leaf, part in piece.parts:
            by_leaf[leaf].append((first_row, part))
    announce("merging ties", "")
    graph, given = Graph(), (scaling, options, block_size, new_generation())
    tasks = [graph.add("write-points", _write_chunk, tuple(parts), *given) for parts in by_leaf if parts]
    chunks, counts = zip(*runner.run(graph, tasks), strict=True)

    one = in_units(Grouped.of(sample.points.take(slice(1)), None, options), scaling, options, block_size)
    no_points = one.problem.part(np.zeros(0, int))
    problem = RoutedProblem(**vars(no_points), chunks=(), starts=np.cumsum([0, *counts]))
    return Standardized(problem, scaling, one.X[:0], one.first_row[:0], chunks)


def _grown(X: Floats, unit: Floats, count: int, first: int) -> tuple[_Cut | int, int]:
    """Grow a tree with at most `count` leaves of about equal size, numbered from `first`. Also return the next number.

    Each node cuts the feature with the largest variance. Ties can move a cut, and then the leaves are shared out anew.
    """
    is_varying = np.ptp(X, axis=0) > 0
    if count == 1 or not is_varying.any():
        return first, first + 1
    feature = int(np.argmax(np.where(is_varying, ((X - X[0]) / unit).var(axis=0), -1.0)))
    values = np.sort(X[:, feature])
    steps = 1 + np.flatnonzero(values[1:] > values[:-1])
    below = int(steps[np.argmin(np.abs(steps - len(X) * (count // 2) / count))])
    on_left, is_left = min(max(round(count * below / len(X)), 1), count - 1), X[:, feature] < values[below]
    left, middle = _grown(X[is_left], unit, on_left, first)
    right, end = _grown(X[~is_left], unit, count - on_left, middle)
    return _Cut(feature, float(values[below]), left, right), end


def _leaves(tree: _Cut | int, points: Points) -> Iterator[tuple[int, Points]]:
    if not points.size:
        return
    if isinstance(tree, int):
        yield tree, points
        return
    is_left = points.X[:, tree.feature] < tree.threshold
    yield from _leaves(tree.left, points.take(np.flatnonzero(is_left)))
    yield from _leaves(tree.right, points.take(np.flatnonzero(~is_left)))


def _route_piece(tree: _Cut | int, n: int, into: Generation, samples: Iterator[Sample]) -> _Routed:
    """Route the rows of one piece. Its batches are gathered up to a fixed size, since each part costs milliseconds."""
    parts, moments, waiting, rows = list[tuple[int, Part[Points]]](), list[_Moments](), list[Points](), 0

    def write_waiting() -> None:
        if waiting and (points := Points.joined(waiting)).size:
            moments.append(_Moments.of(points.X[:, :n], points.weight))
            waiting.clear()
            parts.extend((leaf, into.write(some)) for leaf, some in _leaves(tree, points))

    for sample in samples:
        points = Points.of(sample, row_hashes(sample.X))
        waiting.append(points._replace(first_row=points.first_row + rows))
        rows += len(sample.y)
        if sum(array.nbytes for some in waiting for array in some) >= BATCH_BYTES:
            write_waiting()
    write_waiting()
    return _Routed(parts, moments, rows)


def _write_chunk(
    parts: Sequence[tuple[int, Part[Points]]], scaling: Scaling, options: Options, block_size: int, into: Generation
) -> tuple[Part[Standardized], int]:
    """Make one chunk from its parts, each of which comes with the first row of its piece."""
    merged = list[Points]()
    for first_row, part in parts:
        points = part.read()
        merged.append(points._replace(first_row=points.first_row + first_row))
        if sum(some.size for some in merged[1:]) >= merged[0].size:  # Many rows can be ties of a few points.
            merged = [Points.joined(merged)]
    points = Points.joined(merged)
    grouped = Grouped.of(points._replace(X=points.X[:, : scaling.n_features]), None, options)
    size = len(grouped.X)
    blocks = max(math.ceil(size / block_size - _OVERSIZE), 1)
    return into.write(in_units(grouped, scaling, options, math.ceil(size / blocks))), size
