"""Two k-d trees: the order of the points, and the cells to which many rows are reduced.

In k-d order, every block and every node of the search tree is a compact region.

The tree of cells is grown on some points, and any row can then be sent down it. A node with c cells gives `left[node]`
of them to its left child, which is the next node. Its right child comes after the left one's nodes, of which there is
one fewer than it has cells.
"""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats, Ints, helper, kernel
from dcvx._kernels.lanes import FAN

_MAX_DEPTH = 256  # No tree comes near this depth.
# A row of a stack is a range of points that is still to be split. For cells it also has their node and their number.
_FIRST, _LAST, _NODE, _COUNT = range(4)


def kd_order(points: Floats, block_size: int) -> Ints:
    """Return the permutation (N,) that puts `points` (N, n) in k-d order, cut first at multiples of `block_size`."""
    order = np.arange(len(points))
    if points.shape[1] == 1:
        return np.argsort(points[:, 0], kind="stable")
    if points.shape[1]:
        stack = np.empty((_MAX_DEPTH, 2), np.int64)
        _split_all(np.array(points, order="C"), order, block_size, stack)
    return order


@kernel
def _split_all(points: Floats, order: Ints, block_size: int, stack: Ints) -> None:
    """Permute `points` (N, n) and `order` (N,) alike, by halving each range along its feature of largest variance."""
    stack[0, _FIRST], stack[0, _LAST] = 0, len(order)
    top = 1
    while top:
        top -= 1
        first, last = stack[top, _FIRST], stack[top, _LAST]
        cut = _aligned_middle(first, last, block_size)
        if cut > first:
            _, widest, _ = _scatter(points, first, last)
            _partition(points, order, first, last - 1, cut, widest)
            stack[top, _FIRST], stack[top, _LAST] = first, cut
            stack[top + 1, _FIRST], stack[top + 1, _LAST] = cut, last
            top += 2


@helper
def _aligned_middle(first: int, last: int, block_size: int) -> int:
    """Return a cut near the middle, at the edge of a block or else of the largest node, or `first` if there is none."""
    for unit in (block_size, FAN**3, FAN**2, FAN):
        low, high = first // unit + 1, (last - 1) // unit
        if low <= high:
            return (low + high) // 2 * unit
    return first


@helper
def _scatter(points: Floats, first: int, last: int) -> tuple[float, int, float]:
    """Return the sum of squares of points[first:last] about their mean, the feature with most of it, and its mean."""
    total, most, widest, mean = 0.0, -1.0, 0, 0.0
    for f in range(points.shape[1]):
        sums = squares = 0.0
        for i in range(first, last):
            offset = points[i, f] - points[first, f]
            sums += offset
            squares += offset * offset
        spread = max(squares - sums * sums / (last - first), 0.0)
        total += spread
        if spread > most:
            most, widest, mean = spread, f, points[first, f] + sums / (last - first)
    return total, widest, mean


@helper
def _partition(points: Floats, order: Ints, left: int, right: int, cut: int, f: int) -> None:
    """Put the rows that are smallest in feature f before `cut`, by quickselect."""
    while left < right:
        pivot, low, high = points[cut, f], left, right
        while low <= high:
            while points[low, f] < pivot:
                low += 1
            while points[high, f] > pivot:
                high -= 1
            if low <= high:
                order[low], order[high] = order[high], order[low]
                for g in range(points.shape[1]):
                    points[low, g], points[high, g] = points[high, g], points[low, g]
                low, high = low + 1, high - 1
        if high < cut:
            left = low
        if cut < low:
            right = high


class Cells(NamedTuple):
    """Each array has an entry for each node, which is one fewer than there are cells."""

    feature: Ints
    threshold: Floats  # A row whose feature is below it goes left.
    left: Ints  # This many cells are on the left.


def grow_cells(points: Floats, count: int) -> Cells:
    """Divide `points` (N, n) into at most `count` cells, where `count` is at most N."""
    cells = Cells(np.zeros(count - 1, np.int64), np.full(count - 1, np.inf), np.ones(count - 1, np.int64))
    _grow(np.array(points, order="C"), cells, np.empty((_MAX_DEPTH, 4), np.int64))
    return cells


@kernel
def _grow(points: Floats, cells: Cells, stack: Ints) -> None:
    """Fill in `cells` from `points` (N, n), which are permuted. Each node cuts its widest feature at the mean.

    Half of the cells are shared out so that their sums of squares are least, which serves sparse tails, and
    half by the number of points, which serves the bulk.
    """
    n = points.shape[1]
    top = _push(stack, 0, 0, len(cells.left) + 1, 0, len(points))
    while top:
        top -= 1
        node, count, first, last = (
            stack[top, _NODE],
            stack[top, _COUNT],
            stack[top, _FIRST],
            stack[top, _LAST],
        )
        if count == 1:
            continue
        _, feature, mean = _scatter(points, first, last)
        cut = _separate(points, first, last, feature, mean)
        if cut in (first, last):
            continue  # The points are equal to within rounding, so all rows go to the node's first cell.
        left_squares, _, _ = _scatter(points, first, cut)
        right_squares, _, _ = _scatter(points, cut, last)
        low, high = left_squares ** (n / (n + 2)), right_squares ** (n / (n + 2))
        by_scatter = low / (low + high) if low + high > 0.0 else 0.5
        left = int(0.5 * count * (by_scatter + (cut - first) / (last - first)) + 0.5)
        # Each side gets at least one cell, and no more cells than it has points.
        left = min(max(left, 1, count - (last - cut)), count - 1, cut - first)
        cells.feature[node], cells.threshold[node], cells.left[node] = feature, mean, left
        # With the smaller side on top, the stack stays shallow.
        if 2 * left <= count:
            top = _push(stack, top, node + left, count - left, cut, last)
        top = _push(stack, top, node + 1, left, first, cut)
        if 2 * left > count:
            top = _push(stack, top, node + left, count - left, cut, last)


@helper
def _push(stack: Ints, top: int, node: int, count: int, first: int, last: int) -> int:
    stack[top, _NODE], stack[top, _COUNT], stack[top, _FIRST], stack[top, _LAST] = node, count, first, last
    return top + 1


@helper
def _separate(points: Floats, first: int, last: int, feature: int, threshold: float) -> int:
    """Move those of points[first:last] that are below the threshold to the front, and return where they end."""
    cut = first
    for i in range(first, last):
        if points[i, feature] < threshold:
            for f in range(points.shape[1]):
                points[i, f], points[cut, f] = points[cut, f], points[i, f]
            cut += 1
    return cut


@kernel
def find_cells(cells: Cells, points: Floats, found: Ints) -> None:
    """Write the cell of each of `points` (N, n) to `found` (N,)."""
    for i in range(len(points)):
        node, cell, count = 0, 0, len(cells.left) + 1
        while count > 1:
            left = cells.left[node]
            right = points[i, cells.feature[node]] >= cells.threshold[node]
            node += left if right else 1
            cell += left if right else 0
            count = count - left if right else left
        found[i] = cell
