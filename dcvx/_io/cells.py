"""Turning the cells of a table into checked numbers, or into an error that names the first bad one.

A row of numbers has the convex features and then the linear terms. A column of categories becomes an indicator for
each level but its first.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcvx._common.errors import CellError, InputError, MissingValueError, TextCellError, unknown
from dcvx._dataflow.dask_internals import workers_in_this_process
from dcvx._kernels.jit import Floats
from dcvx._problem.options import Columns

RowLabel = Callable[[int], str]  # It names a row in a message.

_MOST_LEVELS = 500
_WHOLE = re.compile(r"(-?\d+)[.,]00?")  # Three zeros may be thousands.
_FRACTION = re.compile(r"-?\d+e-\d+")  # A workbook's cells are passed on in this form.
_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[ T]00:00:00")


class _CellTypeError(InputError, TypeError):
    """Bad input is a ValueError in dcvx, and this kind is a TypeError in scikit-learn."""


def numbers(column: Any, label: str, row_label: RowLabel = "row {}".format) -> Floats:
    """Convert a column to finite floats, or raise an error that names the first row which has none."""
    series = pd.Series(column, copy=False)
    if series.dtype.kind in "mM":
        raise InputError(f"Dates and times not supported: {label} must hold real numbers.")
    parsed = series if series.dtype.kind in "biufc" else pd.to_numeric(series.astype(object), errors="coerce")
    if parsed.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {label} must hold real numbers.")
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


def bad_cell(label: str, cell: Any, where: str, more: str = "") -> CellError:
    """Make the error for a cell that is missing, infinite or text."""
    if pd.isna(cell) is True:
        return MissingValueError(f"{label} has a missing value (NaN) in {where}.{more}", label)
    if isinstance(cell, float):
        return CellError(f"{label} has an infinite value in {where}.{more}", label)
    return TextCellError(f"{label} has text that is not a number, {str(cell)[:40]!r}, in {where}.{more}", label)


def missing_input(path: str) -> InputError:
    """Make the error for an input that the driver saw, and that a task does not find as it was."""
    reader = f"The worker {' or '.join(found)}" if (found := workers_in_this_process()) else "This process"
    return InputError(f"{reader} cannot see {path}, or sees another version. Every worker must see the same input.")


def check_weights(weights: Floats, label: str, row_label: RowLabel) -> None:
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise InputError(f"The weight in {row_label(row)} of {label} is negative: {weights[row]:g}.")


def encoded(cells: Sequence[Any], columns: Columns, labels: Sequence[str], where: RowLabel) -> Floats:
    """Make rows of numbers from the `cells` of the columns in the user's order. `labels` name them in messages."""
    rows, width = np.empty((len(cells[0]), columns.width)), 0
    for at in (*columns.convex, *columns.linear):
        if at in columns.levels:
            codes = _codes(cells[at], columns.levels[at], labels[at], where)
            block = codes[:, None] == np.arange(1, len(columns.levels[at]))
        else:
            block = numbers(cells[at], labels[at], where)[:, None]
        rows[:, width : width + block.shape[1]] = block
        width += block.shape[1]
    return rows


def is_categorical(column: Any, label: str) -> bool:
    """Tell from a column, or from its first rows, whether it holds categories."""
    if isinstance(dtype := getattr(column, "dtype", None), pd.ArrowDtype):  # pandas infers no kind for these.
        if str(dtype).startswith("dictionary"):
            return True
        column = column.dropna().to_numpy(object)
    kind = pd.api.types.infer_dtype(column)
    if kind == "string" and len(column) and pd.to_numeric(pd.Series(column).dropna(), errors="coerce").notna().all():
        raise InputError(f'{label} holds numbers as text. Convert it to numbers, or to pandas\' type "category".')
    return kind in ("string", "categorical")


def level_counts(batches: Iterable[Any], label: str) -> Counter[str]:
    """Count the cells of each category in a column that comes in batches."""
    counts = Counter[str]()
    for codes, found in (_factorized(batch, label) for batch in batches):
        for level, count in zip(found, np.bincount(codes[codes >= 0]).tolist(), strict=True):
            counts[level] += count
        if len(counts) > _MOST_LEVELS:
            raise InputError(f"{label} is taken for categories, and has more than the {_MOST_LEVELS} that are allowed.")
    return counts


def _factorized(column: Any, label: str) -> tuple[np.ndarray, list[str]]:
    try:
        codes, values = pd.factorize(pd.Series(column, copy=False))
    except TypeError:
        raise InputError(f"{label} holds lists or records, which are neither numbers nor categories.") from None
    return codes, [spelling(value) for value in values]


def spelling(value: Any) -> str:
    """Give a category one name, whichever program or format it has been through."""
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
    if match := _WHOLE.fullmatch(text) or _MIDNIGHT.fullmatch(text):
        return match[1]
    if _FRACTION.fullmatch(text):
        return str(float(text))
    return text.capitalize() if text.lower() in ("true", "false") else text


def _codes(column: Any, levels: list[str], label: str, where: RowLabel) -> np.ndarray:
    codes, found = _factorized(column, label)
    if (codes < 0).any():
        raise bad_cell(label, np.nan, where(int(np.argmax(codes < 0))))
    known = pd.Index(levels).get_indexer(pd.Index(found))
    if (known < 0).any():
        stranger = int(np.argmax(known < 0))
        place = where(int(np.argmax(codes == stranger)))
        raise InputError(
            f"{label} has a category in {place} that the fit never saw. {unknown('category', found[stranger], levels)}"
        )
    return np.asarray(known[codes])
