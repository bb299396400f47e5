"""Users' arrays and frames, checked and turned into float64.

Rows are paired by position, as in scikit-learn. Where their labels say otherwise, the user is told.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse
import xarray as xr

from dcvx._common.errors import InputError, listing, unknown
from dcvx._io.cells import RowLabel, check_weights, encoded, numbers
from dcvx._kernels.jit import Floats
from dcvx._problem.options import Columns
from dcvx._problem.points import Sample


def checked_sample(X: Any, y: Any, weight: Any, columns: Columns, row_label: RowLabel = "row {}".format) -> Sample:
    features = checked_features(X, columns, row_label)
    target = _checked_vector(y, "y", len(features), row_label)
    if weight is None:
        return Sample(features, target, np.ones(len(target)))
    weights = _checked_vector(weight, "sample_weight", len(features), row_label)
    check_weights(weights, "sample_weight", row_label)
    return Sample(features, target, weights)


def checked_features(X: Any, columns: Columns, row_label: RowLabel = "row {}".format, fitted_by: str = "") -> Floats:
    table = in_memory(X, "X")
    check_table_shape(table.shape, columns.count, fitted_by)
    labels = [f"Column {label!r} of X" for label in columns.names or range(columns.count)]
    return encoded([column_at(table, at) for at in range(columns.count)], columns, labels, row_label)


def column_at(table: Any, at: int) -> Any:
    return getattr(table, "iloc", table)[:, at]


def rows_between(table: Any, start: int, stop: int) -> Any:
    return getattr(table, "iloc", table)[start:stop]


def check_vector_shape(shape: Sequence[Any], label: str) -> None:
    if not (len(shape) == 1 or (len(shape) == 2 and shape[1] == 1)):
        several = " Several targets are not offered, so fit a model to each." if label == "y" and len(shape) > 1 else ""
        raise InputError(f"{label} must have one number for each row, but its shape is {tuple(shape)}.{several}")


def check_lengths(rows: int, length: int, label: str) -> None:
    if length != rows:
        raise InputError(f"X has {rows} rows, but {label} has {length}.")


def check_table_shape(shape: Sequence[Any], width: int | None = None, fitted_by: str = "") -> None:
    if len(shape) != 2:
        raise InputError(
            f"X must be a table of rows and features, but it has {len(shape)} dimension(s). "
            "Reshape your data: X.reshape(-1, 1) makes one feature, and X.reshape(1, -1) one row."
        )
    if shape[1] == 0:
        raise InputError(f"X has 0 feature(s) (shape={tuple(shape)}) while a minimum of 1 is required.")
    if width is not None and shape[1] != width:
        raise InputError(f"X has {shape[1]} features, but {fitted_by} is expecting {width} features as input.")


def column_names(X: Any) -> list[str] | None:
    """List the names of a table's columns, if they are all text."""
    if isinstance(X, xr.Dataset):
        labels = list(X.data_vars)
    elif isinstance(X, xr.DataArray):
        labels = X[X.dims[1]].to_numpy().tolist() if X.ndim == 2 else []
    else:
        labels = list(_field_names(X) or getattr(X, "columns", []))
    if not labels or not all(isinstance(label, str) for label in labels):
        return None
    names = [str(label) for label in labels]
    if repeated := sorted(name for name, count in Counter(names).items() if count > 1):
        raise InputError(f"X has more than one column named {listing(repeated)}.")
    return names


def matched_columns(X: Any, wanted: list[str] | None) -> Any:
    """Take the fit's columns from X, in the fit's order, if both have names."""
    names = column_names(X)
    if wanted is None or names is None or names == wanted:
        return X
    for name in wanted:
        if name not in names:
            raise InputError(f"X lacks a column that the model was fitted on. {unknown('column', name, names)}")
    if isinstance(X, xr.DataArray):
        return X.loc[:, wanted]
    return X.select(wanted) if hasattr(X, "column_names") else X[wanted]


def as_table(X: Any) -> Any:
    """Unwrap an xarray object, with a column for each variable of a Dataset, or make a frame of a named table."""
    if (names := _field_names(X)) and isinstance(X, np.ndarray):
        return pd.DataFrame({name: X[name].astype(str) if X[name].dtype.kind == "S" else X[name] for name in names})
    if names:
        return pa.table(X).to_pandas(ignore_metadata=True)
    if isinstance(X, xr.Dataset):
        X = X.to_dataarray().transpose(..., "variable")
    return X.data if isinstance(X, xr.DataArray) else X


def _field_names(X: Any) -> list[str]:
    """List the columns of a structured array, or of a table of Arrow or polars. One array would lose their types."""
    if isinstance(X, np.ndarray):
        return list(X.dtype.names or ()) if X.ndim == 1 else []
    if isinstance(X, pd.DataFrame | pd.Series) or not hasattr(type(X), "__arrow_c_stream__"):
        return []
    return list(getattr(X, "column_names", None) or getattr(X, "columns", ()))


def _checked_vector(vector: Any, label: str, rows: int, row_label: RowLabel) -> Floats:
    column = in_memory(vector, label)
    check_vector_shape(column.shape, label)
    check_lengths(rows, len(column), label)
    if column.ndim == 2:
        column = column_at(column, 0)
    name = getattr(vector, "name", None) if isinstance(vector, pd.Series | xr.DataArray) else None
    return numbers(column, label if name is None else f"{label} (column {name!r})", row_label)


def in_memory(data: Any, label: str) -> Any:
    data = as_table(data)
    if scipy.sparse.issparse(data):
        raise InputError(f"{label} is sparse, which is not supported. Convert it with .toarray().")
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if np.ma.is_masked(data):
        return np.where(np.ma.getmaskarray(data), np.nan, data)
    try:
        array = np.asarray(data)
        # In a list of rows, one column of text would make text of all.
        return np.asarray(data, object) if array.dtype.kind == "U" else array
    except ValueError as error:
        raise InputError(f"The rows of {label} have unequal lengths.") from error


def reordered_index(X: Any, other: Any, label: str, is_whole: bool) -> Warning | None:
    """Make a warning if `other` has X's labels in another order. In a piece, only shared labels are compared."""
    ours, theirs = _index_of(X), _index_of(other)
    if ours is None or theirs is None or ours.nlevels != theirs.nlevels or ours.equals(theirs):
        return None
    is_ours_shared, is_theirs_shared = ours.isin(theirs), theirs.isin(ours)
    if is_whole and not (is_ours_shared.all() and is_theirs_shared.all()):
        return None
    ours, theirs = ours[is_ours_shared], theirs[is_theirs_shared]
    if len(ours) != len(theirs) or ours.astype(object).equals(theirs.astype(object)):
        return None
    return UserWarning(
        f"The index of {label} has the labels of X's index in another order, and rows are paired by position. To "
        f"pair them by label, pass {label}.loc[X.index]. If position is what you mean, pass {label}.values."
    )


def _index_of(data: Any) -> pd.Index | None:
    if isinstance(data, xr.Dataset):
        data = next(iter(data.data_vars.values()), None)
    if isinstance(data, xr.DataArray):
        return data.indexes.get(data.dims[0]) if data.ndim else None
    return data.index if isinstance(data, pd.DataFrame | pd.Series) else None
