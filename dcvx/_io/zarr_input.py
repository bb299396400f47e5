"""Making sure that a zarr array is never read as zeros by a worker that cannot see it.

zarr pickles an array with its metadata and its path as given, and takes any chunk that is not there for one of fill
values. So the driver makes the path absolute, and a task that misses a chunk checks that the array itself is there.
"""

import io
import pickle
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from dask.task_spec import TaskRef
from zarr.storage import LocalStore, StorePath, WrapperStore

from dcvx._io.cells import missing_input


class _CheckedStore(WrapperStore[Any]):
    """A store that raises an error, in place of reporting a missing chunk, if the array at `path` is missing too."""

    _supports_sync_io = False  # Otherwise later versions of zarr would read without calling `get`.

    def __init__(self, store: Any, path: str = "") -> None:
        if isinstance(store, LocalStore):
            store = LocalStore(store.root.resolve(), read_only=store.read_only)
        super().__init__(store)
        self._array = StorePath(store, path)

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        with suppress(FileNotFoundError):  # A local store raises this if it finds no folder when it is first used.
            chunk = await self._store.get(key, *args, **kwargs)
            if chunk is not None or any([await (self._array / name).exists() for name in ("zarr.json", ".zarray")]):
                return chunk
        raise missing_input(str(self._array))


def with_checked_stores(tasks: Any) -> Any:
    """Give any zarr arrays among some Dask tasks a checked store, in a copy of the tasks.

    An array may lie deep inside a task, as in xarray's wrappers. Pickling finds it there, and the copy shares all data.
    """
    shared: list[Any] = []

    class ArraySeeker(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, StorePath | np.ndarray | pd.DataFrame | pd.Series | TaskRef):
                return None
            shared.append(part)
            return len(shared) - 1

    class Replacer(pickle.Unpickler):
        def persistent_load(self, at: int) -> Any:
            part = shared[at]
            return StorePath(_CheckedStore(part.store, part.path), part.path) if isinstance(part, StorePath) else part

    try:
        ArraySeeker(pickled := io.BytesIO()).dump(tasks)
    except Exception:  # What cannot be pickled never leaves this process.
        return tasks
    if not any(isinstance(part, StorePath) for part in shared):
        return tasks
    return Replacer(io.BytesIO(pickled.getvalue())).load()
