"""Passes over pairs of planes and points: over sparse lists, and over a dense block pair for the paper's dual step.

In the lists, plane p belongs to point owner[p], and has the points point[start[p]:start[p+1]]. The shapes are (P,) for
`owner`, (P + 1,) for `start`, (E,) for `point` and (N, width) for `x`.
"""

import math
from typing import NamedTuple

from dcvx._kernels.jit import Flags, Floats, Ints, kernel
from dcvx._kernels.lanes import ROW, fill_row, load_row, store, total
from dcvx._kernels.linalg import add_multiple, dot, squared_distance, subtract

_PENALTY_PER_WEIGHT, _PENALTY_PER_MULTIPLIER = 0.3, 10.0  # `fill_penalties` explains them.
_LEAST_SQUARE = 1e-3  # It is added to a pair's relative squared distance, so that its penalty stays bounded.


@kernel
def measure_pairs(
    x: Floats,
    y: Floats,
    slopes: Floats,
    owner: Ints,
    start: Ints,
    point: Ints,
    violation: Floats,
    square: Floats,
) -> None:
    """Compute Cη on the lists, for the values `y` (N,) and `slopes` (P, width).

    `violation` (E,) gets each pair's violation, and `square` (E,) its squared distance.
    """
    width = x.shape[1]
    for p in range(len(owner)):
        j = owner[p]
        for e in range(start[p], start[p + 1]):
            i = point[e]
            rise = fill_row(0.0)
            for f in range(0, width, ROW):
                difference = load_row(x, i * width + f) - load_row(x, j * width + f)
                rise = rise + difference * load_row(slopes, p * width + f)
            violation[e], square[e] = y[j] - y[i] + total(rise), squared_distance(x, i, j)


@kernel
def add_gradient(
    x: Floats, owner: Ints, start: Ints, point: Ints, theta: Floats, grad_y: Floats, grad_xi: Floats
) -> None:
    """Add Cᵀθ for the lists' `theta` (E,) to `grad_y` (N,) and `grad_xi` (N, width), which are its two parts."""
    width = x.shape[1]
    for p in range(len(owner)):
        j = owner[p]
        for e in range(start[p], start[p + 1]):
            if theta[e] != 0.0:
                i = point[e]
                grad_y[j] += theta[e]
                grad_y[i] -= theta[e]
                for f in range(0, width, ROW):
                    difference = load_row(x, i * width + f) - load_row(x, j * width + f)
                    store(grad_xi, j * width + f, load_row(grad_xi, j * width + f) + theta[e] * difference)


@kernel
def merge_lists(
    owner: Ints,
    start: Ints,
    point: Ints,
    keep: Flags,
    offered: Ints,
    new_start: Ints,
    new_point: Ints,
    source: Ints,
) -> None:
    """Write new lists: the entries that `keep` (E,) marks, then the points in `offered` (P, any) that are not listed.

    An offer of -1 is none. `new_start` is (P + 1,), and `new_point` and `source` have room for every entry and offer.
    `source` gets each new entry's old position, or -1.
    """
    end = 0
    for p in range(len(owner)):
        new_start[p] = end
        for e in range(start[p], start[p + 1]):
            new_point[end], source[end] = point[e], e
            end += keep[e]
        for k in range(offered.shape[1]):
            i = offered[p, k]
            if i < 0:
                continue
            listed = i == owner[p]
            for e in range(new_start[p], end):
                listed |= new_point[e] == i
            if not listed:
                new_point[end], source[end] = i, -1
                end += 1
    new_start[len(owner)] = end


@kernel
def fill_penalties(
    x: Floats,
    n: int,
    weight: Floats,
    owner: Ints,
    start: Ints,
    point: Ints,
    lam: Floats,
    sigma: float,
    out: Floats,
) -> None:
    """Write each pair's penalty parameter σ_ij, a multiple of `sigma`, to `out` (E,).

    It grows with the harmonic mean of the two points' `weight` (N,) and with the multiplier `lam` (E,), as a large one
    has further to go. It falls with the distance, relative to the √(2n) that is usual for standardised points.
    """
    for p in range(len(owner)):
        j = owner[p]
        for e in range(start[p], start[p + 1]):
            i = point[e]
            mean_weight = 2.0 * weight[i] * weight[j] / (weight[i] + weight[j])
            scale = _PENALTY_PER_WEIGHT * mean_weight + _PENALTY_PER_MULTIPLIER * abs(lam[e])
            out[e] = sigma * scale / math.sqrt(squared_distance(x, i, j) / (2 * n) + _LEAST_SQUARE)


class Side(NamedTuple):
    """This is one block of a pair, with the place where its share of Cᵀθ is added up."""

    x: Floats  # (the block's points, width)
    weight: Floats  # (the block's points,)
    grad_y: Floats  # (the block's points,)


class StepSums(NamedTuple):
    """These are sums over the pairs of a tile. Δ is the step from the extrapolated θ, and m is as in `step_tile`."""

    squared_step: float  # Σ mΔ²
    alignment: float  # Σ mΔ·(θ_next − θ), which is negative when momentum works against the gradient
    squared_violation: float  # Σ (violation)₊²
    squared_theta: float  # ‖θ_next‖²


@kernel
def step_tile(
    points: Side,
    planes: Side,
    grad_xi: Floats,
    tile: Floats,
    current: Floats,
    previous: Floats,
    momentum: float,
    lipschitz: float,
    gamma: float,
    is_uniform: bool,
    difference: Floats,
) -> StepSums:
    """Replace the violations in `tile` (I, J) by the next θ: extrapolate, step along the violation, clip at zero.

    There are I points and J planes. `current` and `previous` are the last two θ, and at least (I, J). Each pair's step
    is 1/(L·m), where m is the squared norm of its row of C in the objective's inverse metric, or 1 if the step
    `is_uniform`. The tile's share of Cᵀθ_next is added to the sides' `grad_y` and to `grad_xi` (J, width).
    `difference` (width,) is working memory.
    """
    width = points.x.shape[1]
    squared_step = alignment = squared_violation = squared_theta = 0.0
    for i in range(tile.shape[0]):
        for j in range(tile.shape[1]):
            violation, now, before = tile[i, j], current[i, j], previous[i, j]
            tile[i, j] = 0.0
            if max(violation, max(now, before)) <= 0.0:
                continue
            subtract(difference, 0, points.x, i, planes.x, j)
            square = dot(difference, 0, difference, 0, width)
            metric = 1.0 if is_uniform else 1.0 / points.weight[i] + (1.0 + square / gamma) / planes.weight[j]
            extrapolated = now + momentum * (now - before)
            theta = max(extrapolated + violation / (lipschitz * metric), 0.0)
            squared_step += metric * (theta - extrapolated) * (theta - extrapolated)
            alignment += metric * (theta - extrapolated) * (theta - now)
            squared_violation += max(violation, 0.0) * violation
            squared_theta += theta * theta
            tile[i, j] = theta
            planes.grad_y[j] += theta
            points.grad_y[i] -= theta
            add_multiple(grad_xi, j * width, theta, difference, 0, width)
    return StepSums(squared_step, alignment, squared_violation, squared_theta)
