"""What the kernels for the planes' slopes and for the Hessian know of a batch of planes.

Every array of numbers by plane or by entry has a last axis of BATCH, which the shapes here leave out.
"""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

from dcvx._kernels.jit import Floats, Ints, helper
from dcvx._kernels.lanes import BATCH, ROW, aligned_empty, square_root
from dcvx._kernels.vectors import gather_columns, vectors


class Planes(NamedTuple):
    """Some planes and their lists, in a `Layout`. A list is filled up with its plane's own point, at no weight."""

    x: Floats  # (N, width): every point
    n: int
    low: Floats  # (width,): the bounds on every slope
    high: Floats
    shape: Floats  # (width,): of the ellipsoid Σ shape·ξ² ≤ 1, which is no bound where it is zero
    size: int  # P
    pins: int  # how many entries at the head of every list are equalities
    start: Ints  # batch b has the rows start[b]:start[b+1]
    owner: Ints  # (batches,): the points that the planes belong to
    ridge: Floats  # (batches,): κ
    tilt: Floats  # (batches, n): the objective's linear term in ξ
    point: Ints  # (rows,)
    sigma: Floats  # (rows,): the penalty parameters σ
    shift: Floats  # (rows,): λ/σ
    slopes: Floats  # (batches, n). The kernels move these and the next two.
    mu: Floats  # (batches,): the ellipsoid's multipliers
    r: Floats  # (rows,): the shifted violations


class Scratch(NamedTuple):
    """Working memory for one batch."""

    differences: Floats  # (entries, width): d_i = x_i − x_j
    jacobian: Floats  # (entries, n): A, whose rows are √σ_i·d_i for the active entries, times `free`
    factor: Floats  # (size, size), where size is the less of entries and n; see `factor_ridge`
    root: Floats  # (entries,): √σ_i
    r_change: Floats  # (entries,): the derivative of r_i along a direction
    pivots: Floats  # (n,), like the rest
    coefficients: Floats
    gradient: Floats  # of the plane's objective in ξ
    direction: Floats  # Newton's
    scale: Floats  # of each feature, in which its ridge κ + μ·shape becomes κ
    free: Floats  # the same, or 0 for a slope that is fixed at a bound

    @classmethod
    def of(cls, planes: Planes) -> "Scratch":
        entries, n = longest_list(planes), planes.n
        shapes: list[tuple[int, ...]] = [(entries, planes.x.shape[1]), (entries, n), (min(entries, n),) * 2]
        shapes += [(entries,)] * 2 + [(n,)] * 6
        ends = [0, *accumulate(map(math.prod, shapes))]
        memory = aligned_empty((ends[-1], BATCH))
        return cls._make(
            memory[start:end].reshape(*shape, BATCH) for shape, (start, end) in zip(shapes, pairwise(ends), strict=True)
        )


def longest_list(planes: Planes) -> int:
    return int((planes.start[1:] - planes.start[:-1]).max(initial=0))


@helper
def load_lists(planes: Planes, scratch: Scratch, b: int, point: Ints, sigma: Floats, first: int, count: int) -> None:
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
def set_scale(planes: Planes, scratch: Scratch, b: int) -> None:
    """For batch b's present μ. It also frees every slope."""
    ridge, mu = vectors(planes.ridge)[b], vectors(planes.mu)[b]
    for f in range(planes.n):
        vectors(scratch.scale)[f] = vectors(scratch.free)[f] = square_root(ridge / (ridge + mu * planes.shape[f]))


@helper
def rows_of(planes: Planes, b: int) -> tuple[int, int]:
    """Batch b's first row, and how many it has."""
    return planes.start[b], planes.start[b + 1] - planes.start[b]


@helper
def lanes_in_use(planes: Planes, b: int) -> int:
    """A bit for each."""
    return (1 << min(BATCH, planes.size - b * BATCH)) - 1
