"""An index of points with heights, which bounds how far any plane can rise above each part of them.

The points are in k-d order, so a run of FAN (a leaf), FAN² (a branch) or FAN³ (a trunk) is a compact
region. Each leaf and branch has a box, and a linear function that is below its heights.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dcvx._kernels.jit import Floats, kernel
from dcvx._kernels.lanes import FAN, aligned_zeros

BRANCH = FAN**2


class Tree(NamedTuple):
    leaves: Floats  # (leaf, coordinates then height, point)
    rough_leaves: NDArray[np.float32]
    reach: Floats  # (branch, 2): its largest coordinate and height, in magnitude
    branches: Floats  # (branch, bound, leaf): centre, half-width and slope by feature, then height
    trunks: Floats  # (trunk, bound, branch)

    def __reduce__(self) -> tuple[Any, ...]:
        return _realigned, tuple(self)


def _realigned(*arrays: np.ndarray) -> Tree:
    """Arrays that arrive from another process can start anywhere."""
    copies = [aligned_zeros(array.shape, array.dtype.type) for array in arrays]
    for copy, array in zip(copies, arrays, strict=True):
        copy[...] = array
    return Tree._make(copies)


def build_tree(points: Floats, heights: Floats, gradients: Floats, n: int) -> Tree:
    """Index (point, height) pairs. `gradients` estimate the heights' slope, and affect only the speed."""
    branches = -(-len(points) // BRANCH)
    trunks = -(-branches // FAN)
    tree = Tree(
        aligned_zeros((branches * FAN, n + 1, FAN)),
        aligned_zeros((branches * FAN, n + 1, FAN), np.float32),
        np.zeros((branches, 2)),
        aligned_zeros((branches, 3 * n + 1, FAN)),
        aligned_zeros((trunks, 3 * n + 1, FAN)),
    )
    for level in (tree.leaves, tree.rough_leaves, tree.branches, tree.trunks):
        level[:, -1] = np.inf  # no plane reaches the points and nodes that fill up the last ones
    _fill_leaves(points, heights, tree)
    _bound_runs(points, heights, gradients, FAN, tree.branches)
    _bound_runs(points, heights, gradients, BRANCH, tree.trunks)
    return tree


def build_plane_tree(anchors: Floats, values: Floats, slopes: Floats, n: int) -> Tree:
    """Index planes as the points of the conjugate function, where slopes and positions change roles."""
    return build_tree(slopes, np.einsum("ij,ij->i", slopes, anchors) - values, anchors, n)


@kernel
def _fill_leaves(points: Floats, heights: Floats, tree: Tree) -> None:
    n = tree.leaves.shape[1] - 1
    for i in range(len(heights)):
        for f in range(n + 1):
            value = points[i, f] if f < n else heights[i]
            tree.leaves[i // FAN, f, i % FAN] = value
            tree.rough_leaves[i // FAN, f, i % FAN] = value
            tree.reach[i // BRANCH, int(f == n)] = max(tree.reach[i // BRANCH, int(f == n)], abs(value))


@kernel
def _bound_runs(points: Floats, heights: Floats, gradients: Floats, run: int, bounds: Floats) -> None:
    n = bounds.shape[1] // 3
    for first in range(0, len(heights), run):
        last = min(first + run, len(heights))
        node, lane = first // run // FAN, first // run % FAN
        for f in range(n):
            low, high, slope = math.inf, -math.inf, 0.0
            for i in range(first, last):
                low, high = min(low, points[i, f]), max(high, points[i, f])
                slope += gradients[i, f]
            bounds[node, 3 * f, lane] = 0.5 * (low + high)
            bounds[node, 3 * f + 1, lane] = 0.5 * (high - low)
            bounds[node, 3 * f + 2, lane] = slope / (last - first)
        floor = math.inf
        for i in range(first, last):
            height = heights[i]
            for f in range(n):
                height -= bounds[node, 3 * f + 2, lane] * (points[i, f] - bounds[node, 3 * f, lane])
            floor = min(floor, height)
        bounds[node, 3 * n, lane] = floor
