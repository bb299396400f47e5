"""An index of points with heights, which bounds how far any plane can rise above each part of them.

The points are in k-d order, so a run of FAN (a leaf), FAN² (a branch), FAN³ (a trunk) or FAN⁴ (a root) is a compact
region. Each branch and trunk has a box, and a linear function that is below its heights.

A branch also keeps its points as 16-bit integers, of which a processor multiplies four for each number in double
precision. They come in pairs, since one instruction multiplies two pairs and adds the products up.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from dcvx._kernels.jit import Floats, helper, kernel
from dcvx._kernels.lanes import (
    FAN,
    ROW,
    Lanes,
    aligned_empty,
    aligned_zeros,
    fill_row,
    larger,
    load_row,
    pick,
    smaller,
    spread,
    store,
    total,
)
from dcvx._kernels.linalg import pad_columns

BRANCH, TRUNK = FAN**2, FAN**3

# A node's bounds have these rows for each feature in turn: its box, and the slope of its linear function. Two last
# rows have that function's value at the centre, and the most that a height is above it.
ROWS_PER_FEATURE = 3
CENTRE, HALF_WIDTH, SLOPE = range(ROWS_PER_FEATURE)
FLOOR, THICKNESS = range(2)
TINY = 1e-200  # It stands in for a width of zero.
LARGEST = 32_000.0  # No integer is larger, which leaves room for rounding within 16 bits.


class Tree(NamedTuple):
    """An axis of FAN runs over the children of a node, so that one vector operation treats them all."""

    leaves: Floats  # (leaves, n + 1, FAN) has the points' coordinates, and then their heights.
    # (branches, pairs, FAN points, FAN leaves, 2) has the same as integers. A coordinate counts from the centre of its
    # branch's box, and a height from its linear function. LARGEST is the half width, or the thickness.
    rounded: NDArray[np.int16]
    branches: Floats  # (branches, 2n, FAN) has the least and the greatest coordinates of their leaves.
    trunks: Floats  # (trunks, 3n + 2, FAN) has the bounds of their branches.
    roots: Floats  # (roots, 3n + 2, FAN) has the bounds of their trunks.

    def __reduce__(self) -> tuple[Any, ...]:
        return _realigned, tuple(self)


def _realigned(*arrays: np.ndarray) -> Tree:
    """Copy a tree's arrays to cache lines, since those that arrive from another process can start anywhere."""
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
    """Fill in the `tree` for `build_tree`. `residuals` is working memory for a trunk's points and ROW features."""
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
    bounds[node, ROWS_PER_FEATURE * n + FLOOR, lane] = low
    bounds[node, ROWS_PER_FEATURE * n + THICKNESS, lane] = high - low


@helper
def _round_branch(points: Floats, residuals: Floats, first: int, last: int, tree: Tree) -> None:
    n, branch = tree.leaves.shape[1] - 1, first // BRANCH
    bounds, trunk, lane = tree.trunks, branch // FAN, branch % FAN
    for f in range(n + 1):
        row = ROWS_PER_FEATURE * f
        centre = bounds[trunk, row + CENTRE, lane] if f < n else 0.0
        scale = LARGEST / max(bounds[trunk, row + (HALF_WIDTH if f < n else THICKNESS), lane], TINY)
        for i in range(BRANCH):
            at = min(i, last - first - 1)  # The last point fills up the last branch.
            offset = points[first + at, f] - centre if f < n else residuals[at]
            tree.rounded[branch, f // 2, i % FAN, i // FAN, f % 2] = math.floor(scale * offset + 0.5)


_LANES, _INDEX = Lanes(FAN), ir.IntType(64)
_SHORTS, _INTS = ir.VectorType(ir.IntType(16), 2 * FAN), ir.VectorType(ir.IntType(32), FAN)
_ROUNDER = 1.5 * 2**52  # In a sum with this, a number's nearest integer is in the lowest bits.
_SUMS_IN_REGISTERS = 8  # More running sums than this would spill from the processor's registers.


def _start(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    """Return the address of the pair of integers at this offset."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _INTS.element.as_pointer()), [offset])


@intrinsic
def store_pairs(_: Any, array: Any, offset: Any, first: Any, second: Any) -> Any:
    """Round two vectors, and store them as FAN pairs, the first of which is pair number `offset`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        sums = [builder.fadd(arg, _LANES.vector([_ROUNDER] * FAN)) for arg in args[2:]]
        wide, narrow = ir.VectorType(_INDEX, FAN), ir.VectorType(_SHORTS.element, FAN)
        shorts = [builder.trunc(builder.bitcast(one, wide), narrow) for one in sums]
        pairs = pick(builder, shorts[0], shorts[1], [lane + side for lane in range(FAN) for side in (0, FAN)])
        address = _start(context, builder, array, *args[:2])
        builder.store(pairs, builder.bitcast(address, _SHORTS.as_pointer()), align=2)

    return types.void(array, types.intp, _LANES, _LANES), emit


@intrinsic
def largest_sums(_: Any, points: Any, branch: Any, weights: Any, offset: Any) -> Any:
    """Return for each leaf of a branch the largest sum of products of a point's integers with the weights.

    `points` is (branches, pairs, FAN points, FAN leaves, 2). The weights are every FAN-th pair from `offset` on.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = builder.extract_value(context.make_array(points)(context, builder, args[0]).shape, 1)
        first_point = builder.mul(builder.mul(args[1], pairs), _INDEX(FAN * FAN))
        rows = builder.bitcast(_start(context, builder, points, args[0], first_point), _SHORTS.as_pointer())
        first_weight, largest = _start(context, builder, weights, *args[2:]), _INTS([-(2**31)] * FAN)
        sums = [cgutils.alloca_once(builder, _INTS) for _ in range(_SUMS_IN_REGISTERS)]
        for first in range(0, FAN, _SUMS_IN_REGISTERS):
            for one in sums:
                builder.store(_INTS(None), one)
            with cgutils.for_range(builder, pairs) as loop:
                at = builder.mul(loop.index, _INDEX(FAN))
                weight = spread(builder, builder.load(builder.gep(first_weight, [at]), align=2), _INTS)
                for point, one in enumerate(sums, first):
                    row = builder.load(builder.gep(rows, [builder.add(at, _INDEX(point))]), align=2)
                    products = _pair_products(builder, row, builder.bitcast(weight, _SHORTS))
                    builder.store(builder.add(builder.load(one), products), one)
            for one in map(builder.load, sums):
                largest = builder.select(builder.icmp_signed(">", one, largest), one, largest)
        return builder.sitofp(largest, _LANES.vector)

    return _LANES(points, types.intp, weights, types.intp), emit


def _pair_products(builder: Any, left: Any, right: Any) -> Any:
    """Multiply pairs and add up each pair's products, in the form that LLVM turns into one instruction."""
    wide = ir.VectorType(_INTS.element, 2 * FAN)
    products = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
    return builder.add(*(pick(builder, products, products, range(side, 2 * FAN, 2)) for side in range(2)))
