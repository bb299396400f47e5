"""One column as numbers, or an error that names its first bad cell."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dcvx._common.errors import MissingValueError, TextCellError
from dcvx._kernels.jit import Floats

RowLabel = Callable[[int], str]


class _CellTypeError(ValueError, TypeError):
    """Bad input is a ValueError in dcvx, and this kind is a TypeError in scikit-learn."""


def numbers(column: Any, label: str, row_label: RowLabel = "row {}".format) -> Floats:
    """A column as finite floats, or an error that names the first row which is not one."""
    series = pd.Series(column, copy=False)
    if series.dtype.kind in "cmM":
        kind = "Complex data" if series.dtype.kind == "c" else "Dates and times"
        raise ValueError(f"{kind} not supported: {label} must hold real numbers.")
    parsed = series if series.dtype.kind in "biuf" else pd.to_numeric(series.astype(object), errors="coerce")
    if parsed.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {label} must hold real numbers.")
    values: Floats = parsed.to_numpy(dtype=np.float64, na_value=np.nan)
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        row = int(bad[0])
        cell = values[row] if np.isinf(values[row]) else series.iloc[row]
        others = f" {len(bad) - 1} more of its rows are not finite numbers either." if len(bad) > 1 else ""
        if not pd.api.types.is_scalar(cell):
            raise _CellTypeError(
                f"{label} has a {type(cell).__name__} in {row_label(row)}. Each argument must be a string or a number."
            )
        raise bad_cell(label, cell, row_label(row), others)
    return values


def bad_cell(label: str, cell: Any, where: str, more: str = "") -> ValueError:
    if pd.isna(cell) is True:
        return MissingValueError(f"{label} has a missing value (NaN) in {where}.{more}")
    if isinstance(cell, float):
        return ValueError(f"{label} has an infinite value in {where}.{more}")
    error = TextCellError(f"{label} has text that is not a number, {str(cell)[:40]!r}, in {where}.{more}")
    error.label = label
    return error


def check_weights(weights: Floats, label: str, row_label: RowLabel) -> None:
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise ValueError(f"The weight in {row_label(row)} of {label} is negative: {weights[row]:g}.")
