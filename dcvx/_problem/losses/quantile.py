"""The pinball loss, whose minimiser is a quantile."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.losses.loss import Effort, Loss

_QUANTILE_DAMPING = 0.04


@dataclass(frozen=True)
class Quantile(Loss):
    """τ|r| below the target and (1 − τ)|r| above it."""

    tau: float
    name = "quantile"
    degree = 1
    # It has almost no curvature, so a small gradient can be far from the minimum.
    effort = Effort(steps=10, accurate=0.03, acceptable=0.3)

    def value(self, residual: Floats) -> Floats:
        return np.maximum(-self.tau * residual, (1 - self.tau) * residual)

    def newton_terms(self, residual: Floats, last_slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        """The kink is a constraint like the others, with the slope for its multiplier."""
        unclipped = last_slope + penalty * residual
        slope = np.clip(unclipped, *self.slope_range)
        # Beyond the kink there is no curvature. A little keeps a step from running far past the target.
        beyond = np.maximum(unclipped / (1 - self.tau), unclipped / -self.tau)
        curvature = penalty * np.where(beyond <= 1, 1.0, _QUANTILE_DAMPING / np.maximum(beyond, 1.0))
        return slope * residual - (slope - last_slope) ** 2 / (2 * penalty), slope, curvature

    def conjugate(self, slope: Floats) -> Floats:
        return np.zeros(len(slope))

    @property
    def slope_range(self) -> tuple[float, float]:
        return -self.tau, 1 - self.tau

    def progress(self, slope: Floats, last_slope: Floats, penalty: float) -> Floats:
        return (slope - last_slope) ** 2 / penalty

    def mirrored(self) -> Self:
        return replace(self, tau=1 - self.tau)
