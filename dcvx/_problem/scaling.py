"""The change of units and signs between the user's problem and the solvers'."""

import math
from dataclasses import dataclass

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.linalg import pad_columns
from dcvx._problem.variables import Units


@dataclass(frozen=True)
class Scaling:
    """Constant columns are left out where their slope is zero. A row has its linear terms after its features."""

    varying: Ints
    centre: Floats  # of the varying columns
    scale: Floats
    n_features: int
    y_centre: float
    y_scale: float  # negative for a concave fit
    weight_scale: float
    x_unit: float  # the scale that the penalty does not divide out
    degree: int  # of the loss
    slope_limits: Floats  # the lows and the highs in the user's units, and finite for JSON's sake
    z_centre: Floats
    z_basis: Floats  # (terms, those of them that are independent)

    @property
    def units(self) -> Units:
        return Units(self.x_unit, abs(self.y_scale), self.weight_scale, self.degree)

    def points(self, X: Floats) -> Floats:
        return pad_columns((X[:, self.varying] - self.centre) / self.scale)

    def terms(self, X: Floats) -> Floats:
        return (X[:, self.n_features :] - self.z_centre) @ self.z_basis

    def user_values(self, values: Floats) -> Floats:
        return self.y_centre + self.y_scale * values

    def user_slopes(self, slopes: Floats) -> Floats:
        full = np.zeros((len(slopes), self.n_features))
        full[:, self.varying] = slopes[:, : len(self.varying)] * (self.y_scale / self.scale) + 0.0  # no −0
        return np.clip(full, *self.slope_limits, out=full)  # rounding must not carry a slope past its bound

    def user_coef(self, coef: Floats) -> Floats:
        return self.y_scale * (self.z_basis @ coef)

    def convex_part(self, values: Floats, coef: Floats) -> Floats:
        """The user's values less z·β."""
        return self.user_values(values) - float(self.z_centre @ self.user_coef(coef))


def mean_and_spread(column: Floats, weight: Floats) -> tuple[float, float]:
    """Exact for a constant column, and safe from a large offset and from squares that overflow."""
    offsets = column - column[0]
    reach = np.abs(offsets).max()
    if reach == 0:
        return float(column[0]), 0.0
    offsets /= reach
    mean = np.average(offsets, weights=weight)
    spread = math.sqrt(np.average((offsets - mean) ** 2, weights=weight))
    return float(column[0] + reach * mean), float(reach * spread)
