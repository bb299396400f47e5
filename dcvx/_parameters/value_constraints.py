"""The parameters `value_bounds` and `through`, checked and in the form that `Options` keeps."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dcvx._common.errors import listing
from dcvx._parameters.checks import is_number, require
from dcvx._problem.columns import Columns


def checked_value_bounds(given: Any) -> list[float | None] | None:
    if given is None:
        return None
    require(_is_pair(given), "value_bounds", given, "(low, high)")
    for side, free in zip(given, (-math.inf, math.inf), strict=True):
        if not (side is None or is_number(side) or (isinstance(side, Real) and side == free)):
            raise ValueError(f"value_bounds takes numbers, or None for no bound, not {side!r}.")
    low, high = (float(side) if is_number(side) else None for side in given)
    if low is not None and high is not None and low > high:
        raise ValueError(f"value_bounds has a low of {low:g}, which is above its high of {high:g}.")
    return None if low is None and high is None else [low, high]


def checked_through(given: Any, columns: Columns) -> list[Any] | None:
    if given is None:
        return None
    require(_is_pair(given), "through", given, "(X, y), with a row of X for each value in y")
    (points, values), labels = given, columns.convex_labels
    wanted = f"a number for each feature of the convex function ({listing(labels)})"
    if columns.linear:
        wanted += ", and none for the linear_features, as the points are those of the function without its linear term"
    if isinstance(points, pd.DataFrame) and columns.names:
        if sorted(map(str, points.columns)) != sorted(labels):
            raise ValueError(f"A point of through needs {wanted}. Its columns are {listing([*map(str, points)])}.")
        points = points.rename(columns=str)[labels]
    try:
        X, y = np.array(points, float), np.array(values, float).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"through takes numbers, and a point needs {wanted}.") from None
    if not (np.isfinite(X).all() and np.isfinite(y).all()):
        raise ValueError("through has a value that is missing or infinite.")
    if X.ndim < 2 and X.size == len(y) * len(labels) and (1 in (len(y), len(labels)) or not X.size):
        X = X.reshape(len(y), len(labels))
    if X.shape != (len(y), len(labels)):
        raise ValueError(f"through has {len(y)} value(s), and its X has the shape {X.shape}. A point needs {wanted}.")
    return [(X + 0.0).tolist(), y.tolist()] if len(y) else None


def _is_pair(given: Any) -> bool:
    return (isinstance(given, tuple | list) or np.ndim(given) > 0) and len(given) == 2
