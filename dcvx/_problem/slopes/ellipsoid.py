"""Slopes in a box that is cut by an ellipsoid, which is a bound on their norm in the user's units."""

import numpy as np

from dcvx._kernels.ball import fit_slopes_in_ball
from dcvx._kernels.jit import Floats
from dcvx._problem.constraints import KernelLists
from dcvx._problem.slopes.box import Box
from dcvx._problem.slopes.plane_group import PlaneGroup
from dcvx._problem.variables import ratio, row_dots
from dcvx._problem.working_set import WorkingSet

_BISECTIONS, _LEAST_MU, _TINY = 40, 1e-16, 1e-250


class Ellipsoid(Box):
    kernel = staticmethod(fit_slopes_in_ball)

    def admitted(self, slopes: Floats) -> Floats:
        slopes, least = super().admitted(slopes), self.least()
        over = np.maximum(self._norm(slopes) - 1.0, 0.0)
        share = over / (over + 1.0 - self._norm(least))
        return super().admitted(slopes + share[:, None] * (least - slopes))

    def dual_value(self, ridge: Floats, grad_xi: Floats) -> float:
        """These are the planes' small problems with empty lists."""
        slopes = np.clip(grad_xi / -ridge[:, None], self.low, self.high)
        nothing = KernelLists(slopes[:1], WorkingSet.empty(np.zeros(len(ridge), int)))
        return PlaneGroup(self, nothing, slopes.shape[1], ridge, grad_xi, np.zeros(0), slopes).evaluate(np.zeros(1))

    def least_products(self, grad_xi: Floats) -> Floats:
        """Every multiplier μ of the ellipsoid gives a value that is not too high. The best is found by bisection."""
        scaled = ratio(-grad_xi, self.shape, 0.0)
        most = np.sqrt(scaled**2 @ self.shape / (1 - self._norm(self.least()) ** 2)) + _TINY
        below, above = _LEAST_MU * most, most
        for _ in range(_BISECTIONS):
            mu = np.sqrt(below) * np.sqrt(above)
            slopes = np.clip(scaled / mu[:, None], self.low, self.high)
            excess = slopes**2 @ self.shape - 1
            below, above = np.where(excess > 0, mu, below), np.where(excess > 0, above, mu)
        least: Floats = row_dots(grad_xi * (self.shape > 0), slopes) + 0.5 * mu * excess
        # A bound too wide to be represented leaves its feature to the box.
        return np.where(grad_xi.any(axis=1), least, 0.0) + super().least_products(grad_xi * (self.shape == 0))

    def _norm(self, slopes: Floats) -> Floats:
        return np.sqrt(slopes**2 @ self.shape)

    def _reach(self) -> Floats:
        spare = np.full(len(self.shape), 1 - self._norm(self.least()))
        return ratio(spare, np.sqrt(np.count_nonzero(self.shape) * self.shape), np.inf)
