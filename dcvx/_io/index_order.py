"""Rows are paired by position, as in scikit-learn. Where their labels say otherwise, the user is told."""

from typing import Any

import pandas as pd
import xarray as xr

from dcvx._common.errors import warn


def warn_of_reordering(X: Any, y: Any, weight: Any) -> None:
    for other, label in ((y, "y"), (weight, "sample_weight")):
        if doubt := reordered_index(X, other, label, is_whole=True):
            warn(str(doubt), type(doubt))


def reordered_index(X: Any, other: Any, label: str, is_whole: bool) -> Warning | None:
    """A warning if `other` has X's labels in another order. Of a piece, the labels that both have are enough."""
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
