"""Saving, loading and looking into the store of a model of any kind."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from dcvx._common.errors import DamagedStoreError, InputError, StoreError
from dcvx._model.model import Model, multipliers_size, user_multipliers
from dcvx._store.arrays import PACKED, pack, read_array, unpack
from dcvx._store.files import Location, remove_all_but
from dcvx._store.root import Replaceable, Root
from dcvx._store.schema import Contents, kinds
from dcvx._store.schema.certified import REPORT
from dcvx._store.schema.identity import decode_identity
from dcvx._store.schema.observations import FOLDER, read_scaling
from dcvx._store.store import Store


class PackedStore:
    """The store of a model that is not a certified fit. Its result, and each part to resume from, is a packed array.

    It reads through any root, and writes only through one from `Root.claim`.
    """

    def __init__(self, root: Root) -> None:
        self._root = root

    def parts(self) -> dict[str, Contents]:
        """Return what an unfinished fit has committed, by name."""
        return {name: self._read(entry) for name, entry in self._parts.items()}

    def commit_part(self, name: str, part: Contents) -> None:
        """Add a part, or replace the one of that name."""
        self._commit(parts=self._parts | {name: self._write(part)})

    def result(self) -> Contents:
        return self._read(self._root.finished_result())

    def commit_result(self, result: Contents, keep_parts: bool = False) -> None:
        """Write the model. A fit that was cut short keeps its parts, so that it can carry on."""
        self._commit(result=self._write(result), parts=self._parts if keep_parts else {})

    def read_whole(self) -> None:
        """Read all that is committed, so that any damage raises an error."""
        self.parts()
        if self._root.attributes.get("result"):
            self.result()

    @property
    def _parts(self) -> dict[str, Any]:
        return dict(self._root.attributes.get("parts", {}))

    def _write(self, contents: Contents) -> dict[str, Any]:
        return {"attributes": contents.attributes, "packed": pack(self._root.url, contents.arrays)}

    def _read(self, entry: Mapping[str, Any]) -> Contents:
        return Contents(entry["attributes"], unpack(self._root.url, entry["packed"]))

    def _commit(self, **pointers: Any) -> None:
        self._root.commit(**pointers)
        entries = [*self._parts.values(), self._root.attributes.get("result")]
        remove_all_but(self._root.url, PACKED, {entry["packed"]["name"] for entry in entries if entry})


def save_model(model: Any, location: Location) -> None:
    if isinstance(model, Model):  # Its arrays are laid out for workers and for xarray to read.
        with Root.claim(location, model.identity) as root:
            Store(root).save(model)
    else:
        contents = kinds.encode(model)
        with Root.claim(location, decode_identity(contents.attributes["identity"])) as root:
            PackedStore(root).commit_result(contents)


def load_model(location: Location) -> Any:
    root = Root.open(location)
    return Store(root).read_model() if root.is_certified else kinds.decode(PackedStore(root).result())


def replaceable(path: str) -> Replaceable:
    """Mark a store as one that a new fit may replace. The same fit still resumes from it, unless it is damaged."""
    location = Replaceable(path)
    try:
        if root := Root.find(path):
            (Store if root.is_certified else PackedStore)(root).read_whole()
    except DamagedStoreError:
        location.is_damaged = True
    return location


def read_multipliers(path: Location, i: int, j: int) -> "scipy.sparse.sparray":
    """Read the multipliers of one pair of blocks from a stored fit, without the other pairs.

    Use it when all of `multipliers_` would not fit in memory. There are ``ceil(report_.n_points /
    report_.block_size)`` blocks, numbered from 0, and the arrays of all pairs add up to `multipliers_`.

    Parameters
    ----------
    path : path or fsspec URL
        The store of a finished certified fit.
    i : int
        The block of the points.
    j : int
        The block of the planes.

    Returns
    -------
    sparse array of shape (n_rows, n_rows)
        Like `multipliers_`, in the same units and row order, with only the entries of this pair.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
    >>> model.save("parabola.zarr")
    >>> dcvx.read_multipliers("parabola.zarr", 0, 0).shape
    (5, 5)
    """
    root = Root.open(path)
    if not root.is_certified:
        raise StoreError(f"The model in {root.url} is not a certified fit, so it has no multipliers.")
    store, result = Store(root), root.finished_result()
    report = REPORT.decode(result["report"])
    n_blocks = -(-report.n_points // report.block_size)
    if not all(isinstance(block, int | np.integer) and 0 <= block < n_blocks for block in (i, j)):
        raise InputError(f"There is no block pair ({i}, {j}): the blocks are numbered 0 to {n_blocks - 1}.")
    if store.is_routed:
        return store.read_model().multipliers((i, j))
    first_row, scale = read_array(store.url, f"{FOLDER}/first_row"), read_scaling(store.facts).units.theta
    return user_multipliers(store.result_theta(), first_row.take, multipliers_size(report, first_row), scale, (i, j))
