"""Generations and their parts in a store. `_common/parts.py` describes the protocol.

zarr makes missing folders as it writes, so a worker with another disk at the store's path would write there without
an error. Two guards prevent that. A task writes only if it sees the group that the driver made for the generation, and
the driver commits only parts that it sees.
"""

import secrets
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from dcvx._common.deferred import zarr
from dcvx._common.errors import StoreError
from dcvx._common.events import count_bytes
from dcvx._common.parts import Generation, Part
from dcvx._dataflow.runners import this_worker
from dcvx._problem.theta import Pair, Tile
from dcvx._store.arrays import COMPRESSOR, read_packed, reading, write_packed, writing
from dcvx._store.files import current_files, is_remote, remove, zarr_store
from dcvx._store.schema.parts import DENSE, DIMENSIONS, FOLDER, Kind, Listed, decode_part, encode_part

_Value = TypeVar("_Value")
_SHARE_THE_STORE = "The last commit stands. Use a shared folder or a URL that every worker can reach."


@dataclass(frozen=True)
class StoredGeneration(Generation):
    """A zarr group, in which each part is a packed array under a random name."""

    url: str
    name: str

    @classmethod
    def create(cls, url: str) -> Self:
        generation = cls(url, uuid.uuid4().hex)
        with writing(url, generation.path):
            zarr.create_group(zarr_store(url), path=generation.path)
        return generation

    @property
    def path(self) -> str:
        return f"{FOLDER}/{self.name}"

    def write(self, value: _Value, at: tuple[int, ...] = ()) -> Part[_Value]:
        self.require_visible()
        name = secrets.randbits(62)
        return StoredPart(self, name, write_packed(self.url, f"{self.path}/{name}", encode_part(value)), type(value))

    def discard(self) -> None:
        remove(self.url, self.path)

    def is_visible(self) -> bool:
        files, root = current_files(self.url)
        try:
            files.cat_file(f"{root}/{self.path}/zarr.json")  # A web server need not answer for a folder.
        except (FileNotFoundError, NotADirectoryError, KeyError):  # An archive raises the last of these.
            return False
        return True

    def require_visible(self) -> None:
        """Refuse to write unless this process sees the group that the driver made. No other store has that name."""
        with writing(self.url, self.path):
            if not self.is_visible():
                who = f"The worker {worker}" if (worker := this_worker()) else "This process"
                raise StoreError(f"{who} cannot see the store {self.url}. {_SHARE_THE_STORE}")

    def require_written(self, files_in_it: Iterable[str]) -> None:
        """Refuse to commit unless the driver sees these files, which tasks have written."""
        files, root = current_files(self.url)
        folder = f"{root}/{self.path}"
        with writing(self.url, self.path):
            # One listing is quickest at a URL. On a network file system a listing can be stale, and a new name cannot.
            is_there = set(files.find(folder)).__contains__ if is_remote(self.url) else files.exists
            for file in files_in_it:
                if not is_there(f"{folder}/{file}"):
                    raise StoreError(
                        f"A task wrote {self.path}/{file}, but it is not in {self.url}. {_SHARE_THE_STORE}"
                    )


@dataclass(frozen=True)
class StoredPart(Part[_Value]):
    generation: StoredGeneration
    name: int
    checksum: int
    kind: Kind

    def read(self) -> _Value:
        arrays = read_packed(self.generation.url, f"{self.generation.path}/{self.name}", self.checksum)
        value: _Value = decode_part(self.kind, arrays)
        return value


@dataclass(frozen=True)
class ArrayGeneration(StoredGeneration):
    """A generation that is one zarr array, with a chunk for each block pair. The paper's split writes θ in this way."""

    block_size: int = 0

    @classmethod
    def of_shape(cls, url: str, n_blocks: int, block_size: int) -> Self:
        generation = cls(url, uuid.uuid4().hex, block_size)
        with writing(url, generation.path):
            zarr.create_array(
                zarr_store(url),
                name=f"{generation.path}/{DENSE}",
                shape=(n_blocks, n_blocks, block_size, block_size),
                chunks=(1, 1, block_size, block_size),
                dtype=np.float64,
                fill_value=0.0,
                compressors=COMPRESSOR,
                dimension_names=DIMENSIONS[DENSE],
            )
        return generation

    def write(self, value: Any, at: tuple[int, ...] = ()) -> Part[Any]:
        with writing(self.url, f"block pair {at} of {self.path}/{DENSE}"):
            self._writable[at] = dense = value.dense(self.block_size)
        count_bytes(written=dense.nbytes)
        return DenseTile(self, (at[0], at[1]), len(value.value))

    @cached_property
    def readable(self) -> "zarr.Array":
        return zarr.open_array(zarr_store(self.url), path=f"{self.path}/{DENSE}", mode="r")

    @cached_property
    def _writable(self) -> "zarr.Array":
        self.require_visible()
        return zarr.open_array(zarr_store(self.url), path=f"{self.path}/{DENSE}", mode="r+")

    def __reduce__(self) -> tuple[Any, ...]:
        """Each process opens the array for itself, and so checks that it sees it."""
        return type(self), (self.url, self.name, self.block_size)


@dataclass(frozen=True)
class DenseTile(Part[Tile]):
    """A missing chunk would read as zeros, so the number of its entries serves as its checksum."""

    generation: ArrayGeneration
    pair: Pair
    entries: int

    def read(self) -> Tile:
        generation = self.generation
        with reading(generation.url, f"block pair {self.pair} of {generation.path}/{DENSE}"):
            dense = np.asarray(generation.readable[self.pair])
            tile = Tile.of(dense, generation.block_size)
            if len(tile.value) != self.entries:
                raise ValueError(f"its chunk has {len(tile.value)} of the {self.entries} multipliers written")
        count_bytes(read=dense.nbytes)
        return tile


def listed(url: str, parts: Sequence[Part[Any]]) -> Listed:
    """Return the list that commits some parts. Unless they are in one generation of this store, they are copied."""
    first = parts[0]
    generation = first.generation if isinstance(first, StoredPart) and first.generation.url == url else None
    if generation is None or not all(isinstance(part, StoredPart) and part.generation == generation for part in parts):
        generation = StoredGeneration.create(url)
        parts = [generation.write(part.read()) for part in parts]
    stored = [part for part in parts if isinstance(part, StoredPart)]
    generation.require_written(f"{part.name}/zarr.json" for part in stored)
    return {"generation": generation.name, "parts": [[part.name, part.checksum] for part in stored]}


def open_parts(url: str, listing: Listed, kind: Kind) -> list[Part[Any]]:
    generation = StoredGeneration(url, listing["generation"])
    return [StoredPart(generation, name, checksum, kind) for name, checksum in listing["parts"]]
