"""A table's columns as rows of numbers: the convex features, then the linear terms, with categories as indicators."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcvx._common.errors import unknown
from dcvx._io.numeric import RowLabel, bad_cell, numbers
from dcvx._kernels.jit import Floats
from dcvx._problem.columns import Columns

MOST_LEVELS = 500
_WHOLE = re.compile(r"(-?\d+)[.,]00?")  # three zeros may be thousands
_FRACTION = re.compile(r"-?\d+e-\d+")  # as a workbook's cells are passed on
_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[ T]00:00:00")


def encoded(cells: Sequence[Any], columns: Columns, labels: Sequence[str], where: RowLabel) -> Floats:
    """`cells` are the columns in the user's order, and `labels` name them in messages."""
    rows, width = np.empty((len(cells[0]), columns.width)), 0
    for at in (*columns.convex, *columns.linear):
        if at in columns.levels:
            block = _codes(cells[at], columns.levels[at], labels[at], where)[:, None] == range(
                1, len(columns.levels[at])
            )
        else:
            block = numbers(cells[at], labels[at], where)[:, None]
        rows[:, width : width + block.shape[1]] = block
        width += block.shape[1]
    return rows


def is_categorical(column: Any, label: str) -> bool:
    """Of a column, or of its first rows."""
    if isinstance(dtype := getattr(column, "dtype", None), pd.ArrowDtype):  # pandas infers no kind for these
        if str(dtype).startswith("dictionary"):
            return True
        column = column.dropna().to_numpy(object)
    kind = pd.api.types.infer_dtype(column)
    if kind == "string" and len(column) and pd.to_numeric(pd.Series(column).dropna(), errors="coerce").notna().all():
        raise ValueError(f'{label} holds numbers as text. Convert it to numbers, or to pandas\' type "category".')
    return kind in ("string", "categorical")


def levels_of(batches: Iterable[Any], label: str) -> list[str]:
    levels: set[str] = set()
    for batch in batches:
        levels.update(_factorized(batch, label)[1])
        if len(levels) > MOST_LEVELS:
            raise ValueError(f"{label} is taken for categories, and has more than the {MOST_LEVELS} that are allowed.")
    return sorted(levels)


def _factorized(column: Any, label: str) -> tuple[np.ndarray, list[str]]:
    try:
        codes, values = pd.factorize(pd.Series(column, copy=False))
    except TypeError:
        raise ValueError(f"{label} holds lists or records, which are neither numbers nor categories.") from None
    return codes, [spelling(value) for value in values]


def spelling(value: Any) -> str:
    """One name for a category, whichever program or format it has been through."""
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
        raise ValueError(
            f"{label} has a category in {place} that the fit never saw. {unknown('category', found[stranger], levels)}"
        )
    return np.asarray(known[codes])
