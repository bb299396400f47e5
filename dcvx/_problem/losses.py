"""Losses that do not reduce to a weighted square at each point: expectiles, quantiles, and any with a linear term.

Each is a function of the residual r = prediction − target. Rows stay apart here unless they are alike in all
that the loss sees.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dcvx._kernels.jit import Floats, Ints

_DAMPING = 0.1
_FAR = 10.0  # interquartile ranges from the median


@dataclass(frozen=True)
class Loss(ABC):
    tau: float
    degree: ClassVar[int]  # how it scales with y

    @abstractmethod
    def value(self, residual: Floats) -> Floats: ...

    @abstractmethod
    def smoothed(self, residual: Floats, slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        """Value, slope and curvature as Newton's method sees them, given the slopes of the last round."""

    @abstractmethod
    def conjugate(self, slope: Floats) -> Floats:
        """Within `slope_range`."""

    @property
    def slope_range(self) -> tuple[float, float]:
        return -np.inf, np.inf


class Expectile(Loss):
    """τr² below the target and (1 − τ)r² above it. At τ = ½ that is the squared loss."""

    degree = 2

    def value(self, residual: Floats) -> Floats:
        return self._side(residual) * residual**2

    def smoothed(self, residual: Floats, slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        side = self._side(residual)
        return side * residual**2, 2 * side * residual, 2 * side

    def conjugate(self, slope: Floats) -> Floats:
        return slope**2 / (4 * self._side(slope))

    def _side(self, signed: Floats) -> Floats:
        return np.where(signed > 0, 1 - self.tau, self.tau)


class Quantile(Loss):
    """τ|r| below the target and (1 − τ)|r| above it."""

    degree = 1

    def value(self, residual: Floats) -> Floats:
        return np.maximum(-self.tau * residual, (1 - self.tau) * residual)

    def smoothed(self, residual: Floats, slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        """The kink is a constraint like the others, with the slope for its multiplier."""
        reach = slope + penalty * residual
        new = np.clip(reach, *self.slope_range)
        # Beyond the kink there is no curvature. A little keeps a step from running far past the target.
        beyond = np.maximum(reach / (1 - self.tau), reach / -self.tau)
        curvature = penalty * np.where(beyond <= 1, 1.0, _DAMPING / np.maximum(beyond, 1.0))
        return new * residual - (new - slope) ** 2 / (2 * penalty), new, curvature

    def conjugate(self, slope: Floats) -> Floats:
        return np.zeros(len(slope))

    @property
    def slope_range(self) -> tuple[float, float]:
        return -self.tau, 1 - self.tau


LOSSES: dict[str, type[Loss]] = {"squared": Expectile, "expectile": Expectile, "quantile": Quantile}


@dataclass(frozen=True)
class RowLoss:
    """Σ w_i · loss(y[point_i] + z_i·β − target_i)"""

    loss: Loss
    point: Ints
    target: Floats
    weight: Floats
    z: Floats  # with columns that are orthonormal in the weights

    def residual(self, values: Floats, coef: Floats) -> Floats:
        return values[self.point] + self.z @ coef - self.target

    def value(self, values: Floats) -> float:
        """At β = 0."""
        return float(self.weight @ self.loss.value(values[self.point] - self.target))

    def ordinary_loss(self) -> float:
        """A constant's loss with the far targets pulled in. It is infinite if there are none, or if they should count.

        A quantile ignores how far they are, yet their loss can dwarf the rest, and so hide it within a relative gap.
        """
        if self.loss.degree == 2:
            return np.inf
        low, middle, high = np.quantile(np.unique(self.target), [0.25, 0.5, 0.75])
        residual, reach = middle - self.target, _FAR * (high - low)
        if np.abs(residual).max() <= reach:
            return np.inf
        return float(self.weight @ self.loss.value(np.clip(residual, -reach, reach)))

    def at(self, coef: Floats) -> "RowLoss":
        """With β fixed."""
        return replace(self, target=self.target - self.z @ coef, z=self.z[:, :0])

    def by_point(self, by_row: Floats) -> Floats:
        """Sums of a vector, or of each column. Every point has a row."""
        if by_row.ndim == 1:
            return np.bincount(self.point, by_row).astype(float, copy=False)
        sums = [np.bincount(self.point, column) for column in by_row.T]
        return np.reshape(sums, (len(sums), self.point.max() + 1)).T
