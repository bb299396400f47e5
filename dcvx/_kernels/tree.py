"""An index of points with heights, which bounds how far any plane can rise above each part of them.

The points are in k-d order, so a run of FAN (a leaf), FAN² (a branch), FAN³ (a trunk) or FAN⁴ (a root) is a compact
region. Each branch and trunk has a box, and a linear function that is below its heights.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dcvx._kernels.jit import Floats, helper, kernel
from dcvx._kernels.lanes import (
    FAN,
    ROW,
    aligned_empty,
    aligned_zeros,
    fill_row,
    larger,
    load_row,
    smaller,
    store,
    total,
)
from dcvx._kernels.linalg import pad_columns
from dcvx._kernels.screen import LARGEST

BRANCH, TRUNK = FAN**2, FAN**3

# A node's bounds have these rows for each feature in turn: its box, and the slope of its linear function. Two last
# rows have that function's value at the centre, and the most that a height is above it.
ROWS_PER_FEATURE = 3
CENTRE, HALF_WIDTH, SLOPE = range(ROWS_PER_FEATURE)
FLOOR, THICKNESS = range(2)
TINY = 1e-200  # stands in for a width of zero


class Tree(NamedTuple):
    """An axis of FAN runs over the children of a node, so that one vector operation treats them all."""

    leaves: Floats  # (leaves, n + 1, FAN): the points' coordinates, then their heights
    # (branches, pairs, FAN points, FAN leaves, 2): the same as integers. A coordinate counts from the centre of its
    # branch's box, and a height from its linear function. LARGEST is the half width, or the thickness.
    rounded: NDArray[np.int16]
    branches: Floats  # (branches, 2n, FAN): the least and the greatest coordinates of their leaves
    trunks: Floats  # (trunks, 3n + 2, FAN): the bounds of their branches
    roots: Floats  # (roots, 3n + 2, FAN): the bounds of their trunks

    def __reduce__(self) -> tuple[Any, ...]:
        return _realigned, tuple(self)


def _realigned(*arrays: np.ndarray) -> Tree:
    """Arrays that arrive from another process can start anywhere."""
    copies = [aligned_empty(array.shape, array.dtype.type) for array in arrays]
    for copy, array in zip(copies, arrays, strict=True):
        copy[...] = array
    return Tree._make(copies)


def build_tree(points: Floats, heights: Floats, gradients: Floats, n: int) -> Tree:
    """Index `points` (N, width) with their `heights` (N,).

    `gradients` estimate the heights' slope, with a row for each point or each leaf. They affect only a search's speed.
    """
    points, gradients = (pad_columns(rows) if rows.shape[1] % ROW else rows for rows in (points, gradients))
    branches, trunks, roots = (-(-len(points) // FAN**level) for level in (2, 3, 4))
    tree = Tree(
        aligned_empty((branches * FAN, n + 1, FAN)),
        aligned_zeros((branches, n // 2 + 1, FAN, FAN, 2), np.int16),
        aligned_zeros((branches, 2 * n, FAN)),
        aligned_zeros((trunks, ROWS_PER_FEATURE * n + 2, FAN)),
        aligned_zeros((roots, ROWS_PER_FEATURE * n + 2, FAN)),
    )
    # No plane reaches the points and nodes that fill up the last ones.
    tree.leaves[len(points) // FAN :] = np.r_[np.zeros(n), np.inf][:, None]
    tree.trunks[:, ROWS_PER_FEATURE * n + FLOOR] = tree.roots[:, ROWS_PER_FEATURE * n + FLOOR] = np.inf
    _fill_tree(points, heights, gradients, tree, np.empty(TRUNK + ROWS_PER_FEATURE * ROW))
    return tree


def build_plane_tree(anchors: Floats, values: Floats, slopes: Floats, n: int) -> Tree:
    """Index planes as the points of the conjugate function, where slopes and positions change roles."""
    return build_tree(slopes, np.einsum("ij,ij->i", slopes, anchors) - values, anchors, n)


@kernel
def _fill_tree(points: Floats, heights: Floats, gradients: Floats, tree: Tree, residuals: Floats) -> None:
    """See `build_tree`. `residuals` is working memory: for a trunk's points, and then for a few features' bounds."""
    size = len(heights)
    for first in range(0, size, BRANCH):
        last = min(first + BRANCH, size)
        _fill_leaves(points, heights, first, last, tree)
        _bound_run(points, heights, gradients, first, last, tree.trunks, first // BRANCH, residuals)
        _round_branch(points, residuals, first, last, tree)
    for first in range(0, size, TRUNK):
        _bound_run(points, heights, gradients, first, min(first + TRUNK, size), tree.roots, first // TRUNK, residuals)


@helper
def _fill_leaves(points: Floats, heights: Floats, first: int, last: int, tree: Tree) -> None:
    n = tree.leaves.shape[1] - 1
    for leaf in range(first // FAN, (last + FAN - 1) // FAN):
        count = min(last - leaf * FAN, FAN)
        for f in range(n):
            low, high = math.inf, -math.inf
            for lane in range(count):
                tree.leaves[leaf, f, lane] = value = points[leaf * FAN + lane, f]
                low, high = min(low, value), max(high, value)
            tree.branches[leaf // FAN, 2 * f, leaf % FAN], tree.branches[leaf // FAN, 2 * f + 1, leaf % FAN] = low, high
        for lane in range(count):
            tree.leaves[leaf, n, lane] = heights[leaf * FAN + lane]


@helper
def _bound_run(
    points: Floats,
    heights: Floats,
    gradients: Floats,
    first: int,
    last: int,
    bounds: Floats,
    child: int,
    residuals: Floats,
) -> None:
    """Fill in the `bounds` of the child with these points. `residuals` gets their heights above its function."""
    n, node, lane = bounds.shape[1] // ROWS_PER_FEATURE, child // FAN, child % FAN
    width, step = points.shape[1], 1 if len(gradients) == len(points) else FAN
    rows = range(first // step, (last + step - 1) // step)  # of the gradients
    for i in range(last - first):
        residuals[i] = heights[first + i]
    for f in range(0, n, ROW):
        least, most, slope = fill_row(math.inf), fill_row(-math.inf), fill_row(0.0)
        for at in range(first * width + f, last * width, width):
            least, most = smaller(least, load_row(points, at)), larger(most, load_row(points, at))
        for row in rows:
            slope += load_row(gradients, row * width + f)
        centre, slope = 0.5 * (least + most), slope * (1 / len(rows))
        for i in range(last - first):
            residuals[i] -= total(slope * (load_row(points, (first + i) * width + f) - centre))
        store(residuals, TRUNK + CENTRE * ROW, centre)
        store(residuals, TRUNK + HALF_WIDTH * ROW, larger(most - centre, centre - least))
        store(residuals, TRUNK + SLOPE * ROW, slope)
        for g in range(min(ROW, n - f)):
            for kind in range(ROWS_PER_FEATURE):
                bounds[node, ROWS_PER_FEATURE * (f + g) + kind, lane] = residuals[TRUNK + kind * ROW + g]
    low, high = math.inf, -math.inf
    for i in range(last - first):
        low, high = min(low, residuals[i]), max(high, residuals[i])
    for i in range(last - first):
        residuals[i] -= low
    bounds[node, ROWS_PER_FEATURE * n + FLOOR, lane], bounds[node, ROWS_PER_FEATURE * n + THICKNESS, lane] = (
        low,
        high - low,
    )


@helper
def _round_branch(points: Floats, residuals: Floats, first: int, last: int, tree: Tree) -> None:
    n, branch = tree.leaves.shape[1] - 1, first // BRANCH
    bounds, trunk, lane = tree.trunks, branch // FAN, branch % FAN
    for f in range(n + 1):
        row = ROWS_PER_FEATURE * f
        centre = bounds[trunk, row + CENTRE, lane] if f < n else 0.0
        scale = LARGEST / max(bounds[trunk, row + (HALF_WIDTH if f < n else THICKNESS), lane], TINY)
        for i in range(BRANCH):
            at = min(i, last - first - 1)  # the last point fills up the last branch
            offset = points[first + at, f] - centre if f < n else residuals[at]
            tree.rounded[branch, f // 2, i % FAN, i // FAN, f % 2] = math.floor(scale * offset + 0.5)
