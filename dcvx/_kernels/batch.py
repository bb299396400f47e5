"""Planes and their lists, laid out in batches with one plane in each lane of a vector: the sliced ELLPACK format.

One plane's problem is too small to keep a processor busy, and its branches are hard to predict. So a batch takes every
step together. Its lists are about equally long, and row k of the batch has entry k of each. Every array of numbers by
plane or by entry has a last axis of BATCH, which the shapes in the comments leave out.
"""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats, Ints, helper, kernel
from dcvx._kernels.lanes import BATCH, ROW, aligned_empty, square_root
from dcvx._kernels.vectors import gather_columns, vectors

# Planes are sorted by the length of their lists within windows of this many, so a batch's points stay in the cache.
_WINDOW = 1024


class Layout:
    """It puts in batches the lists whose entries are start[p]:start[p+1]. The last plane fills up the last batch."""

    def __init__(self, start: Ints) -> None:
        self._entries, self.planes = start, len(start) - 1
        lengths = start[1:] - start[:-1]
        keys = np.full(self.planes + -self.planes % _WINDOW, 255, np.uint8)  # Bytes are the quickest to sort.
        keys[: self.planes] = np.minimum(lengths, 255)
        order = np.argsort(keys.reshape(-1, _WINDOW), kind="stable") + np.arange(0, self.planes, _WINDOW)[:, None]
        self._order = order.ravel()[: self.planes]
        self._lanes = np.append(self._order, self._order[-1:].repeat(-self.planes % BATCH)).reshape(-1, BATCH)
        self.start = np.append(0, np.cumsum(lengths[self._lanes].max(axis=1)))  # Each batch's rows begin here.

    def by_lane(self, by_plane: np.ndarray) -> np.ndarray:
        """Rearrange an array (P,) as (batches, BATCH), or one (P, columns) as (batches, columns, BATCH)."""
        return np.ascontiguousarray(by_plane.take(self._lanes, axis=0).swapaxes(1, -1))

    def by_plane(self, by_lane: Floats) -> Floats:
        """Undo `by_lane`."""
        place = np.empty_like(self._order)
        place[self._order] = np.arange(self.planes)
        return by_lane.swapaxes(1, -1).reshape(self._lanes.size, *by_lane.shape[1:-1]).take(place, axis=0)

    def in_rows(self, by_entry: np.ndarray, filling: np.ndarray | None = None) -> np.ndarray:
        """Rearrange (E,) as (rows, BATCH). A short list is padded with its lane of `filling` (batches, BATCH), or 0."""
        rows = aligned_empty((int(self.start[-1]), BATCH), by_entry.dtype.type)
        rows[:] = 0 if filling is None else filling.repeat(np.diff(self.start), axis=0)
        _copy(self._order, self._entries, self.start, by_entry, rows.ravel(), True)
        return rows

    def by_entry(self, rows: Floats) -> Floats:
        """Undo `in_rows`."""
        by_entry = np.empty(self._entries[-1])
        _copy(self._order, self._entries, self.start, by_entry, rows.ravel(), False)
        return by_entry


@kernel
def _copy(order: Ints, entries: Ints, start: Ints, by_entry: Floats, rows: Floats, into_rows: bool) -> None:
    """Copy `by_entry` (E,) into the flat `rows`, or the other way. The rest are the arrays of a `Layout`."""
    for place in range(len(order)):
        at = np.uint64(start[place // BATCH] * BATCH + place % BATCH)  # An unsigned index needs no check of its sign.
        for e in range(np.uint64(entries[order[place]]), np.uint64(entries[order[place] + 1])):
            if into_rows:
                rows[at] = by_entry[e]
            else:
                by_entry[e] = rows[at]
            at += np.uint64(BATCH)


class PlaneBatches(NamedTuple):
    """These are planes and their lists, in a `Layout`. A list is padded with its plane's own point, at no weight."""

    x: Floats  # (N, width) has every point.
    n: int
    low: Floats  # (width,) and `high` bound every slope.
    high: Floats
    shape: Floats  # (width,) gives the ellipsoid Σ shape·ξ² ≤ 1, which is no bound where it is zero.
    size: int  # This is P.
    equations: int  # Every list begins with this many equations.
    start: Ints  # Batch b has the rows start[b]:start[b+1].
    owner: Ints  # (batches,) has the points that the planes belong to.
    ridge: Floats  # (batches,) has κ.
    slope_cost: Floats  # (batches, n) has the objective's linear term in ξ.
    point: Ints  # (rows,) has the listed points.
    sigma: Floats  # (rows,) has the penalty parameters σ.
    shift: Floats  # (rows,) has λ/σ.
    slopes: Floats  # (batches, n) has ξ. The kernels change it, and the next two.
    mu: Floats  # (batches,) has the ellipsoid's multipliers.
    r: Floats  # (rows,) has the shifted violations.


class Scratch(NamedTuple):
    """This is the working memory for one batch."""

    differences: Floats  # (entries, width) has d_i = x_i − x_j.
    jacobian: Floats  # (entries, n) is A, whose rows are √σ_i·d_i for the active entries, times `free`.
    factor: Floats  # It is square, with the fewer of entries and n for its size. `factor_ridge` fills it.
    root: Floats  # (entries,) has √σ_i.
    r_change: Floats  # (entries,) has the derivative of r_i along a direction.
    pivots: Floats  # This and the rest are (n,).
    coefficients: Floats
    gradient: Floats  # It is that of the plane's objective in ξ.
    direction: Floats  # This is Newton's direction.
    scale: Floats  # In this scale a feature's ridge κ + μ·shape becomes κ.
    free: Floats  # It is the scale, or 0 for a slope that is fixed at a bound.

    @classmethod
    def of(cls, planes: PlaneBatches) -> "Scratch":
        entries, n = longest_list(planes), planes.n
        shapes: list[tuple[int, ...]] = [(entries, planes.x.shape[1]), (entries, n), (min(entries, n),) * 2]
        shapes += [(entries,)] * 2 + [(n,)] * 6
        ends = [0, *accumulate(map(math.prod, shapes))]
        memory = aligned_empty((ends[-1], BATCH))
        return cls._make(
            memory[start:end].reshape(*shape, BATCH) for shape, (start, end) in zip(shapes, pairwise(ends), strict=True)
        )


def longest_list(planes: PlaneBatches) -> int:
    return int((planes.start[1:] - planes.start[:-1]).max(initial=0))


@helper
def load_lists(
    planes: PlaneBatches, scratch: Scratch, b: int, point: Ints, sigma: Floats, first: int, count: int
) -> None:
    """Compute batch b's d_i and √σ_i into `scratch`, for `count` rows of `point` and `sigma`."""
    differences = vectors(scratch.differences)
    for f in range(0, planes.n, ROW):
        own = gather_columns(planes.x, planes.owner, b, f)
        for k in range(count):
            other = gather_columns(planes.x, point, first + k, f)
            differences[k, f], differences[k, f + 1] = other[0] - own[0], other[1] - own[1]
            differences[k, f + 2], differences[k, f + 3] = other[2] - own[2], other[3] - own[3]
    for k in range(count):
        vectors(scratch.root)[k] = square_root(vectors(sigma)[first + k])
    set_scale(planes, scratch, b)


@helper
def set_scale(planes: PlaneBatches, scratch: Scratch, b: int) -> None:
    """Scale the features for batch b's present μ, and free every slope."""
    ridge, mu = vectors(planes.ridge)[b], vectors(planes.mu)[b]
    for f in range(planes.n):
        vectors(scratch.scale)[f] = vectors(scratch.free)[f] = square_root(ridge / (ridge + mu * planes.shape[f]))


@helper
def rows_of(planes: PlaneBatches, b: int) -> tuple[int, int]:
    """Return batch b's first row, and how many it has."""
    return planes.start[b], planes.start[b + 1] - planes.start[b]


@helper
def lanes_in_use(planes: PlaneBatches, b: int) -> int:
    """Return a bit for each lane of batch b that holds a plane of its own."""
    return (1 << min(BATCH, planes.size - b * BATCH)) - 1
