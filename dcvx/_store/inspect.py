"""Looking into a store without loading its fit."""

import numpy as np
import scipy.sparse

from dcvx._common.errors import StoreError
from dcvx._model.model import user_multipliers
from dcvx._store.arrays import read_array
from dcvx._store.files import Location
from dcvx._store.observations import FOLDER, read_scaling
from dcvx._store.root import Root
from dcvx._store.schema.identity import kind_in
from dcvx._store.schema.report import REPORT
from dcvx._store.store import Store


def read_multipliers(path: Location, i: int, j: int) -> scipy.sparse.sparray:
    """The multipliers of one block pair of a stored fit, read without the other pairs.

    Returns an N×N sparse array like `multipliers_`, in the same units and row order, with only the entries for
    the points of block `i` against the planes of block `j`. There are `ceil(report_.n_points /
    report_.block_size)` blocks, and the arrays of all pairs add up to `multipliers_`.
    """
    root = Root.open(path)
    if kind_in(root.attributes["identity"]) != "certified":
        raise StoreError(f"The model in {root.url} is not a certified fit, so it has no multipliers.")
    store, result = Store(root), root.finished_result()
    report = REPORT.decode(result["report"])
    n_blocks = -(-report.n_points // report.block_size)
    if not all(isinstance(block, int | np.integer) and 0 <= block < n_blocks for block in (i, j)):
        raise ValueError(f"There is no block pair ({i}, {j}): the blocks are numbered 0 to {n_blocks - 1}.")
    theta, first_row = store.open_theta(result["theta"]), read_array(store.url, f"{FOLDER}/first_row")
    return user_multipliers(theta, first_row, report, read_scaling(store.facts).units.theta, (i, j))
