"""Reading and writing single zarr arrays, in such a way that damage gives an error and never a different number."""

import io
import json
import math
import uuid
import zlib
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dcvx._common.deferred import zarr
from dcvx._common.errors import DamagedStoreError, StoreError
from dcvx._common.events import count_bytes
from dcvx._common.interrupts import interrupt_deferred
from dcvx._dataflow.runners import this_worker
from dcvx._kernels.lanes import aligned_empty
from dcvx._store.files import current_files, is_remote, network_errors, zarr_store

PACKED = "packed"  # This is the folder of the packed arrays that are not checkpoints.
COMPRESSOR: dict[str, Any] = {"name": "zstd", "configuration": {"level": 1, "checksum": True}}

# A chunk costs milliseconds however small it is. A packed array is always read whole, so its chunks can be larger.
_CHUNK_BYTES, _PACKED_CHUNK_BYTES = 8 << 20, 32 << 20
# No stored number equals its array's fill value, so that value marks a missing chunk.
_MISSING = {"f": np.nan, "i": np.iinfo(np.int64).min}


def write_array(url: str, path: str, data: Any, dimensions: Sequence[str], rows: int | None = None) -> None:
    """Write an array of numbers or text, in chunks of so many `rows`. A Dask array is computed a chunk at a time."""
    is_lazy = hasattr(data, "dask")
    data, rows = (data, max(data.chunks[0])) if is_lazy else (np.asarray(data), rows)
    is_text = data.dtype.kind in "OUT"
    number = np.float64 if data.dtype.kind == "f" else np.int64
    data = data.astype(object if is_text else number, copy=False)
    rest = [max(1, size) for size in data.shape[1:]]
    rows = rows or max(1, min(len(data), _CHUNK_BYTES // (8 * int(np.prod(rest)))))
    with writing(url, path):
        array = zarr.create_array(
            zarr_store(url),
            name=path,
            shape=data.shape,
            dtype=str if is_text else data.dtype,
            chunks=(rows, *rest),
            fill_value=_MISSING.get(data.dtype.kind),
            compressors=COMPRESSOR,
            dimension_names=dimensions,
            overwrite=True,
        )
        if is_lazy:
            data.store(array, lock=False, scheduler="synchronous")
        elif data.size:
            array[...] = data
    count_bytes(written=data.nbytes)


def read_array(url: str, path: str, rows: slice = slice(None)) -> np.ndarray:
    with reading(url, path):
        array = zarr.open_array(zarr_store(url), path=path, mode="r")
        data = np.asarray(array[rows])
        missing = np.isnan(data) if data.dtype.kind == "f" else data == array.fill_value
        if missing.any():
            chunk = ((rows.start or 0) + int(np.argwhere(missing)[0, 0])) // array.chunks[0]
            raise ValueError(f"chunk {chunk} is missing")
    count_bytes(read=data.nbytes)
    return data


class StoredArrays(dict[str, np.ndarray]):
    """The arrays of a store by path, each read when it is first asked for."""

    def __init__(self, url: str) -> None:
        self._url = url

    def __missing__(self, path: str) -> np.ndarray:
        return self.setdefault(path, read_array(self._url, path))


def write_packed(url: str, path: str, arrays: Mapping[str, Any]) -> int:
    """Write several arrays as one array of bytes, which is quicker than writing each. Return its checksum."""
    arrays = {key: np.asarray(value) for key, value in arrays.items()}
    data = np.concatenate([np.zeros(0, np.uint8), *(array.ravel().view(np.uint8) for array in arrays.values())])
    contents = " ".join(f"{key}:{a.dtype.str}:{','.join(map(str, a.shape))}" for key, a in arrays.items())
    with writing(url, path):
        zarr.create_array(
            zarr_store(url),
            name=path,
            data=data,
            chunks=(math.ceil(len(data) / (1 + len(data) // _PACKED_CHUNK_BYTES)) or 1,),
            compressors=None,
            dimension_names=["byte"],
            attributes={"contents": contents},
            config={"write_empty_chunks": True},  # That spares zarr a pass to see whether all bytes are zero.
        )
    count_bytes(written=data.nbytes)
    return zlib.crc32(data.data)


def read_packed(url: str, path: str, checksum: int) -> dict[str, np.ndarray]:
    """Read the arrays of `write_packed`. Its chunks are plain bytes, so they go straight to their arrays.

    A fit that spills reads thousands of these, and zarr's own reader takes several times as long.
    """
    (files, root), arrays, found = current_files(url), {}, 0
    with reading(url, path):
        metadata = json.loads(files.cat_file(f"{root}/{path}/zarr.json"))
        for entry in metadata["attributes"]["contents"].split():
            key, dtype, sizes = entry.split(":")
            shape = tuple(int(size) for size in sizes.split(",") if size)
            arrays[key] = aligned_empty(shape, np.dtype(dtype).type)  # The kernels need a search tree to be aligned.
        (chunk_bytes,) = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        unread = deque(array.reshape(-1).view(np.uint8) for array in arrays.values() if array.size)
        for chunk in range(math.ceil(metadata["shape"][0] / chunk_bytes)):
            with _open_chunk(url, f"{path}/c/{chunk}", chunk_bytes) as file:
                while unread and (count := file.readinto(unread[0].data)):
                    found = zlib.crc32(unread[0][:count].data, found)
                    unread[0] = unread[0][count:]
                    if not len(unread[0]):
                        unread.popleft()
        if unread or found != checksum:
            raise ValueError("a chunk is missing or corrupt")
    count_bytes(read=metadata["shape"][0])
    return arrays


def _open_chunk(url: str, path: str, size: int) -> io.BufferedIOBase:
    """Open a chunk. A missing one reads as zeros, as zarr may leave such a chunk out. The checksum finds a lost one."""
    files, root = current_files(url)
    try:
        return io.BytesIO(files.cat_file(f"{root}/{path}")) if is_remote(url) else Path(root, path).open("rb")
    except (FileNotFoundError, KeyError):  # An archive raises the second.
        return io.BytesIO(bytes(size))


def pack(url: str, arrays: Mapping[str, Any], folder: str = PACKED) -> dict[str, Any]:
    """Write a packed array under a new name, and return the pointer that commits it."""
    name = uuid.uuid4().hex
    return {"name": name, "crc32": write_packed(url, f"{folder}/{name}", arrays)}


def unpack(url: str, pointer: Mapping[str, Any], folder: str = PACKED) -> dict[str, Any]:
    return read_packed(url, f"{folder}/{pointer['name']}", pointer["crc32"])


@contextmanager
def writing(url: str, what: str) -> Iterator[None]:
    """Name the part that could not be written. The error stays an OSError, as the input was not at fault."""
    try:
        with interrupt_deferred(), network_errors(url):
            yield
    except OSError as error:
        reason = f"Cannot write {what} in the store {url}: {error.strerror or error}"
        raise OSError(error.errno, f"{reason}. The same fit resumes from its last commit") from error


@contextmanager
def reading(url: str, what: str) -> Iterator[None]:
    """Name the part that could not be read, and tell damage from a lost connection or a lack of permission."""
    try:
        with interrupt_deferred(), network_errors(url):
            yield
    except (StoreError, ConnectionError, TimeoutError):
        raise
    except (OSError, ValueError, RuntimeError, KeyError) as error:
        failure = f"read {what} in the store {url}: {str(error).rstrip('.')}."
        if worker := this_worker():  # It may just not see the store, so only the driver can find damage.
            raise StoreError(f"The worker {worker} cannot {failure}") from error
        is_damage = isinstance(error, FileNotFoundError) or not isinstance(error, OSError)
        raise (DamagedStoreError if is_damage else StoreError)(f"Cannot {failure}") from error
