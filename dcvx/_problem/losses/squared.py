"""Least squares."""

from dataclasses import dataclass

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.losses.loss import Loss


@dataclass(frozen=True)
class Squared(Loss):
    """½r²"""

    name = "squared"
    needs_only_means = True
    least_curvature = 1.0

    def value(self, residual: Floats) -> Floats:
        return 0.5 * residual**2

    def newton_terms(self, residual: Floats, last_slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        return self.value(residual), residual, np.ones(len(residual))

    def conjugate(self, slope: Floats) -> Floats:
        return 0.5 * slope**2
