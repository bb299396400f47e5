"""The convex terms that a sum is made of. Both are functions of a few affine functions of x.

Arrays have a row for each of those and a column for each point, so that sums over them run along memory.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats

_LEAST_EXPONENT = -60.0  # below rounding, and far from the slow underflows of exp


class Hinges(NamedTuple):
    """Σ weight·h(intercept + slope·x), where h(t) is 0 up to t = 0, then t²/2, and a straight line from t = 1."""

    intercepts: Floats
    slopes: Floats
    weights: Floats  # none is negative

    @classmethod
    def none(cls, n: int) -> "Hinges":
        return cls(np.zeros(0), np.zeros((0, n)), np.zeros(0))

    @classmethod
    def between(cls, knots: Floats, direction: Floats) -> "Hinges":
        """One for each interval of direction·x. With any weights they are a convex quadratic spline."""
        lengths = np.diff(knots)
        return cls(-knots[:-1] / lengths, direction / lengths[:, None], np.zeros(len(lengths)))

    @classmethod
    def joined(cls, parts: Sequence["Hinges"]) -> "Hinges":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def in_use(self) -> "Hinges":
        return Hinges._make(part[self.weights > 0] for part in self)

    def scaled(self, factors: Floats | float) -> "Hinges":
        return self._replace(weights=self.weights * factors)

    def basis(self, x: Floats) -> Floats:
        """The value of each hinge, without its weight."""
        t = _heights(self.intercepts, self.slopes, x)
        ramp = t.clip(0.0, 1.0)
        t -= 0.5 * ramp
        t *= ramp
        return t

    def values(self, x: Floats) -> Floats:
        return self.weights @ self.basis(x)

    def gradients(self, x: Floats) -> Floats:
        return _heights(self.intercepts, self.slopes, x).clip(0.0, 1.0).T @ (self.weights[:, None] * self.slopes)

    def slope_ranges(self) -> tuple[Floats, Floats]:
        """The least and the greatest slopes of each row of `basis`."""
        return np.minimum(self.slopes, 0.0), np.maximum(self.slopes, 0.0)


class SoftMax(NamedTuple):
    """T·log Σ exp(plane/T), whose slope is always an average of the planes' slopes. At T = 0 it is their maximum."""

    intercepts: Floats
    slopes: Floats
    temperature: float

    def scaled(self, factor: float) -> "SoftMax":
        return SoftMax(factor * self.intercepts, factor * self.slopes, factor * self.temperature)

    def heights(self, x: Floats) -> Floats:
        return _heights(self.intercepts, self.slopes, x)

    def values(self, x: Floats) -> Floats:
        return self._exponentials(x)[0] if self.temperature else self.heights(x).max(axis=0)

    def values_and_shares(self, x: Floats) -> tuple[Floats, Floats]:
        """A plane's share is its weight in the slope at a point."""
        if not self.temperature:
            heights = self.heights(x)
            return heights.max(axis=0), 1.0 * (heights.argmax(axis=0) == np.arange(len(heights))[:, None])
        values, shares, total = self._exponentials(x)
        shares *= 1 / total
        return values, shares

    def gradients(self, x: Floats) -> Floats:
        return self.values_and_shares(x)[1].T @ self.slopes

    def slope_ranges(self) -> tuple[Floats, Floats]:
        return self.slopes.min(axis=0, keepdims=True), self.slopes.max(axis=0, keepdims=True)

    def _exponentials(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        work = _heights(self.intercepts / self.temperature, self.slopes / self.temperature, x)
        top = work.max(axis=0)
        work -= top
        np.exp(work.clip(_LEAST_EXPONENT, 0.0, out=work), out=work)
        total = work.sum(axis=0)
        return self.temperature * (top + np.log(total)), work, total


def _heights(intercepts: Floats, slopes: Floats, x: Floats) -> Floats:
    heights: Floats = np.dot(slopes, x.T)
    heights += intercepts[:, None]
    return heights
