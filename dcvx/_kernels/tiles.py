"""The dual step of P-APG on one block pair, fused into a single pass."""

from typing import NamedTuple

from dcvx._kernels.jit import Floats, kernel
from dcvx._kernels.linalg import add_multiple, dot, subtract


class Side(NamedTuple):
    """One block of the pair, and where its share of Cᵀθ is added up."""

    x: Floats  # (the block's points, width)
    weight: Floats  # (the block's points,)
    grad_y: Floats  # (the block's points,)


class StepSums(NamedTuple):
    """Sums over the pairs of a tile. Δ is the step from the extrapolated θ, and m is as in `step_tile`."""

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
