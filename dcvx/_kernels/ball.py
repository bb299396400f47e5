"""The planes' slopes within an ellipsoid Σ shape_f·ξ_f² ≤ 1, which is a bound on their norm in other units.

Its multiplier μ adds μ·shape_f to each feature's ridge. In features scaled to even that out, the problem is the
one without the ellipsoid, and μ is found by Newton's method on the reciprocal of the norm.
"""

import math

from dcvx._kernels.jit import Floats, helper, kernel
from dcvx._kernels.linalg import dot
from dcvx._kernels.planes import (
    LEAST_RIDGE,
    Planes,
    Scratch,
    add_plane,
    floor_of,
    gather,
    has_bounds,
    minimise,
    newton_direction,
)

_MAX_STEPS = 60
_NORM_TOLERANCE = 1e-11
_MAX_GROWTH = 1e3  # of μ in a step: where the norm is flat in μ, Newton's step is infinite


@kernel
def fit_slopes_in_ball(
    planes: Planes, scaled: Planes, scratch: Scratch, y: Floats, lam: Floats, slopes: Floats, r: Floats, grad_y: Floats
) -> float:
    """As `fit_slopes`, with the same shapes, but within the ellipsoid.

    It starts from the multipliers `planes.mu` (P,) and leaves the optimal ones there. `scaled` is working memory:
    `planes` with copies of its `low`, `high` and `tilt`.
    """
    bounded, value = has_bounds(planes), 0.0
    tightest = 0.0
    for f in range(planes.n):
        tightest = max(tightest, planes.shape[f])
    for i in range(len(grad_y)):
        grad_y[i] = 0.0
    for p in range(len(planes.owner)):
        mu, below, above, square = planes.mu[p], -1.0, math.inf, 0.0
        for _ in range(_MAX_STEPS):
            planes.mu[p] = mu
            gather(planes, scratch, p, y, lam, slopes, r)
            _scale(planes, scaled, scratch, p, slopes)
            minimise(scaled, scratch, p, bounded, slopes, r)
            square = _unscale(planes, scaled, scratch, p, slopes)
            norm = math.sqrt(square)
            if abs(norm - 1.0) <= _NORM_TOLERANCE or (mu == 0.0 and norm < 1.0):
                break
            if norm > 1.0:
                below = mu
            else:
                above = mu
            mu = max(mu + (norm - 1.0) * square / max(_norm_decrease(planes, scratch, p, slopes, r), 1e-300), 0.0)
            mu = min(mu, _MAX_GROWTH * (planes.mu[p] + planes.ridge[p] / tightest))
            if not below < mu < above:
                mu = 0.5 * (max(below, 0.0) + above)
                if not below < mu < above:
                    break
        # For any μ this is the least value of a Lagrangian, so it is never above the true minimum.
        value += add_plane(planes, p, slopes, r, grad_y) + 0.5 * planes.mu[p] * (square - 1.0)
    return value


@helper
def _feature_scale(planes: Planes, p: int, f: int) -> float:
    """The scale of feature f in which its ridge κ + μ·shape_f becomes κ."""
    return math.sqrt(planes.ridge[p] / (planes.ridge[p] + planes.mu[p] * planes.shape[f]))


@helper
def _scale(planes: Planes, scaled: Planes, scratch: Scratch, p: int, slopes: Floats) -> None:
    """Put plane p's slope, bounds, linear term and differences into the scaled features."""
    for f in range(planes.n):
        scale = _feature_scale(planes, p, f)
        slopes[p, f] /= scale
        scaled.low[f], scaled.high[f] = planes.low[f] / scale, planes.high[f] / scale
        scaled.tilt[p, f] = planes.tilt[p, f] * scale
        for k in range(planes.start[p + 1] - planes.start[p]):
            scratch.differences[k, f] *= scale


@helper
def _unscale(planes: Planes, scaled: Planes, scratch: Scratch, p: int, slopes: Floats) -> float:
    """Put slopes[p] back into the plain features, and return Σ shape·ξ²."""
    square = 0.0
    for f in range(planes.n):
        slope = min(max(slopes[p, f] * _feature_scale(planes, p, f), planes.low[f]), planes.high[f])
        slope = planes.low[f] if slopes[p, f] <= scaled.low[f] else slope
        slopes[p, f] = planes.high[f] if slopes[p, f] >= scaled.high[f] else slope
        square += planes.shape[f] * slopes[p, f] * slopes[p, f]
    return square


@helper
def _norm_decrease(planes: Planes, scratch: Scratch, p: int, slopes: Floats, r: Floats) -> float:
    """How fast half the squared norm falls as μ rises. The differences are still scaled."""
    width, first = planes.x.shape[1], planes.start[p]
    for f in range(width):
        scratch.free[f] = f < planes.n and planes.low[f] < slopes[p, f] < planes.high[f]
        scratch.gradient[f] = scratch.free[f] * planes.shape[f] * slopes[p, f] * _feature_scale(planes, p, f)
    active, trace = 0, 0.0
    for k in range(planes.start[p + 1] - first):
        if r[first + k] > floor_of(planes, k):
            for f in range(width):
                scratch.jacobian[active, f] = (
                    math.sqrt(planes.sigma[first + k]) * scratch.differences[k, f] * scratch.free[f]
                )
            trace += dot(scratch.jacobian, active * width, scratch.jacobian, active * width, width)
            active += 1
    newton_direction(scratch, active, planes.n, max(planes.ridge[p], LEAST_RIDGE * trace))
    return -dot(scratch.gradient, 0, scratch.direction, 0, width)
