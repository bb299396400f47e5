"""Targets that lie very far from the rest.

A loss of degree one ignores how far they are, once they are beyond the fit. Yet they set the target's standard
deviation, which is the solvers' unit, and they can dwarf the rest of the objective and hide it within a relative gap.
"""

from typing import NamedTuple, Self

import numpy as np

from dcvx._kernels.jit import Flags, Floats

_FAR = 10.0  # interquartile ranges from the median
_HEADROOM = 4.0  # how many times as far out as its fitted value a target may seem


class OrdinaryRange(NamedTuple):
    middle: float = 0.0
    reach: float = np.inf

    @classmethod
    def of(cls, target: Floats) -> Self:
        """It is unbounded if no target is far."""
        low, middle, high = np.quantile(np.unique(target), [0.25, 0.5, 0.75])
        found = cls(float(middle), _FAR * float(high - low))
        return found if found.excludes(target).any() else cls()

    def excludes(self, target: Floats) -> Flags:
        return np.abs(target - self.middle) > self.reach

    def clipped(self, target: Floats, fitted: Floats | None = None) -> Floats:
        """A target stays well beyond its `fitted` value, so a fit that follows it gets there in a few rounds."""
        reach = self.reach if fitted is None else np.maximum(self.reach, _HEADROOM * np.abs(fitted - self.middle))
        return np.clip(target, self.middle - reach, self.middle + reach)
