"""The k-d order of points, in which every block and every node of the search tree is a compact region."""

import numpy as np

from dcvx._kernels.jit import Floats, Ints, helper, kernel
from dcvx._kernels.lanes import FAN

_MAX_DEPTH = 256  # far more than that of any tree
_FIRST, _LAST = range(2)  # the columns of the stack: a range of points that is still to be split


def kd_order(points: Floats, block_size: int) -> Ints:
    """The permutation (N,) that puts `points` (N, n) in k-d order, cut first at multiples of `block_size`."""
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
            _, widest, _ = scatter(points, first, last)
            _partition(points, order, first, last - 1, cut, widest)
            stack[top, _FIRST], stack[top, _LAST] = first, cut
            stack[top + 1, _FIRST], stack[top + 1, _LAST] = cut, last
            top += 2


@helper
def _aligned_middle(first: int, last: int, block_size: int) -> int:
    """A cut near the middle, at the edge of a block or else of the largest node. `first` if there is none."""
    for unit in (block_size, FAN**3, FAN**2, FAN):
        low, high = first // unit + 1, (last - 1) // unit
        if low <= high:
            return (low + high) // 2 * unit
    return first


@helper
def scatter(points: Floats, first: int, last: int) -> tuple[float, int, float]:
    """Of points[first:last]: the sum of squares about the mean, the feature with most of it, and its mean."""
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
    """Quickselect: put the rows that are smallest in feature f before `cut`."""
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
