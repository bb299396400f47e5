"""The slope of each plane that minimises the augmented Lagrangian, for fixed values y.

Plane j has a list of points i. With d_i = x_i − x_j and r_i = λ_i/σ_i + y_j − y_i + ξ·d_i, it solves

    minimise  κ/2 ‖ξ‖² + slope_cost·ξ + Σ σ_i/2 (r_i)₊²   over low ≤ ξ ≤ high

by Newton steps on the free slopes with an exact line search, which end after finitely many. The r of an equation at the
head of a list is not clipped.

The slope may also have to lie in an ellipsoid Σ shape_f·ξ_f² ≤ 1. Its multiplier μ adds μ·shape_f to each feature's
ridge. In features scaled to even that out, the problem is the one above, and μ is found by Newton's method on the
reciprocal of the norm, as for a trust region.

The helpers work on batch b. An integer that is named for a property, such as `running`, has a bit for each plane.
"""

import math

from dcvx._kernels.batch import PlaneBatches, Scratch, lanes_in_use, load_lists, rows_of, set_scale
from dcvx._kernels.jit import Floats, helper, kernel
from dcvx._kernels.lanes import exceeds, fill, larger, magnitude, smaller, square_root, total, where
from dcvx._kernels.linalg import factor_ridge, solve
from dcvx._kernels.vectors import Vector, gather, scatter_add, vectors

# The loops end long before these limits, unless rounding makes them cycle.
_MAX_STEPS, _MAX_LINE_STEPS, _MAX_MU_STEPS = 200, 60, 60
_LINE_TOLERANCE = 1e-6  # A line search ends when this share of its first derivative is left.
_NEGLIGIBLE_DECREASE = 1e-22  # A step is not taken if it would gain a smaller share of the value.
# If κ over the trace of the rest of the Hessian is below the first, a step is inexact and is refined a few times.
_ILL_CONDITIONED, _MAX_REFINEMENTS = 1e-8, 3.0
LEAST_RIDGE = 1e-13  # A κ that is a smaller share of that trace would be lost in a factorisation, so it is raised.
_NORM_TOLERANCE = 1e-11  # A slope whose norm is this near to one is on the ellipsoid.
_MAX_GROWTH = 1e3  # A step multiplies μ by no more, since Newton's step is infinite where the norm is flat in μ.


@kernel
def fit_slopes(planes: PlaneBatches, scratch: Scratch, y: Floats, grad_y: Floats) -> tuple[float, float]:
    """Minimise each plane's objective over its slope, for the values `y` (N,).

    It starts from `planes.slopes`, and leaves the minimisers there and their r_i in `planes.r`. It returns the sum of
    the minima, whose gradient in y it adds to `grad_y` (N,), and Σ (Δλ)²/σ for an update of λ here.
    """
    bounded, value, progress = _has_bounds(planes), fill(0.0), fill(0.0)
    for b in range(len(planes.owner)):
        _load_batch(planes, scratch, b, y)
        _minimise(planes, scratch, b, bounded, lanes_in_use(planes, b))
        minima, changes = _add_gradient(planes, b, grad_y)
        value, progress = value + minima, progress + changes
    return total(value), total(progress)


@helper
def _load_batch(planes: PlaneBatches, scratch: Scratch, b: int, y: Floats) -> None:
    """Fill in `scratch`, and compute the batch's r_i."""
    first, count = rows_of(planes, b)
    load_lists(planes, scratch, b, planes.point, planes.sigma, first, count)
    differences, slopes, own = vectors(scratch.differences), vectors(planes.slopes), gather(y, planes.owner, b)
    for k in range(count):
        violation = own - gather(y, planes.point, first + k)
        for f in range(planes.n):
            violation += differences[k, f] * slopes[b, f]
        vectors(planes.r)[first + k] = vectors(planes.shift)[first + k] + violation


@helper
def _add_gradient(planes: PlaneBatches, b: int, grad_y: Floats) -> tuple[Vector, Vector]:
    """Add the batch's gradient in y to `grad_y`. Return each plane's value, and its Σ (Δλ)²/σ."""
    slopes, sigma, r = vectors(planes.slopes), vectors(planes.sigma), vectors(planes.r)
    value = progress = theta_sum = fill(0.0)
    for f in range(planes.n):
        value += (0.5 * vectors(planes.ridge)[b] * slopes[b, f] + vectors(planes.slope_cost)[b, f]) * slopes[b, f]
    for row in range(planes.start[b], planes.start[b + 1]):
        clipped = larger(_floor_of(planes, row - planes.start[b]), r[row])
        theta, change = sigma[row] * clipped, clipped - vectors(planes.shift)[row]
        value += 0.5 * theta * clipped
        progress += sigma[row] * change * change
        theta_sum += theta
        scatter_add(grad_y, planes.point, row, -1.0 * theta)
    scatter_add(grad_y, planes.owner, b, theta_sum)
    return where(lanes_in_use(planes, b), value, 0.0), progress


@helper
def _floor_of(planes: PlaneBatches, k: int) -> float:
    """Return where the r of a list's entry k is clipped, which is at zero unless it is an equation."""
    return -math.inf if k < planes.equations else 0.0


@helper
def _minimise(planes: PlaneBatches, scratch: Scratch, b: int, bounded: bool, running: int) -> None:
    """Move the `running` planes' slopes to their minimisers, and their r along with them. `_load_batch` comes first."""
    r, r_change = vectors(planes.r), vectors(scratch.r_change)
    gradient, direction, ridge = vectors(scratch.gradient), vectors(scratch.direction), vectors(planes.ridge)[b]
    first, count = rows_of(planes, b)
    on_face_minimum, refinements = 0, fill(0.0)  # A plane is on a face's minimum if its free slopes are at their best.
    for _ in range(_MAX_STEPS):
        value = _fill_gradient(planes, scratch, b)
        if bounded:
            running &= _choose_free(planes, scratch, b) | ~on_face_minimum
            if not running:
                return
        while True:
            trace = _newton_direction(planes, scratch, b)
            if not (bounded and _fix_outward(planes, scratch, b) & running):
                break
        derivative = fill(0.0)
        for f in range(planes.n):
            derivative += gradient[f] * direction[f]
        running &= exceeds(-_NEGLIGIBLE_DECREASE * value, derivative)
        if not running:
            return
        for f in range(planes.n):
            direction[f] = where(running, direction[f], 0.0)
        switching = _fill_changes(planes, scratch, b)  # In these planes, the full step would change the sign of an r.
        step = _line_search(planes, scratch, b, switching, derivative)
        # Otherwise the step is exact but for rounding, which matters if the ridge is tiny beside the Hessian's trace.
        inexact = ~switching & exceeds(_ILL_CONDITIONED * trace, ridge) & exceeds(_MAX_REFINEMENTS, refinements)
        refinements += where(inexact, fill(1.0), 0.0)
        allowed = _move_within_bounds(planes, scratch, b, bounded, step)
        on_face_minimum = ~(switching | inexact | exceeds(step, allowed))
        for k in range(count):
            r[first + k] += allowed * r_change[k]
        if not bounded:
            running &= ~on_face_minimum
            if not running:
                return


@helper
def _ridge_of(planes: PlaneBatches, b: int, f: int) -> Vector:
    return vectors(planes.ridge)[b] + vectors(planes.mu)[b] * planes.shape[f]


@helper
def _fill_gradient(planes: PlaneBatches, scratch: Scratch, b: int) -> Vector:
    """Compute `scratch.gradient`, and return twice the quadratic terms of the objective."""
    differences, r, theta = vectors(scratch.differences), vectors(planes.r), vectors(scratch.r_change)
    first, count = rows_of(planes, b)
    slopes, value = vectors(planes.slopes), fill(0.0)
    for k in range(count):
        theta[k] = vectors(planes.sigma)[first + k] * larger(_floor_of(planes, k), r[first + k])
        value += theta[k] * r[first + k]
    for f in range(planes.n):
        pull = _ridge_of(planes, b, f) * slopes[b, f]
        value += pull * slopes[b, f]
        pull += vectors(planes.slope_cost)[b, f]
        for k in range(count):
            pull += theta[k] * differences[k, f]
        vectors(scratch.gradient)[f] = pull
    return value


@helper
def _newton_direction(planes: PlaneBatches, scratch: Scratch, b: int) -> Vector:
    """Solve (κ·I + AᵀA)·direction = −gradient in the scaled free features. Return the trace of AᵀA."""
    jacobian, differences, free = vectors(scratch.jacobian), vectors(scratch.differences), vectors(scratch.free)
    direction, coefficients = vectors(scratch.direction), vectors(scratch.coefficients)
    factor, pivots = vectors(scratch.factor), vectors(scratch.pivots)
    first, count = rows_of(planes, b)
    n, rows, trace = planes.n, 0, fill(0.0)
    for k in range(count):
        active = exceeds(vectors(planes.r)[first + k], _floor_of(planes, k))
        if active:
            root, square = where(active, vectors(scratch.root)[k], 0.0), fill(0.0)
            for f in range(n):
                jacobian[rows, f] = entry = root * differences[k, f] * free[f]
                square += entry * entry
            rows, trace = rows + 1, trace + square
    ridge = larger(vectors(planes.ridge)[b], LEAST_RIDGE * trace)
    size = factor_ridge(jacobian, rows, n, ridge, factor, pivots)
    for f in range(n):
        direction[f] = -1.0 * vectors(scratch.gradient)[f] * free[f]
    if size == n:
        solve(factor, pivots, n, direction)
    else:  # There are fewer rows than features, so Woodbury's identity is quicker.
        for k in range(rows):
            product = fill(0.0)
            for f in range(n):
                product += jacobian[k, f] * direction[f]
            coefficients[k] = product
        solve(factor, pivots, rows, coefficients)
        for f in range(n):
            rest = direction[f]
            for k in range(rows):
                rest -= coefficients[k] * jacobian[k, f]
            direction[f] = rest / ridge
    for f in range(n):
        direction[f] *= free[f]
    return trace


@helper
def _fill_changes(planes: PlaneBatches, scratch: Scratch, b: int) -> int:
    """Compute `scratch.r_change`. Return the planes in which a full step makes an entry active, or slack."""
    first, count = rows_of(planes, b)
    switching = 0
    for k in range(count):
        change, r, floor = fill(0.0), vectors(planes.r)[first + k], _floor_of(planes, k)
        for f in range(planes.n):
            change += vectors(scratch.differences)[k, f] * vectors(scratch.direction)[f]
        vectors(scratch.r_change)[k] = change
        switching |= exceeds(r, floor) ^ exceeds(r + change, floor)
    return switching


@helper
def _line_search(planes: PlaneBatches, scratch: Scratch, b: int, searching: int, at_zero: Vector) -> Vector:
    """Return the step at which the derivative along the direction vanishes, or 1 for a plane that is not `searching`.

    The derivative is piecewise linear, and rises from `at_zero`.
    """
    direction, curvature = vectors(scratch.direction), fill(0.0)
    for f in range(planes.n):
        curvature += _ridge_of(planes, b, f) * direction[f] * direction[f]
    r, r_change, sigma = vectors(planes.r), vectors(scratch.r_change), vectors(planes.sigma)
    first, count = rows_of(planes, b)
    below, above, step = fill(0.0), fill(math.inf), fill(1.0)
    for _ in range(_MAX_LINE_STEPS):
        if not searching:
            break
        derivative, second = at_zero + step * curvature, curvature
        for k in range(count):
            weight, floor = sigma[first + k] * r_change[k], _floor_of(planes, k)
            after = r[first + k] + step * r_change[k]
            derivative += weight * (larger(after, floor) - larger(r[first + k], floor))
            second += where(exceeds(after, floor), weight, 0.0) * r_change[k]
        searching &= exceeds(magnitude(derivative), -_LINE_TOLERANCE * at_zero)
        is_short = exceeds(0.0, derivative)
        below, above = where(is_short, step, below), where(is_short, above, step)
        newton = step - derivative / second
        fallback = where(exceeds(math.inf, above), 0.5 * (below + above), 2.0 * below)
        step = where(searching, where(exceeds(newton, below) & exceeds(above, newton), newton, fallback), step)
    return where(searching, below, step)


@helper
def _choose_free(planes: PlaneBatches, scratch: Scratch, b: int) -> int:
    """Fix the slopes that the gradient pushes against a bound. Return the planes in which one would leave its bound."""
    slopes, gradient, free, released = vectors(planes.slopes), vectors(scratch.gradient), vectors(scratch.free), 0
    for f in range(planes.n):
        at_low, at_high = ~exceeds(slopes[b, f], planes.low[f]), ~exceeds(planes.high[f], slopes[b, f])
        binding = at_low & ~exceeds(0.0, gradient[f]) | at_high & ~exceeds(gradient[f], 0.0)
        released |= (at_low | at_high) & ~binding & ~exceeds(free[f], 0.0)
        free[f] = where(binding, 0.0, vectors(scratch.scale)[f])  # A fixed slope has 0, and a free one its scale.
    return released


@helper
def _fix_outward(planes: PlaneBatches, scratch: Scratch, b: int) -> int:
    """Fix the slopes on a bound that the direction would take beyond it. Return the planes that had any."""
    slopes, direction, free, found = vectors(planes.slopes), vectors(scratch.direction), vectors(scratch.free), 0
    for f in range(planes.n):
        outward = exceeds(0.0, direction[f]) & ~exceeds(slopes[b, f], planes.low[f])
        outward |= exceeds(direction[f], 0.0) & ~exceeds(planes.high[f], slopes[b, f])
        free[f] = where(outward, 0.0, free[f])
        found |= outward
    return found


@helper
def _move_within_bounds(planes: PlaneBatches, scratch: Scratch, b: int, bounded: bool, step: Vector) -> Vector:
    """Take the step, or as much of it as the bounds allow, and return its length."""
    slopes, direction, reach = vectors(planes.slopes), vectors(scratch.direction), vectors(scratch.gradient)
    if not bounded:
        for f in range(planes.n):
            slopes[b, f] += step * direction[f]
        return step
    for f in range(planes.n):
        ahead = where(exceeds(0.0, direction[f]), fill(planes.low[f]), planes.high[f])
        reach[f] = where(exceeds(magnitude(direction[f]), 0.0), (ahead - slopes[b, f]) / direction[f], math.inf)
        step = smaller(reach[f], step)
    for f in range(planes.n):
        ahead = where(exceeds(0.0, direction[f]), fill(planes.low[f]), planes.high[f])
        moved = smaller(larger(slopes[b, f] + step * direction[f], planes.low[f]), planes.high[f])
        slopes[b, f] = where(exceeds(reach[f], step), moved, ahead)
    return step


@helper
def _has_bounds(planes: PlaneBatches) -> bool:
    bounded = False
    for f in range(planes.n):
        bounded |= planes.low[f] > -math.inf or planes.high[f] < math.inf
    return bounded


@helper
def fix_at_bounds(planes: PlaneBatches, scratch: Scratch, b: int) -> None:
    """Free the slopes that are strictly between their bounds, and no others."""
    slopes = vectors(planes.slopes)
    for f in range(planes.n):
        is_inside = exceeds(slopes[b, f], planes.low[f]) & exceeds(planes.high[f], slopes[b, f])
        vectors(scratch.free)[f] = where(is_inside, vectors(scratch.scale)[f], 0.0)


@kernel
def fit_slopes_in_ball(planes: PlaneBatches, scratch: Scratch, y: Floats, grad_y: Floats) -> tuple[float, float]:
    """Do as `fit_slopes` does, but within the ellipsoid, and move `planes.mu` to their optimum too."""
    bounded, value, progress = _has_bounds(planes), fill(0.0), fill(0.0)
    for b in range(len(planes.owner)):
        _load_batch(planes, scratch, b, y)
        square = _find_multipliers(planes, scratch, b, bounded)
        minima, changes = _add_gradient(planes, b, grad_y)
        # For any μ this is the least value of a Lagrangian, so it is never above the true minimum.
        value += minima + where(lanes_in_use(planes, b), 0.5 * vectors(planes.mu)[b] * (square - 1.0), 0.0)
        progress += changes
    return total(value), total(progress)


@helper
def _find_multipliers(planes: PlaneBatches, scratch: Scratch, b: int, bounded: bool) -> Vector:
    """Move batch b's μ and slopes to their optimum, and return Σ shape·ξ² there."""
    slopes, mu, tightest = vectors(planes.slopes), vectors(planes.mu), 0.0
    for f in range(planes.n):
        tightest = max(tightest, planes.shape[f])
    below, above, square = fill(-1.0), fill(math.inf), fill(0.0)
    running = lanes_in_use(planes, b)
    for steps_left in range(_MAX_MU_STEPS - 1, -1, -1):
        _minimise(planes, scratch, b, bounded, running)
        square = fill(0.0)
        for f in range(planes.n):
            square += planes.shape[f] * slopes[b, f] * slopes[b, f]
        excess = square_root(square) - 1.0
        outside = exceeds(excess, 0.0)
        running &= exceeds(magnitude(excess), _NORM_TOLERANCE) & (outside | exceeds(mu[b], 0.0))
        if not (running and steps_left):
            break
        below, above = where(outside, mu[b], below), where(outside, above, mu[b])
        newton = larger(mu[b] + excess * square / larger(_norm_decrease(planes, scratch, b), 1e-300), 0.0)
        newton = smaller(newton, _MAX_GROWTH * (mu[b] + vectors(planes.ridge)[b] / tightest))
        trial = where(exceeds(newton, below) & exceeds(above, newton), newton, 0.5 * (larger(below, 0.0) + above))
        running &= exceeds(trial, below) & exceeds(above, trial)
        mu[b] = where(running, trial, mu[b])
        set_scale(planes, scratch, b)
    return square


@helper
def _norm_decrease(planes: PlaneBatches, scratch: Scratch, b: int) -> Vector:
    """Return how fast half the squared norm falls as μ rises."""
    slopes, normal, decrease = vectors(planes.slopes), vectors(scratch.gradient), fill(0.0)
    fix_at_bounds(planes, scratch, b)
    for f in range(planes.n):
        normal[f] = planes.shape[f] * slopes[b, f]
    _newton_direction(planes, scratch, b)
    for f in range(planes.n):
        decrease -= normal[f] * vectors(scratch.direction)[f]
    return decrease
