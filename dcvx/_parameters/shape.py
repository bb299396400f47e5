"""The parameters that limit the function: `shape`, `monotonic_cst`, `slope_bounds`, `value_bounds` and `through`."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from dcvx._common.errors import InputError, listing
from dcvx._kernels.jit import Floats
from dcvx._parameters.checks import check_choice, is_number, require
from dcvx._problem.options import Columns, position_of, slope_limits


class Shape(NamedTuple):
    """The limits on the slopes, in a plain form that JSON can hold."""

    shape: str
    monotonic_cst: list[int]  # There is one for each convex feature.
    slope_bounds: list[list[float | None]] | None  # These are the lows and the highs. None is no bound.

    @classmethod
    def checked(cls, given: Mapping[str, Any], columns: Columns) -> Self:
        """Check an estimator's parameters, of which only `shape` is required."""
        check_choice("shape", given["shape"], ("convex", "concave"))
        directions = _directions(given.get("monotonic_cst"), columns)
        shape = cls(given["shape"], directions, _slope_bounds(given.get("slope_bounds"), columns))
        for label, least, most in zip(columns.convex_labels, *shape.slope_limits(), strict=True):
            if least > most:
                raise InputError(
                    f"slope_bounds and monotonic_cst leave {label!r} no slope: at least {least:g} and at most {most:g}."
                )
        return shape

    def slope_limits(self) -> tuple[Floats, Floats]:
        return slope_limits(self.monotonic_cst, self.slope_bounds)

    def parameters(self, columns: Columns) -> dict[str, Any]:
        """Give the parameters as a user would write them, with `linear_features`."""
        return {
            "shape": self.shape,
            "monotonic_cst": self.monotonic_cst if any(self.monotonic_cst) else None,
            "slope_bounds": self.slope_bounds and tuple(self.slope_bounds),
            "linear_features": [columns.names[at] if columns.names else at for at in columns.linear] or None,
        }


def _by_convex_feature(given: Any, columns: Columns, option: str, is_free: Callable[[Any], bool]) -> list[Any]:
    """Give a value for each convex feature, or None where it has none.

    The user gave one value for all, a dict by name, or a list for all columns or for the convex ones.
    """
    if isinstance(given, pd.Series) and not pd.api.types.is_integer_dtype(given.index):
        given = given.to_dict()
    if isinstance(given, Mapping):
        by_position = {position_of(name, columns.names, option): value for name, value in given.items()}
        values = [by_position.get(at) for at in range(columns.count)]
    elif np.ndim(np.asarray(given, object)) == 0:
        return [given] * len(columns.convex)
    elif len(values := list(given)) == len(columns.convex):
        return values
    if len(values) != columns.count:
        raise InputError(f"{option} has {len(values)} entries, but X has {columns.count} features.")
    for at in columns.linear:
        if values[at] is not None and not is_free(values[at]):
            raise InputError(f"{option} cannot constrain {columns.labels[at]!r}, which is among the linear_features.")
    return [values[at] for at in columns.convex]


def _directions(given: Any, columns: Columns) -> list[int]:
    directions = _by_convex_feature(given, columns, "monotonic_cst", lambda direction: direction == 0)
    for direction in directions:
        if not (direction is None or (is_number(direction) and direction in (-1, 0, 1))):
            raise InputError(f"monotonic_cst takes -1, 0 or 1 for a feature, not {direction!r}.")
    return [int(direction or 0) for direction in directions]


def _slope_bounds(given: Any, columns: Columns) -> list[list[float | None]] | None:
    if given is None:
        return None
    require(isinstance(given, tuple | list | np.ndarray) and len(given) == 2, "slope_bounds", given, "(low, high)")
    sides: list[list[float | None]] = []
    for side, free in zip(given, (-math.inf, math.inf), strict=True):
        bounds = _by_convex_feature(side, columns, "slope_bounds", lambda bound: bound in (-math.inf, math.inf))
        sides.append([_bound(bound, free, "slope_bounds") for bound in bounds])
    return sides if any(bound is not None for side in sides for bound in side) else None


def _bound(given: Any, free: float, option: str) -> float | None:
    """Give a finite bound, or None. The infinity on the bound's own side, `free`, also means that there is none."""
    if given is None or (isinstance(given, Real) and given == free):
        return None
    if not is_number(given):
        raise InputError(f"{option} takes numbers, or None for no bound, not {given!r}.")
    return float(given)


def checked_value_bounds(given: Any) -> list[float | None] | None:
    if given is None:
        return None
    is_by_row = any(np.ndim(side) for side in given) if _is_pair(given) else np.size(given) > 2
    if is_by_row:
        raise InputError(
            "value_bounds is one (low, high) for all rows. For a function that lies on or above a value at each row, "
            'fit those values with loss="quantile" and tau=1, or with tau=0 for one that lies on or below them.'
        )
    require(_is_pair(given), "value_bounds", given, "(low, high)")
    low, high = given
    low, high = _bound(low, -math.inf, "value_bounds"), _bound(high, math.inf, "value_bounds")
    if low is not None and high is not None and low > high:
        raise InputError(f"value_bounds has a low of {low:g}, which is above its high of {high:g}.")
    return None if low is None and high is None else [low, high]


def checked_through(given: Any, columns: Columns) -> list[Any] | None:
    """Give the points and their values as lists, with the columns in the order of the convex features."""
    if given is None:
        return None
    require(_is_pair(given), "through", given, "(X, y), with a row of X for each value in y")
    (points, values), labels = given, columns.convex_labels
    wanted = f"a number for each feature of the convex function ({listing(labels)})"
    if columns.linear:
        wanted += ", and none for the linear_features, as the points are those of the function without its linear term"
    if isinstance(points, pd.DataFrame) and columns.names:
        if sorted(map(str, points.columns)) != sorted(labels):
            raise InputError(f"A point of through needs {wanted}. Its columns are {listing([*map(str, points)])}.")
        points = points.rename(columns=str)[labels]
    try:
        X, y = np.array(points, float), np.array(values, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"through takes numbers, and a point needs {wanted}.") from None
    if not (np.isfinite(X).all() and np.isfinite(y).all()):
        raise InputError("through has a value that is missing or infinite.")
    if X.ndim < 2 and X.size == len(y) * len(labels) and (1 in (len(y), len(labels)) or not X.size):
        X = X.reshape(len(y), len(labels))  # A flat list is one point, or the points of one feature.
    if X.shape != (len(y), len(labels)):
        raise InputError(f"through has {len(y)} value(s), and its X has the shape {X.shape}. A point needs {wanted}.")
    return [(X + 0.0).tolist(), y.tolist()] if len(y) else None


def _is_pair(given: Any) -> bool:
    return (isinstance(given, tuple | list) or np.ndim(given) > 0) and len(given) == 2
