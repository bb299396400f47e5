"""Huber's loss: least squares that gives outliers a bounded say."""

from dataclasses import dataclass

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.losses.loss import Effort, Loss

_HUBER_DAMPING = 0.1


@dataclass(frozen=True)
class Huber(Loss):
    """½r² while |r| ≤ δ, and δ|r| − ½δ² beyond."""

    delta: float
    name = "huber"
    # Beyond δ it has no curvature, so a small gradient can be far from the minimum.
    effort = Effort(steps=12, accurate=0.1, acceptable=1.0)

    def value(self, residual: Floats) -> Floats:
        slope = np.clip(residual, *self.slope_range)
        return slope * (residual - 0.5 * slope)

    def newton_terms(self, residual: Floats, last_slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        # A little curvature on the linear parts keeps a step from running far past the target.
        beyond = np.abs(residual) / self.delta
        curvature = np.where(beyond <= 1, 1.0, _HUBER_DAMPING / np.maximum(beyond, 1.0))
        return self.value(residual), np.clip(residual, *self.slope_range), curvature

    def conjugate(self, slope: Floats) -> Floats:
        return 0.5 * slope**2

    @property
    def slope_range(self) -> tuple[float, float]:
        return -self.delta, self.delta
