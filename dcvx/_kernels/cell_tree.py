"""A k-d tree of cells, grown on some points, that any row can be sent down.

A node with c cells gives `left[node]` of them to its left child, which is the next node. Its right child
comes after the left one's nodes, of which there is one fewer than it has cells.
"""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats, Ints, helper, kernel
from dcvx._kernels.order import scatter


class Cells(NamedTuple):
    feature: Ints
    threshold: Floats
    left: Ints


def grow_cells(points: Floats, count: int) -> Cells:
    """At most `count` cells, which is no more than there are points."""
    cells = Cells(np.zeros(count - 1, np.int64), np.full(count - 1, np.inf), np.ones(count - 1, np.int64))
    _grow(np.array(points, order="C"), cells, np.empty((128, 4), np.int64))
    return cells


@kernel
def _grow(points: Floats, cells: Cells, pending: Ints) -> None:
    """Cut the widest feature at its mean.

    Half of the cells are shared out so that their sums of squares are least, which serves sparse tails, and
    half by the number of points, which serves the bulk.
    """
    n = points.shape[1]
    waiting = _push(pending, 0, 0, len(cells.left) + 1, 0, len(points))
    while waiting:
        waiting -= 1
        node, count, first, last = pending[waiting, 0], pending[waiting, 1], pending[waiting, 2], pending[waiting, 3]
        if count == 1:
            continue
        _, feature, mean = scatter(points, first, last)
        cut = _separate(points, first, last, feature, mean)
        if cut in (first, last):
            continue  # the points are equal to within rounding, so all rows go to the node's first cell
        low = scatter(points, first, cut)[0] ** (n / (n + 2))
        high = scatter(points, cut, last)[0] ** (n / (n + 2))
        by_scatter = low / (low + high) if low + high > 0.0 else 0.5
        left = int(0.5 * count * (by_scatter + (cut - first) / (last - first)) + 0.5)
        left = min(max(left, 1, count - (last - cut)), count - 1, cut - first)
        cells.feature[node], cells.threshold[node], cells.left[node] = feature, mean, left
        # With the smaller side on top, few nodes wait.
        if 2 * left <= count:
            waiting = _push(pending, waiting, node + left, count - left, cut, last)
        waiting = _push(pending, waiting, node + 1, left, first, cut)
        if 2 * left > count:
            waiting = _push(pending, waiting, node + left, count - left, cut, last)


@helper
def _push(pending: Ints, waiting: int, node: int, count: int, first: int, last: int) -> int:
    pending[waiting, 0], pending[waiting, 1], pending[waiting, 2], pending[waiting, 3] = node, count, first, last
    return waiting + 1


@helper
def _separate(points: Floats, first: int, last: int, feature: int, threshold: float) -> int:
    cut = first
    for i in range(first, last):
        if points[i, feature] < threshold:
            for f in range(points.shape[1]):
                points[i, f], points[cut, f] = points[cut, f], points[i, f]
            cut += 1
    return cut


@kernel
def find_cells(cells: Cells, points: Floats, found: Ints) -> None:
    for i in range(len(points)):
        node, cell, count = 0, 0, len(cells.left) + 1
        while count > 1:
            left = cells.left[node]
            right = points[i, cells.feature[node]] >= cells.threshold[node]
            node += left if right else 1
            cell += left if right else 0
            count = count - left if right else left
        found[i] = cell
