"""A solver's snapshot as one zarr array of bytes with a table of contents, since every array costs milliseconds."""

import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import zarr

from dcvx._store.arrays import reading, writing
from dcvx._theta import Theta

FOLDER = "checkpoints"
_CHUNK_BYTES = 1 << 25


def write_checkpoint(url: str, snapshot: Mapping[str, Any], name_of: Callable[[Theta], str]) -> dict[str, Any]:
    """Write under a new name, and return the pointer that commits it."""
    entries = dict(_flattened(snapshot))
    thetas = {key: name_of(value) for key, value in entries.items() if isinstance(value, Theta)}
    arrays = {key: np.asarray(value) for key, value in entries.items() if key not in thetas}
    data = np.frombuffer(b"".join(array.tobytes() for array in arrays.values()), np.uint8)
    contents = " ".join(f"{key}:{a.dtype.str}:{','.join(map(str, a.shape))}" for key, a in arrays.items())
    name = uuid.uuid4().hex
    with writing(url, f"{FOLDER}/{name}"):
        zarr.create_array(
            url,
            name=f"{FOLDER}/{name}",
            data=data,
            chunks=(min(len(data), _CHUNK_BYTES),),
            compressors=None,
            dimension_names=["byte"],
            attributes={"contents": contents},
        )
    return {"name": name, "crc32": zlib.crc32(data.data), "theta": thetas}


def read_checkpoint(url: str, pointer: Mapping[str, Any], open_theta: Callable[[str], Theta]) -> dict[str, Any]:
    path = f"{FOLDER}/{pointer['name']}"
    entries: dict[str, Any] = {key: open_theta(name) for key, name in pointer["theta"].items()}
    with reading(url, path):
        array = zarr.open_array(url, path=path, mode="r")
        data, at = np.asarray(array[:]), 0
        if zlib.crc32(data.data) != pointer["crc32"]:
            raise ValueError("a chunk is missing or corrupt")
        for entry in str(array.attrs["contents"]).split():
            key, dtype, sizes = entry.split(":")
            shape = [int(size) for size in sizes.split(",") if size]
            entries[key] = np.frombuffer(data, dtype, int(np.prod(shape)), at).reshape(shape).copy()
            at += entries[key].nbytes
    return _nested(entries)


def _flattened(snapshot: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in snapshot.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}/")
        else:
            yield prefix + key, value


def _nested(entries: Mapping[str, Any]) -> dict[str, Any]:
    snapshot: dict[str, Any] = {}
    for key, value in entries.items():
        *parents, last = key.split("/")
        level = snapshot
        for parent in parents:
            level = level.setdefault(parent, {})
        level[last] = value
    return snapshot
