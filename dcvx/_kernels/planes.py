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

_MAX_STEPS, _MAX_LINE_STEPS, _MAX_REFINEMENTS = 200, 60, 3
_LINE_TOLERANCE = 1e-6  # as a share of the derivative where the line search starts
_NEGLIGIBLE_DECREASE = 1e-22  # as a share of the value
_ILL_CONDITIONED = 1e-8  # κ over the trace of the rest of the Hessian, below which one step is not exact
LEAST_RIDGE = 1e-13  # likewise, below which κ would be lost in a factorisation


class Planes(NamedTuple):
    """Some planes and their lists. Plane p belongs to point owner[p], and lists the entries start[p]:start[p+1]."""

    x: Floats  # (N, width): every point
    n: int
    low: Floats  # (width,): the bounds on a slope
    high: Floats
    shape: Floats  # (width,): of the ellipsoid Σ shape·ξ² ≤ 1, if the slopes are bounded by one
    mu: Floats  # (P,): the ellipsoid's multipliers; empty if there is none
    owner: Ints  # (P,)
    ridge: Floats  # (P,): κ
    tilt: Floats  # (P, width): the objective's linear term in ξ
    start: Ints  # (P + 1,)
    point: Ints  # (E,)
    sigma: Floats  # (E,): the penalty parameters σ
    pins: int  # how many entries at the head of every list are equalities


class Scratch(NamedTuple):
    """Working memory for one plane at a time. The first three have a row for each entry of the longest list."""

    differences: Floats  # (entries, width): d_i
    jacobian: Floats  # (entries, width): A, whose rows are √σ_i·d_i for the active entries, on the free slopes
    r_change: Floats  # (entries,): the derivative of r_i along a direction
    factor: Floats  # (width, width): R of the factorisation RᵀDR; see `factor_ridge`
    pivots: Floats  # (width,): 1/D
    gradient: Floats  # (width,): of the plane's objective in ξ
    direction: Floats  # (width,): Newton's
    coefficients: Floats  # (width,): Vᵀv, on the way to a product VVᵀv of low rank
    free: Floats  # (width,): 1 for a free slope, and 0 for one that is fixed at a bound


def scratch_for(planes: Planes) -> Scratch:
    longest = int(np.diff(planes.start).max(initial=0)) + 1
    width = planes.x.shape[1]
    shapes: list[tuple[int, ...]] = [(longest, width), (longest, width), (longest,), (width, width), *[(width,)] * 5]
    return Scratch._make(map(np.zeros, shapes))


@kernel
def fit_slopes(
    planes: Planes, scratch: Scratch, y: Floats, lam: Floats, slopes: Floats, r: Floats, grad_y: Floats
) -> float:
    """Minimise each plane's objective over its slope, and return the sum of the minima.

    It reads the values `y` (N,) and the multipliers `lam` (E,). It starts from `slopes` (P, width) and leaves the
    minimisers there. `r` (E,) gets the shifted violations r_i, and `grad_y` (N,) the gradient of the sum in y.
    """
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
    """Compute plane p's d_i into `scratch.differences`, and its r_i into `r`."""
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
    theta_sum = 0.0
    for e in range(first, planes.start[p + 1]):
        theta = planes.sigma[e] * max(r[e], floor_of(planes, e - first))
        value += 0.5 * theta * r[e]
        theta_sum += theta
        grad_y[planes.point[e]] -= theta
    grad_y[planes.owner[p]] += theta_sum
    return value


@helper
def floor_of(planes: Planes, k: int) -> float:
    """Where the r of a list's entry k is clipped: at zero, unless it is an equality."""
    return -math.inf if k < planes.pins else 0.0


@helper
def has_bounds(planes: Planes) -> bool:
    bounded = False
    for f in range(planes.n):
        bounded |= planes.low[f] > -math.inf or planes.high[f] < math.inf
    return bounded


@helper
def minimise(planes: Planes, scratch: Scratch, p: int, bounded: bool, slopes: Floats, r: Floats) -> None:
    """Move slopes[p] to plane p's minimiser, and its entries of `r` along with it. `gather` comes first."""
    differences, gradient, direction = scratch.differences, scratch.gradient, scratch.direction
    width = planes.x.shape[1]
    first, at, ridge = planes.start[p], p * width, planes.ridge[p]
    count = planes.start[p + 1] - first
    on_face_minimum, refinements = False, 0
    for _ in range(_MAX_STEPS):
        assign(gradient, 0, 1.0, planes.tilt, at, width)
        add_multiple(gradient, 0, ridge, slopes, at, width)
        value = ridge * dot(slopes, at, slopes, at, width)
        active, trace = 0, 0.0
        for k in range(count):
            if r[first + k] > floor_of(planes, k):
                sigma = planes.sigma[first + k]
                value += sigma * r[first + k] * r[first + k]
                add_multiple(gradient, 0, sigma * r[first + k], differences, k * width, width)
                assign(scratch.jacobian, active * width, math.sqrt(sigma), differences, k * width, width)
                trace += dot(scratch.jacobian, active * width, scratch.jacobian, active * width, width)
                active += 1
        if bounded:
            released = _choose_free(planes, scratch, slopes, p)
            if on_face_minimum and not released:
                return
        while True:
            if bounded:
                _zero_fixed(scratch, active)
            newton_direction(scratch, active, planes.n, max(ridge, LEAST_RIDGE * trace))
            if not (bounded and _fix_outward(planes, scratch, slopes, p)):
                break
        derivative = dot(gradient, 0, direction, 0, width)
        if -derivative <= _NEGLIGIBLE_DECREASE * value:
            return
        switches = 0
        for k in range(count):
            change = dot(differences, k * width, direction, 0, width)
            scratch.r_change[k] = change
            switches += (k >= planes.pins) & ((r[first + k] > 0.0) != (r[first + k] + change > 0.0))
        step = 1.0
        if switches:
            curvature = ridge * dot(direction, 0, direction, 0, width)
            step = _line_search(planes, r, first, count, scratch.r_change, derivative, curvature)
        on_face_minimum = switches == 0
        if on_face_minimum and ridge < _ILL_CONDITIONED * trace and refinements < _MAX_REFINEMENTS:
            on_face_minimum, refinements = False, refinements + 1
        if bounded:
            allowed = _move_within_bounds(planes, direction, slopes, p, step)
            on_face_minimum &= allowed == step
            step = allowed
        else:
            add_multiple(slopes, at, step, direction, 0, width)
        for k in range(count):
            r[first + k] += step * scratch.r_change[k]
        if on_face_minimum and not bounded:
            return


@helper
def newton_direction(scratch: Scratch, active: int, n: int, ridge: float) -> None:
    """Solve (ridge·I + AᵀA)·direction = −gradient in `scratch`, where A has `active` rows."""
    jacobian, direction, coefficients = scratch.jacobian, scratch.direction, scratch.coefficients
    width = jacobian.shape[1]
    size = factor_ridge(jacobian, active, n, ridge, scratch.factor, scratch.pivots)
    assign(direction, 0, -1.0, scratch.gradient, 0, width)
    if size == n:
        solve(scratch.factor, scratch.pivots, size, direction)
        return
    # Woodbury's identity, as there are fewer rows than features.
    for k in range(padded(size)):
        coefficients[k] = dot(jacobian, k * width, direction, 0, width) if k < size else 0.0
    solve(scratch.factor, scratch.pivots, size, coefficients)
    for k in range(size):
        add_multiple(direction, 0, -coefficients[k], jacobian, k * width, width)
    assign(direction, 0, 1.0 / ridge, direction, 0, width)


@helper
def _line_search(
    planes: Planes, r: Floats, first: int, count: int, r_change: Floats, at_zero: float, curvature: float
) -> float:
    """The step at which the derivative along the direction vanishes. It is piecewise linear, and rises from `at_zero`.

    `curvature` is the ridge's share of the second derivative.
    """
    below, above, step = 0.0, math.inf, 1.0
    for _ in range(_MAX_LINE_STEPS):
        derivative, second = at_zero + step * curvature, curvature
        for k in range(count):
            before, weight, floor = r[first + k], planes.sigma[first + k] * r_change[k], floor_of(planes, k)
            after = before + step * r_change[k]
            derivative += weight * (max(after, floor) - max(before, floor))
            second += weight * r_change[k] * (after > floor)
        if abs(derivative) <= -_LINE_TOLERANCE * at_zero:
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
    """Fix the slopes that the gradient pushes against a bound. Return whether one would leave its bound."""
    released = False
    for f in range(planes.n):
        at_low, at_high = slopes[p, f] <= planes.low[f], slopes[p, f] >= planes.high[f]
        binding = (at_low and scratch.gradient[f] >= 0.0) or (at_high and scratch.gradient[f] <= 0.0)
        released |= (at_low or at_high) and not binding and scratch.free[f] == 0.0
        scratch.free[f] = 0.0 if binding else 1.0
    return released


@helper
def _zero_fixed(scratch: Scratch, active: int) -> None:
    """Take the fixed slopes out of the Newton system."""
    width = len(scratch.free)
    for f in range(0, width, ROW):
        free = load_row(scratch.free, f)
        store(scratch.gradient, f, load_row(scratch.gradient, f) * free)
        for k in range(active):
            store(scratch.jacobian, k * width + f, load_row(scratch.jacobian, k * width + f) * free)


@helper
def _fix_outward(planes: Planes, scratch: Scratch, slopes: Floats, p: int) -> bool:
    """Fix the slopes on a bound that the direction would take beyond it. Return whether there were any."""
    found = False
    for f in range(planes.n):
        change = scratch.direction[f]
        outward = slopes[p, f] <= planes.low[f] if change < 0.0 else slopes[p, f] >= planes.high[f]
        if outward and change != 0.0 and scratch.free[f] != 0.0:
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
