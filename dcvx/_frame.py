"""From a user's rows to the solvers' problem, and back: ties, units, signs and order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.order import kd_order
from dcvx._kernels.rows import pad_columns
from dcvx._problem import Problem, slope_limits

_RANGE = 1e280  # of floating point, with room for sums


class Sample(NamedTuple):
    """Checked observations, in the user's units and row order."""

    X: Floats
    y: Floats
    weight: Floats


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

    @property
    def objective_scale(self) -> float:
        return self.weight_scale * self.y_scale**2

    @property
    def theta_scale(self) -> float:
        return self.weight_scale * abs(self.y_scale)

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
    point_of_row: Ints  # -1 for a row of no weight that ties with no other


def standardized(
    sample: Sample,
    *,
    concave: bool,
    directions: Ints,
    gamma: float,
    standardize: bool,
    block_size_for: Callable[[int], int],
) -> Standardized:
    """Merge ties, change units, and put the points in k-d order. `directions` are -1, 0 or 1 a feature."""
    used = sample.weight > 0
    frame = _frame_of(Sample(*(part[used] for part in sample)), concave, standardize)
    gamma = _scaled_gamma(gamma, frame, standardize)
    weight = sample.weight / frame.weight_scale
    y = np.where(used, sample.y - frame.y_centre, 0.0) / frame.y_scale

    first_row, group = _ties(sample.X)
    mass = np.bincount(group, weight).astype(np.float64)
    kept = np.flatnonzero(mass > 0)
    x = frame.points(sample.X[first_row[kept]])
    n = len(frame.varying)
    block_size = min(block_size_for(len(kept)), len(kept))
    order = kd_order(x[:, :n], block_size)
    point_of_group = np.full(len(mass), -1)
    point_of_group[kept[order]] = np.arange(len(kept))
    point_of_row = point_of_group[group]

    mass = mass[kept[order]]
    target = np.bincount(group, weight * y)[kept[order]] / mass
    low, high = slope_limits(directions[frame.varying] * (-1 if concave else 1))
    problem = Problem(
        x=x[order],
        n=n,
        target=target,
        weight=mass,
        low=low,
        high=high,
        gamma=gamma,
        constant=float(0.5 * weight @ (y - target[point_of_row]) ** 2),
        block_size=block_size,
    )
    return Standardized(problem, frame, point_of_row)


def rows_of_points(point_of_row: Ints) -> Ints:
    """The first row at each point."""
    points, rows = np.unique(point_of_row, return_index=True)
    return rows[points >= 0]


def _frame_of(sample: Sample, concave: bool, standardize: bool) -> Frame:
    weight_scale = float(np.median(sample.weight))
    weight = sample.weight / weight_scale
    moments = np.array([_mean_and_spread(column, weight) for column in sample.X.T]).reshape(-1, 2)
    varying = np.flatnonzero(moments[:, 1] > 0)
    centre, scale = moments[varying].T.copy()
    if not standardize and len(varying):
        # One factor for all columns keeps the paper's problem, if γ changes with it.
        scale.fill(scale.max() * np.sqrt(np.mean((scale / scale.max()) ** 2)))
    y_centre, y_spread = _mean_and_spread(sample.y, weight)
    if y_spread and not 1 / _RANGE < y_spread * y_spread * weight_scale < _RANGE:
        raise ValueError(
            f"y has a spread of {y_spread:.1e} and the weights are about {weight_scale:.1e}, so their sum of "
            "squares is beyond floating point. Change their units."
        )
    y_scale = (y_spread or 1.0) * (-1 if concave else 1)
    return Frame(varying, centre, scale, sample.X.shape[1], y_centre, y_scale, weight_scale)


def _scaled_gamma(gamma: float, frame: Frame, standardize: bool) -> float:
    unit = 1.0 if standardize or not len(frame.scale) else float(frame.scale[0])
    scaled = gamma / unit / unit
    if gamma > 0 and not _RANGE**-0.25 < scaled < _RANGE**0.25:
        columns = "" if standardize else f" on columns of spread {unit:.1e} with standardize=False"
        raise ValueError(f"gamma={gamma:g}{columns} is too extreme to compute with. For no penalty, use gamma=0.")
    return scaled


def _mean_and_spread(column: Floats, weight: Floats) -> tuple[float, float]:
    """Exact for a constant column, and safe from a large offset and from squares that overflow."""
    offsets = column - column[0]
    reach = np.abs(offsets).max()
    if reach == 0:
        return float(column[0]), 0.0
    offsets /= reach
    mean = np.average(offsets, weights=weight)
    spread = np.sqrt(np.average((offsets - mean) ** 2, weights=weight))
    return float(column[0] + reach * mean), float(reach * spread)


def _ties(X: Floats) -> tuple[Ints, Ints]:
    """The first row of each distinct point, and each row's point."""
    order = np.lexsort(X.T)
    ordered = X[order]
    is_first = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)]
    group = np.empty(len(X), np.int64)
    group[order] = np.cumsum(is_first) - 1
    return order[is_first], group
