"""The set that every slope has to lie in: a box, perhaps cut by an ellipsoid."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.ball import fit_slopes_in_ball
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.linalg import pad_columns
from dcvx._kernels.planes import Planes, Scratch, fit_slopes, scratch_for


class SlopeSet(NamedTuple):
    """Each is as wide as a padded row."""

    low: Floats
    high: Floats
    shape: Floats  # Σ shape·ξ² ≤ 1; all zero for no ellipsoid

    @classmethod
    def of(cls, low: Floats, high: Floats, shape: Floats | None = None) -> "SlopeSet":
        is_padding = pad_columns(np.ones(len(low))) == 0
        low, high = np.where(is_padding, -np.inf, pad_columns(low)), np.where(is_padding, np.inf, pad_columns(high))
        return cls(low, high, np.zeros(len(low)) if shape is None else pad_columns(shape))

    @classmethod
    def of_signs(cls, signs: Ints) -> "SlopeSet":
        """A sign of 0 is either."""
        return cls.of(np.where(signs > 0, 0.0, -np.inf), np.where(signs < 0, 0.0, np.inf))

    @property
    def has_ball(self) -> bool:
        return bool(self.shape.any())

    @property
    def is_cone(self) -> bool:
        """Whether it only fixes signs."""
        limits = np.r_[self.low, self.high]
        return not (self.has_ball or limits[np.isfinite(limits)].any() or (self.low == self.high).any())

    @property
    def is_confined(self) -> bool:
        """Whether some slope is bounded on both sides."""
        return self.has_ball or bool(np.isfinite(self.high - self.low).any())

    def least(self) -> Floats:
        return np.clip(0.0, self.low, self.high)

    def admitted(self, slopes: Floats) -> Floats:
        """Slopes in the set, and near to these if they miss it only by rounding."""
        slopes, least = np.clip(slopes, self.low, self.high), self.least()
        if not self.has_ball:
            return slopes
        norms = np.sqrt(slopes**2 @ self.shape)
        over = np.maximum(norms - 1.0, 0.0)
        share = over / (over + 1.0 - np.sqrt(least**2 @ self.shape))
        return np.clip(slopes + share[:, None] * (least - slopes), self.low, self.high)

    def least_value(self, ridge: Floats, grad_xi: Floats) -> float:
        """Σ_j of the minimum of ridge_j/2·‖ξ‖² + pull_j·ξ over the set."""
        slopes = np.clip(grad_xi / -ridge[:, None], self.low, self.high)
        if not self.has_ball:
            return float(0.5 * ridge @ np.einsum("ij,ij->i", slopes, slopes) + np.vdot(grad_xi, slopes))
        count, nothing = len(ridge), np.zeros(0)
        no_lists = np.zeros(count, np.int32), np.zeros(count + 1, np.int64), np.zeros(0, np.int32)
        planes = self.planes(slopes, slopes.shape[1], *no_lists, ridge, grad_xi, nothing)
        return fit_planes(planes, scratch_for(planes), np.zeros(1), nothing, slopes, nothing, np.zeros(1))

    def planes(
        self, x: Floats, n: int, owner: Ints, start: Ints, point: Ints, ridge: Floats, tilt: Floats, sigma: Floats
    ) -> Planes:
        mu = np.zeros(len(owner) if self.has_ball else 0)
        return Planes(x, n, self.low, self.high, self.shape, mu, owner, ridge, tilt, start, point, sigma, 0)


def fit_planes(planes: Planes, scratch: Scratch, *arrays: Floats) -> float:
    """The kernel `fit_slopes`, or the slower one that an ellipsoid needs."""
    if not len(planes.mu):
        return fit_slopes(planes, scratch, *arrays)
    scaled = planes._replace(low=planes.low.copy(), high=planes.high.copy(), tilt=planes.tilt.copy())
    return fit_slopes_in_ball(planes, scaled, scratch, *arrays)
