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
from dcvx._kernels.tree import BRANCH, Tree

_BATCH = 256  # planes that visit a branch while it is in the cache
_CROWDED = 4  # with this many leaves left, a branch-free pass over all of them is quicker
_TINY_SQUARE = 1e-18  # keeps the rank finite for points that rounding has made equal
_FLOAT32_EPSILON, _FLOAT32_RANGE = 2.0**-23, 1e30


class Found(NamedTuple):
    """What a search found for each plane. A point of -1 is none."""

    point: Ints  # in falling order of rank
    rank: Floats  # (violation / distance)²
    deepest: Ints  # the point with the largest violation
    depth: Floats  # that violation, or the floor that the search began with

    def offered(self) -> Ints:
        """By rank alone, a cluster of near-ties would hide every distant violator."""
        return np.column_stack([self.point, self.deepest])


class _Queries(NamedTuple):
    slopes: Floats
    rough_slopes: NDArray[np.float32]
    steepness: Floats  # the slopes' 1-norm
    intercepts: Floats
    anchors: Floats
    by_distance: bool
    margin: float

    @classmethod
    def of(cls, slopes: Floats, intercepts: Floats, anchors: Floats, by_distance: bool, margin: float) -> "_Queries":
        rough = np.clip(slopes, -_FLOAT32_RANGE, _FLOAT32_RANGE).astype(np.float32)
        return cls(slopes, rough, np.einsum("ij->i", np.abs(slopes)), intercepts, anchors, by_distance, margin)


def worst_points(
    tree: Tree, slopes: Floats, values: Floats, anchors: Floats, homes: Ints, count: int, margin: float
) -> Found:
    """For each plane through (anchor, value), the `count` points with the largest violation over distance.

    Violations up to `margin` are ignored. `homes` are positions in the tree near the anchors.
    """
    intercepts = values - np.einsum("ij,ij->i", slopes, anchors)
    return _run(
        tree, _Queries.of(slopes, intercepts, anchors, True, margin), homes, count, np.full(len(slopes), margin)
    )


def highest_planes(planes: Tree, x: Floats, floors: Floats, homes: Ints) -> Ints:
    """For each row of x, the highest plane, or -1 if none is above its floor. `homes` are guesses at them."""
    return _run(planes, _Queries.of(x, np.zeros(len(x)), x, False, 0.0), homes, 1, floors.copy()).deepest


def _run(tree: Tree, queries: _Queries, homes: Ints, count: int, floors: Floats) -> Found:
    shape = (len(floors), count)
    found = Found(np.full(shape, -1, np.int32), np.zeros(shape), np.full(len(floors), -1, np.int32), floors)
    _search(tree, queries, homes.astype(np.int64), found, np.empty(_BATCH, np.int64), np.empty(2 * FAN))
    return found


@kernel
def _search(tree: Tree, queries: _Queries, homes: Ints, found: Found, open_branches: Ints, lanes: Floats) -> None:
    trunks, planes = len(tree.trunks), len(queries.slopes)
    for first in range(0, planes, _BATCH):
        last = min(first + _BATCH, planes)
        # Near points rank highest, and finding them first closes more of the rest.
        home = homes[(first + last) // 2] // BRANCH
        for trunk_turn in range(trunks):
            trunk = (home // FAN + trunk_turn) % trunks
            wanted = 0
            for p in range(first, last):
                open_branches[p - first] = _open_children(tree.trunks, trunk, queries, p, found)
                wanted |= open_branches[p - first]
            for branch_turn in range(FAN):
                child = (home ^ branch_turn) & (FAN - 1)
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
    n = bounds.shape[1] // 3
    at = node * bounds.shape[1] * FAN
    at_centre = queries.intercepts[p] - load_fan(bounds, at + 3 * n * FAN)
    rise = fill_fan(0.0)
    for f in range(n):
        slope, row = queries.slopes[p, f], at + 3 * f * FAN
        at_centre = at_centre + slope * load_fan(bounds, row)
        rise = rise + magnitude(slope - load_fan(bounds, row + 2 * FAN)) * load_fan(bounds, row + FAN)
    most = at_centre + rise
    bits = exceeds(most, _floor(queries, p, found))
    to_beat = found.rank[p, found.rank.shape[1] - 1]
    if bits and queries.by_distance and to_beat > 0.0:
        square = fill_fan(_TINY_SQUARE)
        for f in range(n):
            row = at + 3 * f * FAN
            apart = magnitude(queries.anchors[p, f] - load_fan(bounds, row)) - load_fan(bounds, row + FAN)
            apart = larger(apart, 0.0)
            square = square + apart * apart
        bits &= exceeds(most * most, to_beat * square) | exceeds(most, found.depth[p])
    return bits


@helper
def _visit(tree: Tree, branch: int, queries: _Queries, p: int, found: Found, lanes: Floats) -> None:
    bits = _open_children(tree.branches, branch, queries, p, found)
    if count_bits(bits) >= _CROWDED:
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
    limit = queries.intercepts[p] - floor
    size = abs(limit) + queries.steepness[p] * tree.reach[branch, 0] + tree.reach[branch, 1]
    if not max(size, queries.steepness[p], tree.reach[branch, 0]) < _FLOAT32_RANGE:
        return -1
    own = fill_fan32(limit + (n + 4) * _FLOAT32_EPSILON * (size + 1.0))
    rough, stride, bits = tree.rough_leaves, (n + 1) * FAN, 0
    for leaf in range(0, FAN, 4):
        at = (branch * FAN + leaf) * stride
        top = at + n * FAN
        a, b = load_fan32(rough, top), load_fan32(rough, top + stride)
        c, d = load_fan32(rough, top + 2 * stride), load_fan32(rough, top + 3 * stride)
        for f in range(n):
            slope, row = fill_fan32(queries.rough_slopes[p, f]), at + f * FAN
            a = a - slope * load_fan32(rough, row)
            b = b - slope * load_fan32(rough, row + stride)
            c = c - slope * load_fan32(rough, row + 2 * stride)
            d = d - slope * load_fan32(rough, row + 3 * stride)
        hits = (exceeds(own, a) != 0) | (exceeds(own, b) != 0) << 1
        hits |= (exceeds(own, c) != 0) << 2 | (exceeds(own, d) != 0) << 3
        bits |= hits << leaf
    return bits


@helper
def _rank_leaf(leaves: Floats, leaf: int, queries: _Queries, p: int, found: Found, lanes: Floats) -> None:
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
        store(lanes, 0, violation)
        while deeper:
            lane = lowest_bit(deeper)
            deeper &= deeper - 1
            if lanes[lane] > found.depth[p]:
                found.depth[p], found.deepest[p] = lanes[lane], leaf * FAN + lane
    if not queries.by_distance:
        return
    square = fill_fan(_TINY_SQUARE)
    for f in range(n):
        apart = queries.anchors[p, f] - load_fan(leaves, at + f * FAN)
        square = square + apart * apart
    violation = violation * violation
    bits &= exceeds(violation, found.rank[p, worst] * square)
    store(lanes, 0, violation)
    store(lanes, FAN, square)
    while bits:
        lane = lowest_bit(bits)
        bits &= bits - 1
        rank, place = lanes[lane] / lanes[FAN + lane], worst
        if rank > found.rank[p, worst]:
            while place > 0 and found.rank[p, place - 1] < rank:
                found.rank[p, place] = found.rank[p, place - 1]
                found.point[p, place] = found.point[p, place - 1]
                place -= 1
            found.rank[p, place], found.point[p, place] = rank, leaf * FAN + lane
