"""The change of units and signs between the user's problem and the solvers'.

Choosing the solvers' units from the rows.
"""

import math
from dataclasses import dataclass

import numpy as np

from dcvx._common.errors import InputError
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.linalg import pad_columns
from dcvx._problem.options import Options
from dcvx._problem.points import Points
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


FLOAT_RANGE = 1e280  # with room for sums
_DEPENDENT = 1e-10  # a singular value of the standardised linear terms, beside the largest


def standardizes(options: Options) -> bool:
    return options.standardize or options.gamma == 0  # without a penalty, nothing depends on units


def scaling_for(rows: Points, given_spread: Floats | None, added: Floats, options: Options) -> Scaling:
    """The units are those of the rows. The points that constraints have `added` only make features vary."""
    n = added.shape[1]
    if not np.isfinite(rows.weight).all():
        raise InputError("The weights add up to more than floating point can hold. Change their units.")
    weight_scale = float(np.median(rows.weight))
    if (
        math.log(rows.weight.max()) - math.log(weight_scale) > 0.5 * math.log(FLOAT_RANGE)
        or not rows.weight.min() / weight_scale
    ):
        raise InputError(
            f"The weights range from {rows.weight.min():.1e} to {rows.weight.max():.1e}, which is too wide for "
            "floating point. Lower the largest, or set the least to zero."
        )
    weight = rows.weight / weight_scale
    centre, spread = np.array([mean_and_spread(column, weight) for column in rows.X.T]).T
    if given_spread is not None:
        spread = given_spread
    low, high = options.slope_limits()
    keeps_origin = any(constraint.fixes_origin for constraint in options.constraints)
    has_slope = (spread[:n] > 0) | (low > 0) | (high < 0) | (keeps_origin & (centre[:n] != 0))
    has_slope |= (added != centre[:n]).any(axis=0)
    varying, spread = np.flatnonzero(has_slope), np.where(spread > 0, spread, 1.0)
    scale, x_unit = spread[varying], 1.0
    if not standardizes(options) and len(varying):
        # One factor for all columns keeps the paper's problem, if γ changes with it.
        scale.fill(x_unit := float(scale.max() * np.sqrt(np.mean((scale / scale.max()) ** 2))))
    y_centre, y_spread = _target_moments(rows, weight, weight_scale)
    # A column far from zero has fewer digits left for its variation.
    rounding = 100 * np.finfo(float).eps * np.where(np.ptp(rows.X[:, n:], axis=0) > 0, abs(centre / spread)[n:], 0)
    dependent = float(np.clip(rounding.max(initial=0), _DEPENDENT, 1e-3))
    if any(constraint.fixes_level for constraint in options.constraints):
        centre[n:] = 0.0  # the values are then those of the function alone, with no share of the linear term
    if keeps_origin:
        centre, y_centre = np.zeros(len(centre)), 0.0
    return Scaling(
        varying=varying,
        centre=centre[varying],
        scale=scale,
        n_features=n,
        y_centre=y_centre,
        y_scale=(y_spread or 1.0) * (-1 if options.shape == "concave" else 1),
        weight_scale=weight_scale,
        x_unit=x_unit,
        degree=options.loss_function.degree,
        slope_limits=np.nan_to_num([low, high]),
        z_centre=centre[n:],
        z_basis=_orthonormal_basis((rows.X[:, n:] - centre[n:]) / spread[n:], weight, dependent) / spread[n:, None],
    )


def _target_moments(rows: Points, weight: Floats, weight_scale: float) -> tuple[float, float]:
    centre, between = mean_and_spread(rows.y, weight)
    spread = math.hypot(between, math.sqrt(rows.squares.sum() / weight_scale / weight.sum()))
    if spread and not 1 / FLOAT_RANGE < spread * spread * weight_scale < FLOAT_RANGE:
        raise InputError(
            f"y has a spread of {spread:.1e} and the weights are about {weight_scale:.1e}, so their sum of "
            "squares is beyond floating point. Change their units."
        )
    return centre, spread


def _orthonormal_basis(z: Floats, weight: Floats, dependent: float) -> Floats:
    """Dependent terms lose a direction, which gives them the least coefficients that fit."""
    if not z.size:
        return np.zeros((z.shape[1], 0))
    _, singular, axes = np.linalg.svd(np.sqrt(weight / weight.sum())[:, None] * z, full_matrices=False)
    kept = singular > dependent * singular[0]
    basis: Floats = axes[kept].T / singular[kept]
    return basis
