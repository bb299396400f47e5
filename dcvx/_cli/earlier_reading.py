"""Resuming a fit that an earlier release began, with the rows and columns that it read.

The release of store format 2 left out any column that counts 1, 2, 3 or starts empty, and any row that looked like a
total even if it had no label. Its search is not repeated here. The store shows what it lacks, and that is left out
again. The store's digests then confirm that the data are the very same.
"""

from collections import Counter

import numpy as np
import pandas as pd

from dcvx._cli.columns import Roles, counting_columns, unfilled_columns
from dcvx._cli.console import say_warning
from dcvx._common.errors import listing
from dcvx._files.input_files import Files
from dcvx._kernels.jit import Floats, Ints
from dcvx._store.arrays import read_array
from dcvx._store.root import Root

_MOST_ROWS = 5_000_000  # The rows are compared in memory. A larger table needs its flags from the user.
_SLACK = 0.01  # That release let a total differ from the sum by its rounding, which is seldom more than this share.


def adopt_earlier_reading(store: str, files: Files, roles: Roles) -> Roles | None:
    """Drop the rows that an earlier release left out of this store's fit, and return its columns' roles.

    Return None if that release did not make the store, or its way of reading does not explain the difference.
    """
    root = Root.find(store)
    if root is None or "n_dropped" not in root.attributes["identity"]:  # Later formats keep it beside the identity.
        return None
    identity, phrases = root.attributes["identity"], []
    lacking = [name for name in roles.convex if name not in (identity["feature_names"] or ())]
    unfilled = [name for name in unfilled_columns(files.first) if name in lacking]
    for kind, names in {"counting": counting_columns(files.first, lacking), "partly empty": unfilled}.items():
        if names and roles.is_chosen:
            convex = [name for name in roles.convex if name not in names]
            roles = roles._replace(convex=convex, left_out=roles.left_out + Counter({f"{kind} columns": len(names)}))
            phrases.append(f"the {kind} column(s) {listing(names)}")
    if roles.features != identity["feature_names"]:
        return None
    if len(files.paths) == 1 and identity["n_rows"] <= _MOST_ROWS and (positions := _lacking_rows(root, files, roles)):
        files.drop_rows_at(positions)
        phrases.append(f"{len(positions):,} row(s) that it took for totals")
    if not phrases:
        return None
    say_warning(
        f"An earlier release began this store, and left out {' and '.join(phrases)}. So does this run, "
        "in order to resume it. --overwrite starts again with all of the data."
    )
    return roles


def _lacking_rows(root: Root, files: Files, roles: Roles) -> list[int]:
    """Find the positions of the rows that the store lacks, unless one of them cannot have been taken for a total."""
    records = list(files.records(roles.columns(files), [*roles.weight, roles.target], as_fitted=True))
    is_used, y = np.concatenate([one.is_kept for one in records]), np.concatenate([one.y for one in records])
    x = np.concatenate([one.X[:, : len(roles.convex)] for one in records])
    values = np.column_stack([x, y[is_used]])
    if (n_lacking := len(values) - root.attributes["identity"]["n_rows"]) <= 0:
        return []
    suspects = np.array([0, len(values) - 1])  # A store without its points can only be checked at the ends.
    if root.attributes.get("observations") and not root.attributes["identity"].get("max_points"):
        points = read_array(root.url, "observations/x")
        is_stored = pd.MultiIndex.from_arrays(x.T).isin(pd.MultiIndex.from_arrays(points.T))
        suspects = np.flatnonzero(~is_stored)
    lacking = [row for row in suspects if _is_like_total(values, row, suspects)]
    return (np.flatnonzero(is_used)[lacking] + 1).tolist() if len(lacking) == n_lacking else []


def _is_like_total(values: Floats, row: int, suspects: Ints) -> bool:
    """Tell whether a row is near the sum or mean of all the others, or of some run that ends beside it.

    This keeps a row that the user has added to the file since from being left out.
    """
    is_other = np.arange(len(values)) != row
    for is_counted in (is_other, is_other & ~np.isin(np.arange(len(values)), suspects)):
        above, below = values[:row][is_counted[:row]], values[row:][is_counted[row:]]
        others = values[is_counted]
        runs = np.vstack([above[::-1].cumsum(axis=0), below.cumsum(axis=0), others.sum(axis=0), others.mean(axis=0)])
        if (2 * np.isclose(runs, values[row], rtol=_SLACK, atol=0).sum(axis=1) > values.shape[1]).any():
            return True
    return False
