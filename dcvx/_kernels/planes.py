"""The slope of each plane that minimises the augmented Lagrangian, for fixed values y.

Plane j has a list of points i. With d_i = x_i − x_j and r_i = λ_i/σ_i + y_j − y_i + ξ·d_i, it solves

    minimise  κ/2 ‖ξ‖² + tilt·ξ + Σ σ_i/2 (r_i)₊²   over low ≤ ξ ≤ high

by Newton steps on the free slopes with an exact line search, which end after finitely many. The first
`pins` entries of a list are equalities, so their r is not clipped.
"""

import math
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats, Ints, helper, kernel
from dcvx._kernels.lanes import ROW, load_row, store
from dcvx._kernels.linalg import add_multiple, assign, dot, factor_ridge, padded, solve, subtract

_MAX_STEPS = 200
_NEGLIGIBLE_DECREASE = 1e-22  # as a share of the value
_ILL_CONDITIONED = 1e-8  # κ over the trace of the rest of the Hessian, below which one step is not exact
LEAST_RIDGE = 1e-13  # likewise, below which κ would be lost in a factorisation


class Planes(NamedTuple):
    """Some planes and their lists. Plane p belongs to point owner[p], and lists start[p]:start[p+1]."""

    x: Floats  # (N, width): every point, padded
    n: int
    low: Floats
    high: Floats
    shape: Floats  # of the ellipsoid, if the slopes are bounded by one
    mu: Floats  # its multiplier for each plane; else empty
    owner: Ints
    ridge: Floats  # κ
    tilt: Floats
    start: Ints
    point: Ints
    sigma: Floats
    pins: int


class Scratch(NamedTuple):
    """Working memory for one plane at a time."""

    differences: Floats
    rows: Floats  # √σ·d for the active points, on the free slopes
    rates: Floats
    factor: Floats
    pivots: Floats
    gradient: Floats
    direction: Floats
    small: Floats
    free: Floats  # 1 or 0


def scratch_for(planes: Planes) -> Scratch:
    longest = int(np.diff(planes.start).max(initial=0)) + 1
    width = planes.x.shape[1]
    shapes: list[tuple[int, ...]] = [(longest, width), (longest, width), (longest,), (width, width), *[(width,)] * 5]
    return Scratch._make(map(np.zeros, shapes))


@kernel
def fit_slopes(
    planes: Planes, scratch: Scratch, y: Floats, lam: Floats, slopes: Floats, r: Floats, grad_y: Floats
) -> float:
    """Move `slopes` to the minimisers and fill `r`. Return the sum of minima; `grad_y` gets its gradient in y."""
    bounded, value = has_bounds(planes), 0.0
    for i in range(len(grad_y)):
        grad_y[i] = 0.0
    for p in range(len(planes.owner)):
        gather(planes, scratch, p, y, lam, slopes, r)
        minimise(planes, scratch, p, bounded, slopes, r)
        value += add_plane(planes, p, slopes, r, grad_y)
    return value


@helper
def gather(planes: Planes, scratch: Scratch, p: int, y: Floats, lam: Floats, slopes: Floats, r: Floats) -> None:
    """Fill in a plane's d and r."""
    width, j, first = planes.x.shape[1], planes.owner[p], planes.start[p]
    for k in range(planes.start[p + 1] - first):
        i = planes.point[first + k]
        subtract(scratch.differences, k * width, planes.x, i, planes.x, j)
        violation = y[j] - y[i] + dot(scratch.differences, k * width, slopes, p * width, width)
        r[first + k] = lam[first + k] / planes.sigma[first + k] + violation


@helper
def add_plane(planes: Planes, p: int, slopes: Floats, r: Floats, grad_y: Floats) -> float:
    """Return a plane's value, and add its gradient in y to `grad_y`."""
    width, first = planes.x.shape[1], planes.start[p]
    value = 0.5 * planes.ridge[p] * dot(slopes, p * width, slopes, p * width, width)
    value += dot(planes.tilt, p * width, slopes, p * width, width)
    outflow = 0.0
    for e in range(first, planes.start[p + 1]):
        theta = planes.sigma[e] * max(r[e], floor_of(planes, e - first))
        value += 0.5 * theta * r[e]
        outflow += theta
        grad_y[planes.point[e]] -= theta
    grad_y[planes.owner[p]] += outflow
    return value


@helper
def floor_of(planes: Planes, k: int) -> float:
    return -math.inf if k < planes.pins else 0.0


@helper
def has_bounds(planes: Planes) -> bool:
    bounded = False
    for f in range(planes.n):
        bounded |= planes.low[f] > -math.inf or planes.high[f] < math.inf
    return bounded


@helper
def minimise(planes: Planes, scratch: Scratch, p: int, bounded: bool, slopes: Floats, r: Floats) -> None:
    differences, gradient, direction = scratch.differences, scratch.gradient, scratch.direction
    width = planes.x.shape[1]
    first, at, ridge = planes.start[p], p * width, planes.ridge[p]
    count = planes.start[p + 1] - first
    on_face_minimum, refinements = False, 0
    for _ in range(_MAX_STEPS):
        assign(gradient, 0, 1.0, planes.tilt, at, width)
        add_multiple(gradient, 0, ridge, slopes, at, width)
        size = ridge * dot(slopes, at, slopes, at, width)
        active, stiffness = 0, 0.0
        for k in range(count):
            if r[first + k] > floor_of(planes, k):
                sigma = planes.sigma[first + k]
                size += sigma * r[first + k] * r[first + k]
                add_multiple(gradient, 0, sigma * r[first + k], differences, k * width, width)
                assign(scratch.rows, active * width, math.sqrt(sigma), differences, k * width, width)
                stiffness += dot(scratch.rows, active * width, scratch.rows, active * width, width)
                active += 1
        if bounded:
            released = _choose_free(planes, scratch, slopes, p)
            if on_face_minimum and not released:
                return
        while True:
            if bounded:
                _hide_fixed(scratch, active)
            newton_direction(scratch, active, planes.n, max(ridge, LEAST_RIDGE * stiffness))
            if not (bounded and _fix_outward(planes, scratch, slopes, p)):
                break
        descent = dot(gradient, 0, direction, 0, width)
        if -descent <= _NEGLIGIBLE_DECREASE * size:
            return
        switches = 0
        for k in range(count):
            rate = dot(differences, k * width, direction, 0, width)
            scratch.rates[k] = rate
            switches += (k >= planes.pins) & ((r[first + k] > 0.0) != (r[first + k] + rate > 0.0))
        step = 1.0
        if switches:
            curvature = ridge * dot(direction, 0, direction, 0, width)
            step = _line_search(planes, r, first, count, scratch.rates, descent, curvature)
        on_face_minimum = switches == 0
        if on_face_minimum and ridge < _ILL_CONDITIONED * stiffness and refinements < 3:
            on_face_minimum, refinements = False, refinements + 1
        if bounded:
            allowed = _move_within_bounds(planes, direction, slopes, p, step)
            on_face_minimum &= allowed == step
            step = allowed
        else:
            add_multiple(slopes, at, step, direction, 0, width)
        for k in range(count):
            r[first + k] += step * scratch.rates[k]
        if on_face_minimum and not bounded:
            return


@helper
def newton_direction(scratch: Scratch, active: int, n: int, ridge: float) -> None:
    rows, direction, small = scratch.rows, scratch.direction, scratch.small
    width = rows.shape[1]
    size = factor_ridge(rows, active, n, ridge, scratch.factor, scratch.pivots)
    assign(direction, 0, -1.0, scratch.gradient, 0, width)
    if size == n:
        solve(scratch.factor, scratch.pivots, size, direction)
        return
    # Woodbury's identity, as there are fewer rows than features.
    for k in range(padded(size)):
        small[k] = dot(rows, k * width, direction, 0, width) if k < size else 0.0
    solve(scratch.factor, scratch.pivots, size, small)
    for k in range(size):
        add_multiple(direction, 0, -small[k], rows, k * width, width)
    assign(direction, 0, 1.0 / ridge, direction, 0, width)


@helper
def _line_search(
    planes: Planes, r: Floats, first: int, count: int, rates: Floats, descent: float, curvature: float
) -> float:
    """The root of the derivative along the direction, which is piecewise linear and increasing."""
    below, above, step = 0.0, math.inf, 1.0
    for _ in range(60):
        derivative, second = descent + step * curvature, curvature
        for k in range(count):
            before, weight, floor = r[first + k], planes.sigma[first + k] * rates[k], floor_of(planes, k)
            after = before + step * rates[k]
            derivative += weight * (max(after, floor) - max(before, floor))
            second += weight * rates[k] * (after > floor)
        if abs(derivative) <= -1e-6 * descent:
            return step
        if derivative < 0.0:
            below = step
        else:
            above = step
        step -= derivative / second
        if not below < step < above:
            step = 0.5 * (below + above) if above < math.inf else 2.0 * below
    return below


@helper
def _choose_free(planes: Planes, scratch: Scratch, slopes: Floats, p: int) -> bool:
    """Fix the slopes that the gradient presses against a bound. Return whether one would leave its bound."""
    released = False
    for f in range(planes.n):
        at_low, at_high = slopes[p, f] <= planes.low[f], slopes[p, f] >= planes.high[f]
        pressed = (at_low and scratch.gradient[f] >= 0.0) or (at_high and scratch.gradient[f] <= 0.0)
        released |= (at_low or at_high) and not pressed and scratch.free[f] == 0.0
        scratch.free[f] = 0.0 if pressed else 1.0
    return released


@helper
def _hide_fixed(scratch: Scratch, active: int) -> None:
    width = len(scratch.free)
    for f in range(0, width, ROW):
        free = load_row(scratch.free, f)
        store(scratch.gradient, f, load_row(scratch.gradient, f) * free)
        for k in range(active):
            store(scratch.rows, k * width + f, load_row(scratch.rows, k * width + f) * free)


@helper
def _fix_outward(planes: Planes, scratch: Scratch, slopes: Floats, p: int) -> bool:
    """Fix the slopes on a bound that the direction would take beyond it. Return whether there were any."""
    found = False
    for f in range(planes.n):
        rate = scratch.direction[f]
        outward = slopes[p, f] <= planes.low[f] if rate < 0.0 else slopes[p, f] >= planes.high[f]
        if outward and rate != 0.0 and scratch.free[f] != 0.0:
            scratch.free[f] = 0.0
            found = True
    return found


@helper
def _move_within_bounds(planes: Planes, direction: Floats, slopes: Floats, p: int, step: float) -> float:
    """Take the step, or as much of it as the bounds allow, and return its length."""
    blocking, bound = -1, 0.0
    for f in range(planes.n):
        ahead = planes.low[f] if direction[f] < 0.0 else planes.high[f]
        if direction[f] != 0.0 and (ahead - slopes[p, f]) / direction[f] < step:
            blocking, bound, step = f, ahead, (ahead - slopes[p, f]) / direction[f]
    for f in range(planes.n):
        moved = min(max(slopes[p, f] + step * direction[f], planes.low[f]), planes.high[f])
        slopes[p, f] = bound if f == blocking else moved
    return step
