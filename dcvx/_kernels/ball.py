"""The planes' slopes within an ellipsoid Σ shape_f·ξ_f² ≤ 1, which is a bound on their norm in other units.

Its multiplier μ adds μ·shape_f to each feature's ridge. In features scaled to even that out, the problem is the
one without the ellipsoid, and μ is found by Newton's method on the reciprocal of the norm.
"""

import math

from dcvx._kernels.batch import Planes, Scratch, lanes_in_use, set_scale
from dcvx._kernels.free_slopes import fix_at_bounds, has_bounds
from dcvx._kernels.jit import Floats, helper, kernel
from dcvx._kernels.lanes import exceeds, fill, larger, magnitude, smaller, square_root, total, where
from dcvx._kernels.planes import add_gradient, load_batch, minimise, newton_direction
from dcvx._kernels.vectors import Vector, vectors

_MAX_MU_STEPS = 60
_NORM_TOLERANCE = 1e-11
_MAX_GROWTH = 1e3  # of μ in a step: where the norm is flat in μ, Newton's step is infinite


@kernel
def fit_slopes_in_ball(planes: Planes, scratch: Scratch, y: Floats, grad_y: Floats) -> tuple[float, float]:
    """As `fit_slopes`, with the same shapes, but within the ellipsoid. It moves `planes.mu` to their optimum too."""
    bounded, value, progress = has_bounds(planes), fill(0.0), fill(0.0)
    for b in range(len(planes.owner)):
        load_batch(planes, scratch, b, y)
        square = _find_multipliers(planes, scratch, b, bounded)
        minima, changes = add_gradient(planes, b, grad_y)
        # For any μ this is the least value of a Lagrangian, so it is never above the true minimum.
        value += minima + where(lanes_in_use(planes, b), 0.5 * vectors(planes.mu)[b] * (square - 1.0), 0.0)
        progress += changes
    return total(value), total(progress)


@helper
def _find_multipliers(planes: Planes, scratch: Scratch, b: int, bounded: bool) -> Vector:
    """Move batch b's μ and slopes to their optimum, and return Σ shape·ξ² there."""
    slopes, mu, tightest = vectors(planes.slopes), vectors(planes.mu), 0.0
    for f in range(planes.n):
        tightest = max(tightest, planes.shape[f])
    below, above, square = fill(-1.0), fill(math.inf), fill(0.0)
    running = lanes_in_use(planes, b)
    for steps_left in range(_MAX_MU_STEPS - 1, -1, -1):
        minimise(planes, scratch, b, bounded, running)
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
def _norm_decrease(planes: Planes, scratch: Scratch, b: int) -> Vector:
    """How fast half the squared norm falls as μ rises."""
    slopes, normal, decrease = vectors(planes.slopes), vectors(scratch.gradient), fill(0.0)
    fix_at_bounds(planes, scratch, b)
    for f in range(planes.n):
        normal[f] = planes.shape[f] * slopes[b, f]
    newton_direction(planes, scratch, b)
    for f in range(planes.n):
        decrease -= normal[f] * vectors(scratch.direction)[f]
    return decrease
