"""The way from the user's merged rows and options to the solvers' problem.

Rows that share their features become one point, the units and signs change, and the points are put in k-d order. If no
function can meet the options, the error names those that conflict.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.parts import Part
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.order import kd_order
from dcvx._problem.datafits import Datafit, LossRows, PointSquares, RowLoss
from dcvx._problem.options import Options
from dcvx._problem.points import Finder, Points, row_hashes
from dcvx._problem.problem import Problem
from dcvx._problem.scaling import FLOAT_RANGE, Scaling, scaling_for, standardizes
from dcvx._problem.slopes import SlopeSet, slope_set_of
from dcvx._problem.value_limits import InfeasibleError, ValueLimits


class Standardized(NamedTuple):
    problem: Problem
    scaling: Scaling
    X: Floats  # These are the problem's points in the user's units.
    first_row: Ints  # Each point's first row is here. One that only a constraint asked for has a negative number.
    chunks: Sequence[Part["Standardized"]] = ()  # A routed problem has its points in these, and none of its own.

    @classmethod
    def joined(cls, parts: Sequence["Standardized"], block_size: int) -> "Standardized":
        """Put chunks together. They have no limits on the values."""
        problems = [part.problem for part in parts]
        x, weight = (np.concatenate([getattr(problem, name) for problem in problems]) for name in ("x", "weight"))
        datafit = problems[0].datafit.joined([problem.datafit for problem in problems])
        problem = replace(problems[0], x=x, weight=weight, datafit=datafit, block_size=block_size)
        X, first_row = (np.concatenate([getattr(part, name) for part in parts]) for name in ("X", "first_row"))
        return cls(problem, parts[0].scaling, X, first_row)

    def every(self, step: int) -> "Standardized":
        """Return a copy of every so many points."""
        points = np.arange(0, self.problem.size, step)
        return Standardized(self.problem.part(points), self.scaling, self.X[points], self.first_row[points])

    def datafit_of_rows(self) -> Datafit:
        """Return the datafit with no weight on the points that only a constraint asked for."""
        datafit = self.problem.datafit
        if self.first_row.min() >= 0:
            return datafit
        rows = datafit.rows._replace(weight=datafit.rows.weight * (self.first_row[datafit.rows.point] >= 0))
        return RowLoss(datafit.loss, rows, datafit.target, datafit.constant)


class Grouped(NamedTuple):
    """Rows that share their features are one point, even where a row loss has to keep them apart."""

    rows: Points
    X: Floats
    point_of_row: Ints
    spread: Floats | None  # If given, it stands in for the features' standard deviations.

    @classmethod
    def of(cls, rows: Points, spread: Floats | None, options: Options) -> "Grouped":
        if not options.keeps_rows_apart:
            return cls(rows, rows.X, np.arange(rows.size), spread)
        X, point = np.unique(rows.X[:, : len(options.monotonic_cst)] + 0.0, axis=0, return_inverse=True)
        return cls(rows, X, point.ravel(), spread)

    def including(self, X: Floats, y: Floats) -> "Grouped":
        """Add those of the points X that are not there yet, as rows with the targets y and the median weight."""
        new = np.flatnonzero(Finder(self.X).find(X) < 0) if len(X) else np.zeros(0, np.int64)
        if not len(new):
            return self
        new = new[np.sort(np.unique(X[new], axis=0, return_index=True)[1])]
        whole, at = np.pad(X[new], ((0, 0), (0, self.rows.X.shape[1] - X.shape[1]))), np.arange(len(new))
        weight = np.full(len(new), np.median(np.bincount(self.point_of_row, self.rows.weight)))
        added = Points(row_hashes(whole), whole, y[new], weight, np.zeros(len(new)), at - len(new))
        rows = Points._make(np.concatenate(parts) for parts in zip(self.rows, added, strict=True))
        return Grouped(rows, np.r_[self.X, X[new]], np.r_[self.point_of_row, len(self.X) + at], self.spread)


def standardized(grouped: Grouped, options: Options, block_size: int) -> Standardized:
    """Return the solvers' problem for these rows, or raise an error that says which options conflict."""
    if (data := _if_feasible(grouped, options, block_size)) is None:
        raise InputError(_conflict_in(options, lambda fewer: _if_feasible(grouped, fewer, block_size) is not None))
    return data


def _if_feasible(grouped: Grouped, options: Options, block_size: int) -> Standardized | None:
    whole = grouped
    for constraint in options.constraints:
        whole = whole.including(*constraint.needed_points(grouped.X.shape[1]))
    scaling = scaling_for(grouped.rows, grouped.spread, whole.X[len(grouped.X) :], options)
    try:
        return in_units(whole, scaling, options, block_size)
    except InfeasibleError:
        return None


def in_units(grouped: Grouped, scaling: Scaling, options: Options, block_size: int) -> Standardized:
    """Change the rows to given units, and put their points in k-d order."""
    rows, X, point, _ = grouped
    x, n = scaling.points(X), len(scaling.varying)
    order = kd_order(x[:, :n], block_size)
    point = np.argsort(order)[point]
    datafit, mass = datafit_of(rows, point, scaling, options)
    first_row = np.full(len(X), np.iinfo(np.int64).max)
    np.minimum.at(first_row, point, rows.first_row)
    problem = Problem(
        x=x[order],
        n=n,
        weight=mass,
        datafit=datafit,
        slope_set=_slope_set(scaling, options),
        gamma=scaled_gamma(options.gamma, scaling, options),
        block_size=block_size,
        constraints=options.constraints,
        units=scaling.units,
        limits=ValueLimits.of(options.constraints, X[order], scaling),
    )
    _check_range(problem)
    return Standardized(problem, scaling, X[order], first_row)


def datafit_of(rows: Points, point: Ints, scaling: Scaling, options: Options) -> tuple[Datafit, Floats]:
    """Return the objective's first term for rows at these points, and each point's weight."""
    target, weight = (rows.y - scaling.y_centre) / scaling.y_scale, rows.weight / scaling.weight_scale
    mass = np.bincount(point, weight).astype(float, copy=False)
    mean = np.bincount(point, weight / mass[point] * target).astype(float, copy=False)
    constant = float(0.5 * rows.squares.sum() / scaling.units.objective)
    if not options.keeps_rows_apart:
        return PointSquares(mean, mass, constant), mass
    loss = options.loss_function.mirrored() if options.shape == "concave" else options.loss_function
    return RowLoss(loss, LossRows(point, target, weight, scaling.terms(rows.X)), mean, constant), mass


def _check_range(problem: Problem) -> None:
    """Refuse an objective that overflows. Every fit that is kept is better than the flattest, so only that is tried."""
    with np.errstate(all="ignore"):
        objective = replace(problem, gamma=problem.gamma or 1.0).objective(problem.flattest_fit())
    if not max(objective, objective * problem.units.objective) < FLOAT_RANGE * 1e20:
        cause = "slope_bounds force slopes that are" if problem.slope_set.least().any() else "the weights or y are"
        raise InputError(f"The objective overflows floating point, as {cause} too large. Change their units.")


def scaled_gamma(gamma: float, scaling: Scaling, options: Options) -> float:
    # Standardised, the penalty of a quantile fit is divided by the spread of y, which leaves γ without a unit.
    in_y = 1.0 if standardizes(options) else abs(scaling.y_scale) ** (2 - scaling.degree)
    scaled = gamma / scaling.x_unit / scaling.x_unit * in_y
    if gamma > 0 and not FLOAT_RANGE**-0.25 < scaled < FLOAT_RANGE**0.25:
        columns = "" if options.standardize else f" on columns of spread {scaling.x_unit:.1e} with standardize=False"
        raise InputError(f"gamma={gamma:g}{columns} is too extreme to compute with. For no penalty, use gamma=0.")
    return scaled


def _slope_set(scaling: Scaling, options: Options) -> SlopeSet:
    unit = scaling.y_scale / scaling.scale  # This is the unit of each slope.
    with np.errstate(over="ignore"):
        low, high = np.sort(np.array(options.slope_limits())[:, scaling.varying] / unit + 0.0, axis=0)
        shape = (unit / options.lipschitz) ** 2 if options.lipschitz else 0.0
    if np.any(shape > FLOAT_RANGE):
        raise InputError(
            f"lipschitz={options.lipschitz:g} is too small to compute with, beside the spreads of X and y."
        )
    if np.any(np.abs(np.clip(0.0, low, high)) > FLOAT_RANGE**0.5):
        raise InputError("slope_bounds force slopes so large that the objective overflows floating point.")
    return slope_set_of(low, high, shape)


def _conflict_in(options: Options, is_feasible: Callable[[Options], bool]) -> str:
    """Say which options conflict. Each is left out in turn, and stays out if the rest is still infeasible."""

    def try_without(name: str, setting: Any) -> None:
        nonlocal options
        if setting != getattr(options, name) and not is_feasible(fewer := replace(options, **{name: setting})):
            options = fewer

    on_slopes = {"lipschitz": None, "slope_bounds": None, "monotonic_cst": [0] * len(options.monotonic_cst)}
    for name, free in on_slopes.items():
        try_without(name, free)
    for whole in options.constraints:
        for part in reversed(range(whole.n_parts)):
            if setting := getattr(options, whole.name):
                try_without(whole.name, whole.of(setting).without(part))
    culprits = [
        *([str(options.loss_function)] if options.loss_function.kept_side else []),
        *map(str, options.constraints),
        *(name for name, free in on_slopes.items() if getattr(options, name) != free),
    ]
    return f"No {options.shape} function can meet all of this: {'; '.join(culprits)}. Change or leave out one of them."
