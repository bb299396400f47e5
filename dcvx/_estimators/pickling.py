"""An estimator's pickle holds its public name, its attributes and its model's schema, so later versions can load it."""

import inspect
from copy import deepcopy
from typing import Any, Self

import dcvx
from dcvx._common.errors import StoreError
from dcvx._store.migration import accept_old_pickles, migrated
from dcvx._store.schema import FORMAT_VERSION, kinds
from dcvx._store.schema.contents import Contents

accept_old_pickles()


class Pickling:
    """For a class that keeps its fitted model in `_model`. It goes before scikit-learn's base classes."""

    _adopt: Any

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("dcvx.") and cls.__name__ in dcvx.__all__:
            cls.__module__ = "dcvx"

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if "_model" in state:
            attributes, arrays = kinds.encode(state.pop("_model"))
            state["dcvx model"] = {"format_version": FORMAT_VERSION, "attributes": attributes, "arrays": arrays}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        parameters = inspect.signature(type(self)).parameters.values()  # an older pickle lacks the later ones
        state = {one.name: one.default for one in parameters if one.default is not one.empty} | state
        if stored := state.pop("dcvx model", None):
            if (version := stored["format_version"]) > FORMAT_VERSION:
                raise StoreError(
                    f"This pickle has format version {version}, and this dcvx reads up to {FORMAT_VERSION}. "
                    "Upgrade dcvx to load it."
                )
            state["_model"] = kinds.decode(Contents(stored["attributes"], stored["arrays"]))
        elif "_model" in state:
            state["_model"] = kinds.decode(migrated(state["_model"]))
        vars(self).update(state)
        if "_model" in state:
            self._adopt(state["_model"])  # an older pickle lacks the later fitted attributes too

    # Copies do not go through the schema, which has no place for results that are Dask arrays.
    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        vars(other).update(deepcopy(vars(self), memo))
        return other
