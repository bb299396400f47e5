"""From the user's distinct points to the solvers' problem, and back: units, signs and order."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.order import kd_order
from dcvx._kernels.rows import pad_columns
from dcvx._points import Points
from dcvx._problem import Problem, Units, slope_limits

_RANGE = 1e280  # of floating point, with room for sums


@dataclass(frozen=True)
class Frame:
    """The change of units. Constant columns are left out, as their slope is zero."""

    varying: Ints
    centre: Floats  # of the varying columns
    scale: Floats
    n_features: int
    y_centre: float
    y_scale: float  # negative for a concave fit
    weight_scale: float
    x_unit: float  # the scale that the penalty does not divide out

    @property
    def units(self) -> Units:
        return Units(self.x_unit, abs(self.y_scale), self.weight_scale)

    def points(self, X: Floats) -> Floats:
        return pad_columns((X[:, self.varying] - self.centre) / self.scale)

    def user_values(self, values: Floats) -> Floats:
        return self.y_centre + self.y_scale * values

    def user_slopes(self, slopes: Floats) -> Floats:
        full = np.zeros((len(slopes), self.n_features))
        full[:, self.varying] = slopes[:, : len(self.varying)] * (self.y_scale / self.scale) + 0.0  # no −0
        return full


class Standardized(NamedTuple):
    problem: Problem
    frame: Frame
    X: Floats  # the problem's points in the user's units
    first_row: Ints  # of each


def standardized(
    points: Points,
    spread: Floats | None,
    *,
    concave: bool,
    directions: Ints,
    gamma: float,
    standardize: bool,
    block_size: int,
) -> Standardized:
    """Change units, and put the points in k-d order. `directions` are -1, 0 or 1 a feature.

    `spread` stands in for the features' standard deviations.
    """
    frame = _frame_of(points, spread, concave, standardize)
    x, n = frame.points(points.X), len(frame.varying)
    order = kd_order(x[:, :n], block_size)
    low, high = slope_limits(directions[frame.varying] * (-1 if concave else 1))
    problem = Problem(
        x=x[order],
        n=n,
        target=(points.y[order] - frame.y_centre) / frame.y_scale,
        weight=points.weight[order] / frame.weight_scale,
        low=low,
        high=high,
        gamma=_scaled_gamma(gamma, frame, standardize),
        constant=float(0.5 * points.squares.sum() / frame.units.objective),
        block_size=block_size,
        units=frame.units,
    )
    return Standardized(problem, frame, points.X[order], points.first_row[order])


def _frame_of(points: Points, spread: Floats | None, concave: bool, standardize: bool) -> Frame:
    weight_scale = float(np.median(points.weight))
    if not np.isfinite(points.weight).all():
        raise ValueError("The weights add up to more than floating point can hold. Change their units.")
    weight = points.weight / weight_scale
    moments = np.array([mean_and_spread(column, weight) for column in points.X.T]).reshape(-1, 2)
    if spread is not None:
        moments[:, 1] = spread
    varying = np.flatnonzero(moments[:, 1] > 0)
    centre, scale = moments[varying].T.copy()
    if not standardize and len(varying):
        # One factor for all columns keeps the paper's problem, if γ changes with it.
        scale.fill(scale.max() * np.sqrt(np.mean((scale / scale.max()) ** 2)))
    y_centre, between = mean_and_spread(points.y, weight)
    y_spread = math.hypot(between, math.sqrt(points.squares.sum() / weight_scale / weight.sum()))
    if y_spread and not 1 / _RANGE < y_spread * y_spread * weight_scale < _RANGE:
        raise ValueError(
            f"y has a spread of {y_spread:.1e} and the weights are about {weight_scale:.1e}, so their sum of "
            "squares is beyond floating point. Change their units."
        )
    y_scale = (y_spread or 1.0) * (-1 if concave else 1)
    x_unit = 1.0 if standardize or not len(varying) else float(scale[0])
    return Frame(varying, centre, scale, points.X.shape[1], y_centre, y_scale, weight_scale, x_unit)


def _scaled_gamma(gamma: float, frame: Frame, standardize: bool) -> float:
    unit = frame.x_unit
    scaled = gamma / unit / unit
    if gamma > 0 and not _RANGE**-0.25 < scaled < _RANGE**0.25:
        columns = "" if standardize else f" on columns of spread {unit:.1e} with standardize=False"
        raise ValueError(f"gamma={gamma:g}{columns} is too extreme to compute with. For no penalty, use gamma=0.")
    return scaled


def mean_and_spread(column: Floats, weight: Floats) -> tuple[float, float]:
    """Exact for a constant column, and safe from a large offset and from squares that overflow."""
    offsets = column - column[0]
    reach = np.abs(offsets).max()
    if reach == 0:
        return float(column[0]), 0.0
    offsets /= reach
    mean = np.average(offsets, weights=weight)
    spread = np.sqrt(np.average((offsets - mean) ** 2, weights=weight))
    return float(column[0] + reach * mean), float(reach * spread)
