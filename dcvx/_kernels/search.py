"""Find the points that lie furthest below each plane, without looking at every pair.

A part of the tree is skipped only where its bound proves that it holds nothing better, so a search equals
a pass over all pairs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dcvx._kernels.jit import Floats, Ints, helper, kernel
from dcvx._kernels.lanes import (
    FAN,
    count_bits,
    exceeds,
    fill_fan,
    fill_fan32,
    larger,
    load_fan,
    load_fan32,
    lowest_bit,
    magnitude,
    store,
)
from dcvx._kernels.tree import BRANCH, CENTRE, COORDINATE, HALF_WIDTH, HEIGHT, ROWS_PER_FEATURE, SLOPE, Tree

_BATCH = 256  # planes that visit a branch while it is in the cache
_MANY_LEAVES = 4  # with this many leaves left, a branch-free pass over all of them is quicker
_TINY_SQUARE = 1e-18  # keeps the rank finite for points that rounding has made equal
_FLOAT32_EPSILON, _FLOAT32_RANGE = 2.0**-23, 1e30
_ALL_LEAVES = -1  # every bit is set
_VIOLATIONS, _SQUARES = 0, FAN  # where a leaf's two vectors begin in `lanes`, from which they are read one by one


class Found(NamedTuple):
    """What a search found for each plane. A point of -1 is none."""

    point: Ints  # (P, count): in falling order of rank
    rank: Floats  # (P, count): (violation / distance)²
    deepest: Ints  # (P,): the point with the largest violation
    depth: Floats  # (P,): that violation, or the floor that the search began with

    def offered(self) -> Ints:
        """The points (P, count + 1) to add to the lists. By rank alone, near-ties would hide every distant violator."""
        return np.column_stack([self.point, self.deepest])


class _Queries(NamedTuple):
    """The planes of a search."""

    slopes: Floats  # (P, width)
    slopes32: NDArray[np.float32]  # the same in single precision
    slope_norms: Floats  # (P,): their 1-norms
    intercepts: Floats  # (P,)
    anchors: Floats  # (P, width): where distances are measured from
    by_distance: bool  # whether points are ranked, or only the largest violation is wanted
    margin: float  # violations up to this are not ranked

    @classmethod
    def of(cls, slopes: Floats, intercepts: Floats, anchors: Floats, by_distance: bool, margin: float) -> "_Queries":
        slopes32 = np.clip(slopes, -_FLOAT32_RANGE, _FLOAT32_RANGE).astype(np.float32)
        return cls(slopes, slopes32, np.einsum("ij->i", np.abs(slopes)), intercepts, anchors, by_distance, margin)


def worst_points(
    tree: Tree, slopes: Floats, values: Floats, anchors: Floats, guesses: Ints, count: int, margin: float
) -> Found:
    """For each plane through (anchor, value), the `count` points with the largest violation over distance.

    `slopes` and `anchors` are (P, width), and `values` is (P,). `guesses` (P,) are positions in the tree near the
    anchors, and affect only the speed. Violations up to `margin` are ignored.
    """
    intercepts = values - np.einsum("ij,ij->i", slopes, anchors)
    return _run(
        tree, _Queries.of(slopes, intercepts, anchors, True, margin), guesses, count, np.full(len(slopes), margin)
    )


def highest_planes(planes: Tree, x: Floats, floors: Floats, guesses: Ints) -> Ints:
    """For each row of `x` (rows, width), the highest plane, or -1 if none is above that row's entry of `floors`.

    `guesses` (rows,) are planes that may be nearly the highest, and affect only the speed.
    """
    return _run(planes, _Queries.of(x, np.zeros(len(x)), x, False, 0.0), guesses, 1, floors.copy()).deepest


def _run(tree: Tree, queries: _Queries, guesses: Ints, count: int, floors: Floats) -> Found:
    shape = (len(floors), count)
    found = Found(np.full(shape, -1, np.int32), np.zeros(shape), np.full(len(floors), -1, np.int32), floors)
    _search(tree, queries, guesses.astype(np.int64), found, np.empty(_BATCH, np.int64), np.empty(2 * FAN))
    return found


@kernel
def _search(tree: Tree, queries: _Queries, guesses: Ints, found: Found, open_branches: Ints, lanes: Floats) -> None:
    """Fill in `found` by branch and bound, starting near `guesses` (P,).

    `open_branches` (_BATCH,) and `lanes` (2·FAN,) are working memory. The first has, for each plane of a batch, a bit
    for each branch of the current trunk that its bound does not rule out.
    """
    trunks, planes = len(tree.trunks), len(queries.slopes)
    for first in range(0, planes, _BATCH):
        last = min(first + _BATCH, planes)
        # Near points rank highest, and finding them first closes more of the rest.
        nearest = guesses[(first + last) // 2] // BRANCH
        for trunk_turn in range(trunks):
            trunk = (nearest // FAN + trunk_turn) % trunks
            wanted = 0
            for p in range(first, last):
                open_branches[p - first] = _open_children(tree.trunks, trunk, queries, p, found)
                wanted |= open_branches[p - first]
            for branch_turn in range(FAN):
                child = (nearest ^ branch_turn) & (FAN - 1)
                if wanted >> child & 1:
                    for p in range(first, last):
                        if open_branches[p - first] >> child & 1:
                            _visit(tree, trunk * FAN + child, queries, p, found, lanes)


@helper
def _floor(queries: _Queries, p: int, found: Found) -> float:
    """What a violation has to exceed to matter, at any distance."""
    return queries.margin if queries.by_distance else found.depth[p]


@helper
def _open_children(bounds: Floats, node: int, queries: _Queries, p: int, found: Found) -> int:
    """A bit for each child that may hold a better point than the worst one kept."""
    n = bounds.shape[1] // ROWS_PER_FEATURE
    at = node * bounds.shape[1] * FAN
    at_centre = queries.intercepts[p] - load_fan(bounds, at + ROWS_PER_FEATURE * n * FAN)
    rise = fill_fan(0.0)
    for f in range(n):
        slope, row = queries.slopes[p, f], at + ROWS_PER_FEATURE * f * FAN
        at_centre = at_centre + slope * load_fan(bounds, row + CENTRE * FAN)
        excess_slope = magnitude(slope - load_fan(bounds, row + SLOPE * FAN))
        rise = rise + excess_slope * load_fan(bounds, row + HALF_WIDTH * FAN)
    most = at_centre + rise
    bits = exceeds(most, _floor(queries, p, found))
    to_beat = found.rank[p, found.rank.shape[1] - 1]
    if bits and queries.by_distance and to_beat > 0.0:
        square = fill_fan(_TINY_SQUARE)
        for f in range(n):
            row = at + ROWS_PER_FEATURE * f * FAN
            apart = magnitude(queries.anchors[p, f] - load_fan(bounds, row + CENTRE * FAN))
            apart = larger(apart - load_fan(bounds, row + HALF_WIDTH * FAN), 0.0)
            square = square + apart * apart
        bits &= exceeds(most * most, to_beat * square) | exceeds(most, found.depth[p])
    return bits


@helper
def _visit(tree: Tree, branch: int, queries: _Queries, p: int, found: Found, lanes: Floats) -> None:
    """Look at those leaves of a branch that may hold a better point for plane p."""
    bits = _open_children(tree.branches, branch, queries, p, found)
    if count_bits(bits) >= _MANY_LEAVES:
        bits &= _screen(tree, branch, queries, p, _floor(queries, p, found))
    while bits:
        _rank_leaf(tree.leaves, branch * FAN + lowest_bit(bits), queries, p, found, lanes)
        bits &= bits - 1


@helper
def _screen(tree: Tree, branch: int, queries: _Queries, p: int, floor: float) -> int:
    """The dense pass: a bit for each leaf that may have a violation above the floor.

    It runs in float32, at twice the speed, with an allowance above the worst case of its rounding.
    """
    n = tree.leaves.shape[1] - 1
    limit, largest_coordinate = queries.intercepts[p] - floor, tree.largest[branch, COORDINATE]
    size = abs(limit) + queries.slope_norms[p] * largest_coordinate + tree.largest[branch, HEIGHT]
    if not max(size, queries.slope_norms[p], largest_coordinate) < _FLOAT32_RANGE:
        return _ALL_LEAVES
    threshold = fill_fan32(limit + (n + 4) * _FLOAT32_EPSILON * (size + 1.0))
    leaves, stride, bits = tree.leaves32, (n + 1) * FAN, 0
    for leaf in range(0, FAN, 4):  # four leaves at once, a to d, keep the processor's pipeline full
        at = (branch * FAN + leaf) * stride
        heights = at + n * FAN
        a, b = load_fan32(leaves, heights), load_fan32(leaves, heights + stride)
        c, d = load_fan32(leaves, heights + 2 * stride), load_fan32(leaves, heights + 3 * stride)
        for f in range(n):
            slope, row = fill_fan32(queries.slopes32[p, f]), at + f * FAN
            a = a - slope * load_fan32(leaves, row)
            b = b - slope * load_fan32(leaves, row + stride)
            c = c - slope * load_fan32(leaves, row + 2 * stride)
            d = d - slope * load_fan32(leaves, row + 3 * stride)
        hits = (exceeds(threshold, a) != 0) | (exceeds(threshold, b) != 0) << 1
        hits |= (exceeds(threshold, c) != 0) << 2 | (exceeds(threshold, d) != 0) << 3
        bits |= hits << leaf
    return bits


@helper
def _rank_leaf(leaves: Floats, leaf: int, queries: _Queries, p: int, found: Found, lanes: Floats) -> None:
    """Compute plane p's violations at a leaf's points, and enter in `found` those that beat what it holds."""
    n = leaves.shape[1] - 1
    at, worst = leaf * (n + 1) * FAN, found.rank.shape[1] - 1
    violation = queries.intercepts[p] - load_fan(leaves, at + n * FAN)
    for f in range(n):
        violation = violation + queries.slopes[p, f] * load_fan(leaves, at + f * FAN)
    bits = exceeds(violation, _floor(queries, p, found))
    if not bits:
        return
    deeper = exceeds(violation, found.depth[p])
    if deeper:
        store(lanes, _VIOLATIONS, violation)
        while deeper:
            lane = lowest_bit(deeper)
            deeper &= deeper - 1
            if lanes[_VIOLATIONS + lane] > found.depth[p]:
                found.depth[p], found.deepest[p] = lanes[_VIOLATIONS + lane], leaf * FAN + lane
    if not queries.by_distance:
        return
    square = fill_fan(_TINY_SQUARE)
    for f in range(n):
        apart = queries.anchors[p, f] - load_fan(leaves, at + f * FAN)
        square = square + apart * apart
    violation = violation * violation
    bits &= exceeds(violation, found.rank[p, worst] * square)
    store(lanes, _VIOLATIONS, violation)
    store(lanes, _SQUARES, square)
    while bits:
        lane = lowest_bit(bits)
        bits &= bits - 1
        rank, place = lanes[_VIOLATIONS + lane] / lanes[_SQUARES + lane], worst
        if rank > found.rank[p, worst]:
            while place > 0 and found.rank[p, place - 1] < rank:
                found.rank[p, place] = found.rank[p, place - 1]
                found.point[p, place] = found.point[p, place - 1]
                place -= 1
            found.rank[p, place], found.point[p, place] = rank, leaf * FAN + lane
