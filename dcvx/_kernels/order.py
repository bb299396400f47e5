"""The k-d order of points, in which every block and every node of the search tree is a compact region."""

import numpy as np

from dcvx._kernels.jit import Floats, Ints, helper, kernel
from dcvx._kernels.lanes import FAN


def kd_order(points: Floats, block_size: int) -> Ints:
    """The permutation that puts `points` in k-d order, cut first at multiples of `block_size`."""
    order = np.arange(len(points))
    if points.shape[1] == 1:
        return np.argsort(points[:, 0], kind="stable")
    if points.shape[1]:
        pending = np.empty((256, 2), np.int64)  # far more than the depth of any tree
        _split_all(np.array(points, order="C"), order, block_size, pending)
    return order


@kernel
def _split_all(points: Floats, order: Ints, block_size: int, pending: Ints) -> None:
    pending[0, 0], pending[0, 1] = 0, len(order)
    waiting = 1
    while waiting:
        waiting -= 1
        first, last = pending[waiting, 0], pending[waiting, 1]
        cut = _roundest_middle(first, last, block_size)
        if cut > first:
            _partition(points, order, first, last - 1, cut, scatter(points, first, last)[1])
            pending[waiting, 0], pending[waiting, 1] = first, cut
            pending[waiting + 1, 0], pending[waiting + 1, 1] = cut, last
            waiting += 2


@helper
def _roundest_middle(first: int, last: int, block_size: int) -> int:
    """A cut near the middle, at the edge of a block or else of the largest node. `first` if there is none."""
    for unit in (block_size, FAN**3, FAN**2, FAN):
        low, high = first // unit + 1, (last - 1) // unit
        if low <= high:
            return (low + high) // 2 * unit
    return first


@helper
def scatter(points: Floats, first: int, last: int) -> tuple[float, int, float]:
    """The sum of squares about the mean, the feature that has the most of it, and that feature's mean."""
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
