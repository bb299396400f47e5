"""The change of units and signs between the user's problem and the solvers', and how it is chosen from the rows."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dcvx._common.errors import InputError
from dcvx._kernels.jit import Flags, Floats, Ints
from dcvx._kernels.linalg import pad_columns
from dcvx._problem.options import Options
from dcvx._problem.points import Points
from dcvx._problem.variables import Units

FLOAT_RANGE = 1e280  # This is below the largest float by enough to leave room for sums.
_DEPENDENCE_RANGE = (1e-10, 1e-3)  # The threshold for dependent linear terms stays within these.
_FAR = 10.0  # A target is far if it is this many interquartile ranges from the median.
_HEADROOM = 4.0  # A clipped target stays this many times as far out as its fitted value.


@dataclass(frozen=True)
class Scaling:
    """Constant columns are left out where their slope is zero. A row has its linear terms after its features."""

    varying: Ints
    centre: Floats  # This and the scale are those of the varying columns.
    scale: Floats
    n_features: int
    y_centre: float
    y_scale: float  # It is negative for a concave fit.
    weight_scale: float
    x_unit: float  # This is the part of the scale that the penalty does not divide out.
    degree: int  # The loss is measured in this power of y's unit.
    slope_limits: Floats  # It has the lows and the highs in the user's units, kept finite for JSON's sake.
    z_centre: Floats
    z_basis: Floats  # It has a row for each linear term, and a column for each independent one.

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
        full[:, self.varying] = slopes[:, : len(self.varying)] * (self.y_scale / self.scale) + 0.0  # It avoids −0.
        return np.clip(full, *self.slope_limits, out=full)  # Rounding must not carry a slope past its bound.

    def user_coef(self, coef: Floats) -> Floats:
        return self.y_scale * (self.z_basis @ coef)

    def convex_part(self, values: Floats, coef: Floats) -> Floats:
        """Return the convex function's values in the user's units, without the share of z·β that centring moved."""
        return self.user_values(values) - float(self.z_centre @ self.user_coef(coef))

    def user_planes(self, intercepts: Floats, slopes: Floats, coef: Floats) -> tuple[Floats, Floats]:
        slopes = self.user_slopes(slopes)
        return self.convex_part(intercepts, coef) - slopes[:, self.varying] @ self.centre, slopes

    def allowed(self, max_error: float) -> float:
        """Return a user's limit on an error in the solvers' units, less a little for rounding."""
        return 0.99 * max_error / abs(self.y_scale)


def mean_and_spread(column: Floats, weight: Floats) -> tuple[float, float]:
    """Return the weighted mean and standard deviation. They survive large offsets, huge values and constants."""
    offsets = column - column[0]
    reach = np.abs(offsets).max()
    if reach == 0:
        return float(column[0]), 0.0
    offsets /= reach
    mean = np.average(offsets, weights=weight)
    spread = math.sqrt(np.average((offsets - mean) ** 2, weights=weight))
    return float(column[0] + reach * mean), float(reach * spread)


class OrdinaryRange(NamedTuple):
    """The targets that are not far lie within `reach` of `middle`. The reach is infinite if none is far."""

    middle: float = 0.0
    reach: float = np.inf

    @classmethod
    def of(cls, target: Floats) -> Self:
        low, middle, high = np.quantile(np.unique(target), [0.25, 0.5, 0.75])
        found = cls(float(middle), _FAR * float(high - low))
        return found if found.excludes(target).any() else cls()

    def excludes(self, target: Floats) -> Flags:
        return np.abs(target - self.middle) > self.reach

    def clipped(self, target: Floats, fitted: Floats | None = None) -> Floats:
        """Clip the far targets. Each stays well beyond its `fitted` value, so a fit can follow it in a few rounds."""
        reach = self.reach if fitted is None else np.maximum(self.reach, _HEADROOM * np.abs(fitted - self.middle))
        return np.clip(target, self.middle - reach, self.middle + reach)


def ordinary_spread(target: Floats, weight: Floats) -> float:
    """Return the standard deviation of the targets that are not far."""
    is_ordinary = ~OrdinaryRange.of(target).excludes(target)
    return mean_and_spread(target[is_ordinary], weight[is_ordinary])[1]


def standardizes(options: Options) -> bool:
    return options.standardize or options.gamma == 0  # Without a penalty, nothing depends on units.


def scaling_for(rows: Points, given_spread: Floats | None, added: Floats, options: Options) -> Scaling:
    """Choose the solvers' units from the rows. The points that constraints have `added` only make features vary."""
    n, weight_scale = added.shape[1], _usual_weight(rows.weight)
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
        x_unit = float(scale.max() * np.sqrt(np.mean((scale / scale.max()) ** 2)))
        scale.fill(x_unit)
    y_centre, y_spread = _target_moments(rows, weight, weight_scale)
    if options.loss_function.has_threshold and (is_far := OrdinaryRange.of(rows.y).excludes(rows.y)).any():
        # The threshold is in this unit, so an outlier must not set it.
        y_centre, y_spread = _target_moments(rows.take(np.flatnonzero(~is_far)), weight[~is_far], weight_scale)
    dependent = _dependence_threshold(rows.X[:, n:], centre[n:], spread[n:])
    if any(constraint.fixes_level for constraint in options.constraints):
        centre[n:] = 0.0  # The values are then those of the function alone, with no share of the linear term.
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


def _usual_weight(weight: Floats) -> float:
    """Return the median weight, after checking that floating point can hold the others beside it."""
    if not np.isfinite(weight).all():
        raise InputError("The weights add up to more than floating point can hold. Change their units.")
    median = float(np.median(weight))
    if math.log(weight.max()) - math.log(median) > 0.5 * math.log(FLOAT_RANGE) or weight.min() / median == 0:
        raise InputError(
            f"The weights range from {weight.min():.1e} to {weight.max():.1e}, which is too wide for "
            "floating point. Lower the largest, or set the least to zero."
        )
    return median


def _dependence_threshold(z: Floats, centre: Floats, spread: Floats) -> float:
    """Return the share of the largest singular value below which standardised linear terms count as dependent."""
    # A column far from zero has fewer digits left for its variation.
    rounding = 100 * np.finfo(float).eps * np.where(np.ptp(z, axis=0) > 0, abs(centre / spread), 0)
    return float(np.clip(rounding.max(initial=0), *_DEPENDENCE_RANGE))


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
    """Return the matrix that makes z orthonormal. Dependent terms lose a direction, so their coefficients are least."""
    if not z.size:
        return np.zeros((z.shape[1], 0))
    _, singular, axes = np.linalg.svd(np.sqrt(weight / weight.sum())[:, None] * z, full_matrices=False)
    kept = singular > dependent * singular[0]
    return axes[kept].T / singular[kept]
