"""Asymmetric least squares."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.losses.loss import Loss


@dataclass(frozen=True)
class Expectile(Loss):
    """τr² below the target and (1 − τ)r² above it. At τ = ½ that is the squared loss."""

    tau: float
    name = "expectile"

    def value(self, residual: Floats) -> Floats:
        return self._side(residual) * residual**2

    def newton_terms(self, residual: Floats, last_slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        side = self._side(residual)
        return side * residual**2, 2 * side * residual, 2 * side

    def conjugate(self, slope: Floats) -> Floats:
        return slope**2 / (4 * self._side(slope))

    @property
    def least_curvature(self) -> float:
        return 2 * min(self.tau, 1 - self.tau)

    def mirrored(self) -> Self:
        return replace(self, tau=1 - self.tau)

    def _side(self, signed: Floats) -> Floats:
        return np.where(signed > 0, 1 - self.tau, self.tau)
