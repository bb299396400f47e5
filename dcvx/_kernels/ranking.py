"""What a search looks for, and the best points that it has found so far."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats, Ints, helper
from dcvx._kernels.lanes import FAN, exceeds, fill_fan, load_fan, lowest_bit, store
from dcvx._kernels.vectors import Vector

TINY_SQUARE = 1e-18  # keeps the rank finite for points that rounding has made equal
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


class Queries(NamedTuple):
    """The planes of a search."""

    slopes: Floats  # (P, width)
    intercepts: Floats  # (P,)
    anchors: Floats  # (P, width): where distances are measured from
    by_distance: bool  # whether points are ranked, or only the largest violation is wanted
    margin: float  # violations up to this are not ranked


@helper
def least_violation(queries: Queries, p: int, found: Found) -> float:
    """What a violation has to exceed to matter, at any distance."""
    return queries.margin if queries.by_distance else found.depth[p]


@helper
def is_full(found: Found, p: int) -> bool:
    """Whether a new point would push out one that is kept."""
    return found.rank[p, found.rank.shape[1] - 1] > 0.0


@helper
def may_be_better(violation: Vector, square: Vector, p: int, found: Found) -> int:
    to_beat = found.rank[p, found.rank.shape[1] - 1]
    return exceeds(violation * violation, to_beat * square) | exceeds(violation, found.depth[p])


@helper
def rank_leaf(leaves: Floats, leaf: int, queries: Queries, p: int, found: Found, lanes: Floats) -> None:
    """Compute plane p's violations at a leaf's points, and enter in `found` those that beat what it holds."""
    n = leaves.shape[1] - 1
    at, worst = leaf * (n + 1) * FAN, found.rank.shape[1] - 1
    violation = queries.intercepts[p] - load_fan(leaves, at + n * FAN)
    for f in range(n):
        violation = violation + queries.slopes[p, f] * load_fan(leaves, at + f * FAN)
    bits = exceeds(violation, least_violation(queries, p, found))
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
    square = fill_fan(TINY_SQUARE)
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
