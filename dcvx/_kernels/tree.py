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

# A node's bounds have these rows for each feature in turn: its box, and the slope of its linear function. One last
# row has that function's value at the centre.
ROWS_PER_FEATURE = 3
CENTRE, HALF_WIDTH, SLOPE = range(ROWS_PER_FEATURE)
COORDINATE, HEIGHT = range(2)  # the columns of `Tree.largest`


class Tree(NamedTuple):
    """The last axis of a level runs over the FAN children of a node, so that one vector operation treats them all."""

    leaves: Floats  # (leaves, n + 1, FAN): the points' coordinates, then their heights
    leaves32: NDArray[np.float32]  # the same in single precision
    largest: Floats  # (branches, 2): the largest coordinate and height in each, in magnitude
    branches: Floats  # (branches, 3n + 1, FAN): the bounds of their leaves
    trunks: Floats  # (trunks, 3n + 1, FAN): the bounds of their branches

    def __reduce__(self) -> tuple[Any, ...]:
        return _realigned, tuple(self)


def _realigned(*arrays: np.ndarray) -> Tree:
    """Arrays that arrive from another process can start anywhere."""
    copies = [aligned_zeros(array.shape, array.dtype.type) for array in arrays]
    for copy, array in zip(copies, arrays, strict=True):
        copy[...] = array
    return Tree._make(copies)


def build_tree(points: Floats, heights: Floats, gradients: Floats, n: int) -> Tree:
    """Index `points` (N, width) with their `heights` (N,).

    `gradients` (N, width) estimate the heights' slope, and affect only the speed of a search.
    """
    branches = -(-len(points) // BRANCH)
    trunks = -(-branches // FAN)
    tree = Tree(
        aligned_zeros((branches * FAN, n + 1, FAN)),
        aligned_zeros((branches * FAN, n + 1, FAN), np.float32),
        np.zeros((branches, 2)),
        aligned_zeros((branches, ROWS_PER_FEATURE * n + 1, FAN)),
        aligned_zeros((trunks, ROWS_PER_FEATURE * n + 1, FAN)),
    )
    for level in (tree.leaves, tree.leaves32, tree.branches, tree.trunks):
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
    """Copy `points` (N, width) and `heights` (N,) into the tree's leaves, and fill in its `largest`."""
    n = tree.leaves.shape[1] - 1
    for i in range(len(heights)):
        for f in range(n + 1):
            value = points[i, f] if f < n else heights[i]
            tree.leaves[i // FAN, f, i % FAN] = value
            tree.leaves32[i // FAN, f, i % FAN] = value
            kind = HEIGHT if f == n else COORDINATE
            tree.largest[i // BRANCH, kind] = max(tree.largest[i // BRANCH, kind], abs(value))


@kernel
def _bound_runs(points: Floats, heights: Floats, gradients: Floats, run: int, bounds: Floats) -> None:
    """Fill in `bounds` (nodes, 3n + 1, FAN) for each `run` of points in turn. See `build_tree` for the others."""
    n = bounds.shape[1] // ROWS_PER_FEATURE
    for first in range(0, len(heights), run):
        last = min(first + run, len(heights))
        node, lane = first // run // FAN, first // run % FAN
        for f in range(n):
            low, high, slope = math.inf, -math.inf, 0.0
            for i in range(first, last):
                low, high = min(low, points[i, f]), max(high, points[i, f])
                slope += gradients[i, f]
            row = ROWS_PER_FEATURE * f
            bounds[node, row + CENTRE, lane] = 0.5 * (low + high)
            bounds[node, row + HALF_WIDTH, lane] = 0.5 * (high - low)
            bounds[node, row + SLOPE, lane] = slope / (last - first)
        floor = math.inf
        for i in range(first, last):
            height = heights[i]
            for f in range(n):
                row = ROWS_PER_FEATURE * f
                height -= bounds[node, row + SLOPE, lane] * (points[i, f] - bounds[node, row + CENTRE, lane])
            floor = min(floor, height)
        bounds[node, ROWS_PER_FEATURE * n, lane] = floor
