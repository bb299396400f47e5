"""The simplest set of slopes, which the others extend: each slope is free, or is bounded on one side."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._kernels.planes import fit_slopes
from dcvx._problem.variables import Fit, row_dots, squared_norms


class Direction(NamedTuple):
    """A change that makes a fit strictly convex, and the largest multiple of it that keeps the slopes in their set."""

    change: Fit
    longest_step: float


@dataclass(frozen=True)
class SlopeSet:
    """Each array is as wide as a padded row."""

    low: Floats
    high: Floats
    shape: Floats  # Σ shape·ξ² ≤ 1, which is no bound where it is zero

    kernel = staticmethod(fit_slopes)  # it solves the planes' small problems over the set

    @property
    def is_cone(self) -> bool:
        """Whether it only fixes signs."""
        limits = np.r_[self.low, self.high]
        return not (self.shape.any() or limits[np.isfinite(limits)].any() or (self.low == self.high).any())

    def stored(self, n: int) -> list[Floats]:
        """The arguments of `slope_set_of`."""
        return [self.low[:n], self.high[:n], self.shape[:n]]

    def least(self) -> Floats:
        """The slope of least norm."""
        return np.clip(0.0, self.low, self.high)

    def admitted(self, slopes: Floats) -> Floats:
        """Slopes in the set, and near to these if they miss it only by rounding."""
        return np.clip(slopes, self.low, self.high)

    def dual_value(self, ridge: Floats, grad_xi: Floats) -> float:
        """The set's share of the dual bound: Σ_j of the minimum of ridge_j/2·‖ξ‖² + grad_xi_j·ξ over it."""
        slopes = np.clip(grad_xi / -ridge[:, None], self.low, self.high)
        return float(0.5 * ridge @ squared_norms(slopes) + np.vdot(grad_xi, slopes))

    def least_products(self, grad_xi: Floats) -> Floats:
        """The same without a ridge, for each plane: the minimum of grad_xi_j·ξ over the set, which can be −∞."""
        return row_dots(grad_xi, np.where(grad_xi > 0, self.low, np.where(grad_xi < 0, self.high, 0.0)))

    def recession_cone(self) -> "SlopeSet":
        """The directions in which a slope can go without end."""
        low, high = (np.where(np.isfinite(limit) | (self.shape > 0), 0.0, limit) for limit in (self.low, self.high))
        return SlopeSet(low, high, np.zeros(len(low)))

    def lift_direction(self, x: Floats, weight: Floats, fit: Fit, bowl_of: Callable[[Floats], Fit]) -> Direction:
        """Add a bowl whose slopes have the right signs. `bowl_of` gives one for a curvature in each feature."""
        bowl = bowl_of(np.ones(len(self.low)))
        zero = np.where(self.low > -np.inf, bowl.slopes.min(axis=0), np.average(bowl.slopes, 0, weight))
        return Direction(tilted(x, bowl, -np.where(self.high < np.inf, bowl.slopes.max(axis=0), zero)), np.inf)


def tilted(x: Floats, fit: Fit, slope: Floats) -> Fit:
    return Fit(fit.values + x @ slope, fit.slopes + slope)
