"""The dual step of P-APG on one block pair, fused into a single pass."""

from typing import NamedTuple

from dcvx._kernels.jit import Floats, kernel
from dcvx._kernels.linalg import add_multiple, dot, subtract


class Side(NamedTuple):
    """One block of the pair, and where its share of Cᵀθ is added up."""

    x: Floats
    weight: Floats
    grad_y: Floats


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
) -> tuple[float, float, float, float]:
    """Replace the violations in `tile` by the next θ: extrapolate, step along the violation, clip at zero.

    Each pair's step is 1/(L·m), where m is the squared norm of its row of C in the objective's inverse metric,
    or 1 if the step `is_uniform`. Returns Σ mΔ² for the step Δ, Σ mΔ·(θ_next − θ), which is negative when
    momentum works against the gradient, the sum of squared violations, and ‖θ_next‖².
    """
    width = points.x.shape[1]
    energy = alignment = infeasibility = size = 0.0
    for i in range(tile.shape[0]):
        for j in range(tile.shape[1]):
            violation, now, before = tile[i, j], current[i, j], previous[i, j]
            tile[i, j] = 0.0
            if max(violation, max(now, before)) <= 0.0:
                continue
            subtract(difference, 0, points.x, i, planes.x, j)
            square = dot(difference, 0, difference, 0, width)
            metric = 1.0 if is_uniform else 1.0 / points.weight[i] + (1.0 + square / gamma) / planes.weight[j]
            ahead = now + momentum * (now - before)
            theta = max(ahead + violation / (lipschitz * metric), 0.0)
            energy += metric * (theta - ahead) * (theta - ahead)
            alignment += metric * (theta - ahead) * (theta - now)
            infeasibility += max(violation, 0.0) * violation
            size += theta * theta
            tile[i, j] = theta
            planes.grad_y[j] += theta
            points.grad_y[i] -= theta
            add_multiple(grad_xi, j * width, theta, difference, 0, width)
    return energy, alignment, infeasibility, size
