"""Slopes of which some are bounded on both sides."""

from collections.abc import Callable

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.slopes.slope_set import Direction, SlopeSet, tilted
from dcvx._problem.variables import Fit, ratio

_ROUNDING = 1e-9


class Box(SlopeSet):
    def lift_direction(self, x: Floats, weight: Floats, fit: Fit, bowl_of: Callable[[Floats], Fit]) -> Direction:
        """Nothing can be added to a slope at either bound, so mix the fit with a bowl whose slopes fill a box."""
        least, extent = self.least(), np.ptp(x, axis=0)
        reach = np.minimum(extent, self._reach())
        low, high = np.maximum(self.low, least - reach), np.minimum(self.high, least + reach)
        bowl = bowl_of(ratio(high - low, extent, 0.0))
        width = np.ptp(bowl.slopes, axis=0)
        width[width <= _ROUNDING * np.abs(bowl.slopes).max(axis=0)] = 0.0  # along one ray, a cone has one slope
        factor = ratio(high - low, width, np.inf).min()
        bowl = Fit._make(part * (factor if factor < np.inf else 0.0) for part in bowl)
        bowl = tilted(x, bowl, (low + high - bowl.slopes.min(axis=0) - bowl.slopes.max(axis=0)) / 2)
        return Direction(bowl.plus(fit, -1.0), 1.0)

    def _reach(self) -> Floats | float:
        """How far every slope can move from the least at once, apart from `low` and `high`."""
        return np.inf
