"""The search for the points that lie furthest below each plane, by branch and bound on a `Tree`.

A part of the tree is skipped only where its bound proves that it holds nothing better, so a search gives the same
answer as a pass over all pairs. A few dozen planes, called the visitors, go down the tree together, so that each part
of it is read once for all of them. At a branch they screen every point in 16-bit integers, and only the leaves that
pass are looked at in double precision. Leaves, branches, trunks and roots are the tree's four levels, from the bottom.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dcvx._kernels.jit import Floats, Ints, helper, kernel
from dcvx._kernels.lanes import (
    FAN,
    aligned_empty,
    aligned_zeros,
    exceeds,
    fill_fan,
    larger,
    load_fan,
    lowest_bit,
    magnitude,
    store,
    total,
)
from dcvx._kernels.tree import (
    BRANCH,
    CENTRE,
    FLOOR,
    HALF_WIDTH,
    LARGEST,
    ROWS_PER_FEATURE,
    SLOPE,
    THICKNESS,
    TINY,
    TRUNK,
    Tree,
    largest_sums,
    store_pairs,
)
from dcvx._kernels.vectors import Vector

_TINY_SQUARE = 1e-18  # It keeps the rank finite for points that rounding has made equal.
_VIOLATIONS, _SQUARES = 0, FAN  # A leaf's two vectors begin here in `lanes`, from which they are read one by one.
_VISITORS = 48  # Each has a bit of an integer, so there can be at most 63.
_LEAVES_IN_CACHE = 32  # This many leaves stay in the fastest cache while all planes pass by.


class Found(NamedTuple):
    """This is what a search found for each plane. A point of -1 is none."""

    point: Ints  # (P, count) is in falling order of rank.
    rank: Floats  # (P, count) has (violation / distance)².
    deepest: Ints  # (P,) has the point with the largest violation.
    depth: Floats  # (P,) has that violation, or the floor that the search began with.

    @classmethod
    def nothing(cls, floors: Floats, count: int) -> Self:
        """Begin a search for `count` points a plane. Its depths start from the `floors`, and overwrite them."""
        shape = (len(floors), count)
        return cls(np.full(shape, -1, np.int32), np.zeros(shape), np.full(len(floors), -1, np.int32), floors)

    def part(self, rows: slice) -> "Found":
        return Found._make(array[rows] for array in self)

    def offered(self) -> Ints:
        """Return the points (P, count + 1) to list. By rank alone, near-ties would hide every distant violator."""
        return np.column_stack([self.point, self.deepest])


class Queries(NamedTuple):
    """These are the planes of a search."""

    slopes: Floats  # (P, width)
    intercepts: Floats  # (P,)
    anchors: Floats  # (P, width) has the places that distances are measured from.
    by_distance: bool  # If not, only the largest violation is wanted, and no points are ranked.
    margin: float  # Violations up to this are not ranked.

    @classmethod
    def of_planes(cls, slopes: Floats, values: Floats, anchors: Floats, margin: float) -> Self:
        """Ask a tree of points for those that lie furthest below the planes through (anchor, value)."""
        return cls(slopes, values - np.einsum("ij,ij->i", slopes, anchors), anchors, True, margin)

    @classmethod
    def of_points(cls, x: Floats) -> Self:
        """Ask a tree of planes for the highest at each row of `x`."""
        return cls(x, np.zeros(len(x)), x, False, 0.0)

    def part(self, rows: slice) -> "Queries":
        return self._replace(slopes=self.slopes[rows], intercepts=self.intercepts[rows], anchors=self.anchors[rows])


@helper
def _least_violation(queries: Queries, p: int, found: Found) -> float:
    """Return what a violation has to exceed to matter, at any distance."""
    return queries.margin if queries.by_distance else found.depth[p]


@helper
def _is_full(found: Found, p: int) -> bool:
    """Tell whether a new point would push out one that is kept."""
    return found.rank[p, found.rank.shape[1] - 1] > 0.0


@helper
def _may_be_better(violation: Vector, square: Vector, p: int, found: Found) -> int:
    to_beat = found.rank[p, found.rank.shape[1] - 1]
    return exceeds(violation * violation, to_beat * square) | exceeds(violation, found.depth[p])


@helper
def _rank_leaf(leaves: Floats, leaf: int, queries: Queries, p: int, found: Found, lanes: Floats) -> None:
    """Compute plane p's violations at a leaf's points, and enter in `found` those that beat what it holds."""
    n = leaves.shape[1] - 1
    at, worst = leaf * (n + 1) * FAN, found.rank.shape[1] - 1
    violation = queries.intercepts[p] - load_fan(leaves, at + n * FAN)
    for f in range(n):
        violation = violation + queries.slopes[p, f] * load_fan(leaves, at + f * FAN)
    bits = exceeds(violation, _least_violation(queries, p, found))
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


class _SearchScratch(NamedTuple):
    """This is the working memory for one group of visitors."""

    trunks: Ints  # (FAN,) has, for each trunk of the current root, a bit for each visitor that its bound lets in.
    branches: Ints  # (FAN,) has the same for the branches of the current trunk.
    # A visitor's violation at a point of a branch is at most base + unit·Σ weights·Tree.rounded.
    weights: NDArray[np.int16]  # (visitors, pairs, FAN, 2)
    base: Floats  # (visitors, FAN)
    unit: Floats  # (visitors, FAN)
    rises: Floats  # (n + 2, FAN) has the weights before they are rounded.
    lanes: Floats  # (2·FAN,)

    @classmethod
    def of(cls, tree: Tree) -> "_SearchScratch":
        weights = aligned_empty((_VISITORS, tree.rounded.shape[1], FAN, 2), np.int16)
        base, unit = aligned_empty((2, _VISITORS, FAN))
        rises = aligned_zeros((tree.leaves.shape[1] + 1, FAN))
        return cls(np.zeros(FAN, np.int64), np.zeros(FAN, np.int64), weights, base, unit, rises, np.empty(2 * FAN))


def worst_points(
    tree: Tree, slopes: Floats, values: Floats, anchors: Floats, guesses: Ints, count: int, margin: float
) -> Found:
    """Find for each plane through (anchor, value) the `count` points with the largest violation over distance.

    `slopes` and `anchors` are (P, width), and `values` is (P,). `guesses` (P,) are positions in the tree near the
    anchors, and affect only the speed. Violations up to `margin` are ignored.
    """
    found = Found.nothing(np.full(len(slopes), margin), count)
    return search(tree, Queries.of_planes(slopes, values, anchors, margin), guesses, found)


def highest_planes(planes: Tree, x: Floats, floors: Floats, guesses: Ints) -> Ints:
    """Find the highest plane at each row of `x` (rows, width), or -1 if none is above that row's entry of `floors`.

    `guesses` (rows,) are planes that may be nearly the highest, and affect only the speed.
    """
    return search(planes, Queries.of_points(x), guesses, Found.nothing(floors.copy(), 1)).deepest


def search(tree: Tree, queries: Queries, guesses: Ints, found: Found, first: int = 0) -> Found:
    """Improve `found` in place with a tree's points, which are numbered from `first` on."""
    # The kernel counts from zero, and only moves the numbers that it finds there.
    for points in (found.point, found.deepest):
        points -= first
    _search(tree, queries, guesses.astype(np.int64), found, _SearchScratch.of(tree))
    for points in (found.point, found.deepest):
        points += first
    return found


def may_find(roots: Floats, queries: Queries, found: Found) -> bool:
    """Tell from a tree's `roots` alone whether a search of it could improve `found`."""
    return bool(_opens_a_trunk(roots, queries, found, aligned_zeros((roots.shape[1] // ROWS_PER_FEATURE + 2, FAN))))


@kernel
def _opens_a_trunk(roots: Floats, queries: Queries, found: Found, rises: Floats) -> bool:
    for p in range(len(queries.slopes)):
        for root in range(len(roots)):
            if _open_children(roots, root, queries, p, found, rises)[0]:
                return True
    return False


@kernel
def _search(tree: Tree, queries: Queries, guesses: Ints, found: Found, scratch: _SearchScratch) -> None:
    """Fill in `found` by branch and bound, starting near `guesses` (P,)."""
    roots, planes = len(tree.roots), len(queries.slopes)
    for first in range(0, planes, _VISITORS):
        count = min(_VISITORS, planes - first)
        # Near points rank highest, and finding them first closes more of the rest.
        nearest = guesses[first + count // 2]
        for root_turn in range(roots):
            root = (nearest // (FAN * TRUNK) + root_turn) % roots
            _visit_root(tree, root, nearest, queries, first, count, found, scratch)


@helper
def _visit_root(
    tree: Tree, root: int, nearest: int, queries: Queries, first: int, count: int, found: Found, scratch: _SearchScratch
) -> None:
    for visitor in range(count):
        bits, _, _ = _open_children(tree.roots, root, queries, first + visitor, found, scratch.rises)
        _let_in(scratch.trunks, bits, visitor)
    for turn in range(FAN):  # The exclusive or visits the children in order of their distance in the tree.
        child = (nearest // TRUNK ^ turn) % FAN
        visitors, scratch.trunks[child] = scratch.trunks[child], 0
        if visitors:
            _visit_trunk(tree, root * FAN + child, nearest, queries, first, visitors, found, scratch)


@helper
def _visit_trunk(
    tree: Tree,
    trunk: int,
    nearest: int,
    queries: Queries,
    first: int,
    visitors: int,
    found: Found,
    scratch: _SearchScratch,
) -> None:
    """Find the branches of a trunk that each visitor has to enter, and then visit them from the nearest point on."""
    while visitors:
        visitor = lowest_bit(visitors)
        bits, at_centre, rise = _open_children(tree.trunks, trunk, queries, first + visitor, found, scratch.rises)
        if bits:
            _round_weights(tree, trunk, at_centre, rise, visitor, scratch)
            _let_in(scratch.branches, bits, visitor)
        visitors &= visitors - 1
    for turn in range(FAN):  # The exclusive or gives the branch of the nearest point first, and then its neighbours.
        child = (nearest // BRANCH ^ turn) % FAN
        visitors, scratch.branches[child] = scratch.branches[child], 0
        while visitors:
            _visit_branch(tree, trunk * FAN + child, queries, first, lowest_bit(visitors), found, scratch)
            visitors &= visitors - 1


@helper
def _let_in(visitors: Ints, children: int, visitor: int) -> None:
    for child in range(FAN):
        visitors[child] |= (children >> child & 1) << visitor


@helper
def _open_children(
    bounds: Floats, node: int, queries: Queries, p: int, found: Found, rises: Floats
) -> tuple[int, Vector, Vector]:
    """Return a bit for each child that may hold a better point than the worst one kept.

    Also return the plane's height above each child's linear function at its centre, and its greatest rise from there.
    `rises` gets each feature's part of that, with its sign.
    """
    n, at = bounds.shape[1] // ROWS_PER_FEATURE, node * bounds.shape[1] * FAN
    at_centre = queries.intercepts[p] - load_fan(bounds, at + (ROWS_PER_FEATURE * n + FLOOR) * FAN)
    rise = fill_fan(0.0)
    for f in range(n):
        slope, row = queries.slopes[p, f], at + ROWS_PER_FEATURE * f * FAN
        at_centre += slope * load_fan(bounds, row + CENTRE * FAN)
        to_edge = (slope - load_fan(bounds, row + SLOPE * FAN)) * load_fan(bounds, row + HALF_WIDTH * FAN)
        store(rises, f * FAN, to_edge)
        rise += magnitude(to_edge)
    bits = exceeds(at_centre + rise, _least_violation(queries, p, found))
    if bits and _is_full(found, p):
        square = fill_fan(_TINY_SQUARE)
        for f in range(n):
            row = at + ROWS_PER_FEATURE * f * FAN
            apart = magnitude(queries.anchors[p, f] - load_fan(bounds, row + CENTRE * FAN))
            apart = larger(apart - load_fan(bounds, row + HALF_WIDTH * FAN), 0.0)
            square += apart * apart
        bits &= _may_be_better(at_centre + rise, square, p, found)
    return bits, at_centre, rise


@helper
def _round_weights(
    tree: Tree, trunk: int, at_centre: Vector, rise: Vector, visitor: int, scratch: _SearchScratch
) -> None:
    """Make the visitor's weights for all branches of a trunk, from `scratch.rises`.

    Their magnitudes add up to LARGEST, so no sum of products overflows. The rounding of each weight moves a sum by at
    most LARGEST/2, and that of the point's integers by as much in all.
    """
    n = tree.leaves.shape[1] - 1
    thickness = load_fan(tree.trunks, (trunk * tree.trunks.shape[1] + ROWS_PER_FEATURE * n + THICKNESS) * FAN)
    store(scratch.rises, n * FAN, -1.0 * thickness)
    size = rise + thickness + TINY
    scale, pairs = LARGEST / size, scratch.weights.shape[1]
    for pair in range(pairs):
        first, second = load_fan(scratch.rises, 2 * pair * FAN), load_fan(scratch.rises, (2 * pair + 1) * FAN)
        store_pairs(scratch.weights, (visitor * pairs + pair) * FAN, scale * first, scale * second)
    store(scratch.base, visitor * FAN, at_centre + (n + 3) / (2 * LARGEST) * size)
    store(scratch.unit, visitor * FAN, 1 / LARGEST**2 * size)


@helper
def _visit_branch(
    tree: Tree, branch: int, queries: Queries, first: int, visitor: int, found: Found, scratch: _SearchScratch
) -> None:
    """Screen all of a branch's points, and look closely at the leaves that may hold a better one."""
    p, child, n = first + visitor, branch % FAN, tree.leaves.shape[1] - 1
    sums = largest_sums(tree.rounded, branch, scratch.weights, visitor * scratch.weights.shape[1] * FAN + child)
    most = scratch.base[visitor, child] + scratch.unit[visitor, child] * sums
    bits = exceeds(most, _least_violation(queries, p, found))
    if bits and _is_full(found, p):
        square = fill_fan(_TINY_SQUARE)
        for f in range(n):
            row, anchor = (branch * n + f) * 2 * FAN, queries.anchors[p, f]
            low, high = load_fan(tree.branches, row), load_fan(tree.branches, row + FAN)
            apart = larger(larger(low - anchor, anchor - high), 0.0)
            square += apart * apart
        bits &= _may_be_better(most, square, p, found)
    while bits:
        _rank_leaf(tree.leaves, branch * FAN + lowest_bit(bits), queries, p, found, scratch.lanes)
        bits &= bits - 1


@kernel
def add_squared_violations(leaves: Floats, slopes: Floats, intercepts: Floats, out: Floats) -> None:
    """Add Σ_i (intercept + slope·x_i − y_i)₊² for each plane to `out` (P,), for the paper's infeasibility.

    `leaves` are those of a `Tree` of the points, `slopes` is (P, width) and `intercepts` is (P,).
    """
    n = leaves.shape[1] - 1
    for first in range(0, len(leaves), _LEAVES_IN_CACHE):
        for p in range(len(out)):
            squares = fill_fan(0.0)
            for leaf in range(first, min(first + _LEAVES_IN_CACHE, len(leaves))):
                at = leaf * (n + 1) * FAN
                violation = intercepts[p] - load_fan(leaves, at + n * FAN)
                for f in range(n):
                    violation = violation + slopes[p, f] * load_fan(leaves, at + f * FAN)
                violation = larger(violation, 0.0)
                squares = squares + violation * violation
            out[p] += total(squares)
