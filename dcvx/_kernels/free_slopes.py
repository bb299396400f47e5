"""Which slopes of batch b are free to move, where slopes have bounds. A returned integer has a bit for each plane."""

import math

from dcvx._kernels.batch import Planes, Scratch
from dcvx._kernels.jit import helper
from dcvx._kernels.lanes import exceeds, fill, larger, magnitude, smaller, where
from dcvx._kernels.vectors import Vector, vectors


@helper
def choose_free(planes: Planes, scratch: Scratch, b: int) -> int:
    """Fix the slopes that the gradient pushes against a bound. Return the planes in which one would leave its bound."""
    slopes, gradient, free, released = vectors(planes.slopes), vectors(scratch.gradient), vectors(scratch.free), 0
    for f in range(planes.n):
        at_low, at_high = ~exceeds(slopes[b, f], planes.low[f]), ~exceeds(planes.high[f], slopes[b, f])
        binding = at_low & ~exceeds(0.0, gradient[f]) | at_high & ~exceeds(gradient[f], 0.0)
        released |= (at_low | at_high) & ~binding & ~exceeds(free[f], 0.0)
        free[f] = where(binding, 0.0, vectors(scratch.scale)[f])
    return released


@helper
def fix_outward(planes: Planes, scratch: Scratch, b: int) -> int:
    """Fix the slopes on a bound that the direction would take beyond it. Return the planes that had any."""
    slopes, direction, free, found = vectors(planes.slopes), vectors(scratch.direction), vectors(scratch.free), 0
    for f in range(planes.n):
        outward = exceeds(0.0, direction[f]) & ~exceeds(slopes[b, f], planes.low[f])
        outward |= exceeds(direction[f], 0.0) & ~exceeds(planes.high[f], slopes[b, f])
        free[f] = where(outward, 0.0, free[f])
        found |= outward
    return found


@helper
def move_within_bounds(planes: Planes, scratch: Scratch, b: int, bounded: bool, step: Vector) -> Vector:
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
def has_bounds(planes: Planes) -> bool:
    bounded = False
    for f in range(planes.n):
        bounded |= planes.low[f] > -math.inf or planes.high[f] < math.inf
    return bounded


@helper
def fix_at_bounds(planes: Planes, scratch: Scratch, b: int) -> None:
    """Free the slopes that are strictly between their bounds, and no others."""
    slopes = vectors(planes.slopes)
    for f in range(planes.n):
        is_inside = exceeds(slopes[b, f], planes.low[f]) & exceeds(planes.high[f], slopes[b, f])
        vectors(scratch.free)[f] = where(is_inside, vectors(scratch.scale)[f], 0.0)
