"""Generations of θ in a store. Each has a name that is never used again, and is read a block pair at a time."""

import secrets
import uuid
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from dcvx._common.deferred import zarr
from dcvx._common.errors import InputError
from dcvx._problem.stored_lists import Receipt, StoredLists
from dcvx._problem.theta import EMPTY_TILE, Generation, ListedTheta, Pair, Theta, Tile
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.papg.column import Column
from dcvx._solvers.papg.column_theta import WrittenColumns
from dcvx._store.arrays import (
    COMPRESSOR,
    read_array,
    read_packed,
    reading,
    write_array,
    write_packed,
    writing,
)
from dcvx._store.files import current_files, remove, zarr_store
from dcvx._store.schema import theta as schema
from dcvx._store.schema.theta import COLUMNS, DENSE, DIMENSIONS, FOLDER, PAIRS, RUNS, STATE

_ENTRIES_PER_CHUNK = 1 << 16


class DenseGeneration(Generation):
    """A chunk for each block pair, written by the task that computes it. A receipt is its count of nonzeros."""

    def __init__(self, url: str, name: str, block_size: int, receipts: Mapping[Pair, int]) -> None:
        super().__init__(block_size, receipts)
        self.url, self.name = url, name

    @classmethod
    def create(cls, url: str, n_blocks: int, block_size: int) -> Self:
        name = uuid.uuid4().hex
        with writing(url, f"{FOLDER}/{name}"):
            zarr.create_array(
                zarr_store(url),
                name=f"{FOLDER}/{name}/{DENSE}",
                shape=(n_blocks, n_blocks, block_size, block_size),
                chunks=(1, 1, block_size, block_size),
                dtype=np.float64,
                fill_value=0.0,
                compressors=COMPRESSOR,
                dimension_names=DIMENSIONS[DENSE],
            )
        return cls(url, name, block_size, {})

    def with_receipts(self, receipts: Mapping[Pair, Any]) -> Self:
        return type(self)(self.url, self.name, self.block_size, receipts)

    def write(self, pair: Pair, tile: Tile) -> int:
        with writing(self.url, f"block pair {pair} of {self._path}"):
            self._writable[pair] = tile.dense(self.block_size)
        return len(tile.value)

    def read(self, pair: Pair) -> Tile:
        if pair not in self.receipts:
            return EMPTY_TILE
        with reading(self.url, f"block pair {pair} of {self._path}"):
            tile = Tile.of(np.asarray(self._readable[pair]), self.block_size)
            if len(tile.value) != self.receipts[pair]:
                raise InputError(f"its chunk has {len(tile.value)} of the {self.receipts[pair]} multipliers written")
        return tile

    def count(self) -> int:
        return sum(self.receipts.values())

    def discard(self) -> None:
        remove(self.url, f"{FOLDER}/{self.name}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.url, self.name, self.block_size, self.receipts)

    @property
    def _path(self) -> str:
        return f"{FOLDER}/{self.name}/{DENSE}"

    @cached_property
    def _readable(self) -> "zarr.Array":
        return zarr.open_array(zarr_store(self.url), path=self._path, mode="r")

    @cached_property
    def _writable(self) -> "zarr.Array":
        return zarr.open_array(zarr_store(self.url), path=self._path, mode="r+")


class SparseGeneration(Theta):
    """The tiles' nonzeros, one pair after another: a working set's θ has only a few for each point."""

    def __init__(self, url: str, name: str, block_size: int, counts: Mapping[Pair, int]) -> None:
        self.url, self.name, self.block_size = url, name, block_size
        self._spans = schema.spans_of(counts)

    def pairs(self) -> Iterable[Pair]:
        return self._spans.keys()

    def read(self, pair: Pair) -> Tile:
        return self._read(self._spans[pair]) if pair in self._spans else EMPTY_TILE

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        entries = self._read(slice(None))
        return ((pair, Tile._make(part[span] for part in entries)) for pair, span in self._spans.items())

    def _read(self, span: slice) -> Tile:
        path = f"{FOLDER}/{self.name}"
        return schema.ENTRIES.decode(
            {name: read_array(self.url, f"{path}/{name}", span) for name in schema.ENTRIES.names}
        )


class ListGeneration(StoredLists):
    """An array for each run of planes. A task that runs twice writes two, and its receipt names one."""

    def __init__(self, url: str, name: str, block_size: int, receipts: Sequence[Receipt]) -> None:
        super().__init__(block_size, receipts)
        self.url, self.name = url, name

    @classmethod
    def create(cls, url: str, block_size: int) -> Self:
        return cls(url, _new_group(url), block_size, [])

    def with_receipts(self, receipts: Sequence[Receipt]) -> Self:
        return type(self)(self.url, self.name, self.block_size, receipts)

    def write(self, lists: WorkingSet) -> Receipt:
        run, start = secrets.randbits(62), int(lists.owner[0])
        checksum = write_packed(self.url, f"{FOLDER}/{self.name}/{run}", schema.LISTS.encode(lists))
        return Receipt(start, start + len(lists.owner), len(lists), run, checksum)

    def read_run(self, receipt: Receipt) -> WorkingSet:
        return schema.LISTS.decode(read_packed(self.url, f"{FOLDER}/{self.name}/{receipt.name}", receipt.checksum))


class ColumnGeneration(WrittenColumns):
    """A group for each column of block pairs, with its entries by pair and the state that its block resumes from.

    A task that runs twice writes two groups. Its receipt is the name of one, and the checksum of the state.
    """

    def __init__(self, url: str, name: str, block_size: int, receipts: Sequence[Sequence[int]]) -> None:
        super().__init__(block_size, receipts)
        self.url, self.name = url, name

    @classmethod
    def create(cls, url: str, block_size: int) -> Self:
        return cls(url, _new_group(url), block_size, [])

    def with_receipts(self, receipts: Sequence[Sequence[int]]) -> Self:
        return type(self)(self.url, self.name, self.block_size, receipts)

    def write(self, column: Column) -> tuple[int, int]:
        group = secrets.randbits(62)
        tiles = ListedTheta(column.global_lists(), self.block_size).tiles()
        _completed(self.url, f"{self.name}/{group}", schema.encode_tiles(tiles))
        return group, write_packed(self.url, f"{FOLDER}/{self.name}/{group}/{STATE}", schema.encode_column(column))

    def read_column(self, receipt: Sequence[int]) -> Column:
        group, checksum = receipt
        return schema.decode_column(read_packed(self.url, f"{FOLDER}/{self.name}/{group}/{STATE}", checksum))

    def theta_of(self, receipt: Sequence[int]) -> Theta:
        name = f"{self.name}/{receipt[0]}"
        return SparseGeneration(self.url, name, self.block_size, _counts(self.url, name))


class Reference(Theta):
    """A generation that a pickle names. Its store need not be there until θ is read."""

    def __init__(self, url: str, name: str, block_size: int) -> None:
        self.url, self.name, self.block_size = url, name, block_size

    @cached_property
    def opened(self) -> Theta:
        return open_generation(self.url, self.name, self.block_size)

    def pairs(self) -> Iterable[Pair]:
        return self.opened.pairs()

    def read(self, pair: Pair) -> Tile:
        return self.opened.read(pair)

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        return self.opened.tiles()


Stored = DenseGeneration | SparseGeneration | ListGeneration | ColumnGeneration | Reference


def is_gone(theta: Theta) -> bool:
    """Whether its store has been moved, or a later fit there has replaced it."""
    if not isinstance(theta, Stored):
        return False
    with reading(theta.url, f"{FOLDER}/{theta.name}"):
        files, root = current_files(theta.url)
        return not files.exists(f"{root}/{FOLDER}/{theta.name}")


def seal(url: str, theta: Theta, n_blocks: int) -> str:
    """Make sure that θ is whole in this store, with the list of its pairs. Return its name there."""
    theta = theta.opened if isinstance(theta, Reference) else theta
    if isinstance(theta, Stored) and theta.url == url:
        # A later fit on the same store removes the generation that an earlier model points to.
        with reading(url, f"{FOLDER}/{theta.name}"):
            group = zarr.open_group(zarr_store(url), path=f"{FOLDER}/{theta.name}", mode="r")
            if any(index in group for index in (PAIRS, RUNS, COLUMNS)):
                return theta.name
        if isinstance(theta, ListGeneration):
            return _completed(url, theta.name, {RUNS: schema.encode_runs(theta.receipts)})
        if isinstance(theta, ColumnGeneration):
            return _completed(url, theta.name, {COLUMNS: np.array(theta.receipts, np.int64)})
    if not isinstance(theta, DenseGeneration):
        return _completed(url, uuid.uuid4().hex, schema.encode_tiles(theta.tiles()))
    dense = theta
    if theta.url != url:
        dense = DenseGeneration.create(url, n_blocks, theta.block_size)
        for pair, tile in theta.tiles():
            dense.write(pair, tile)
    return _completed(url, dense.name, {PAIRS: schema.encode_pairs(theta.receipts)})


def _completed(url: str, name: str, arrays: Mapping[str, np.ndarray]) -> str:
    for path, array in arrays.items():
        rows = _ENTRIES_PER_CHUNK if path in schema.ENTRIES.names else None
        write_array(url, f"{FOLDER}/{name}/{path}", array, DIMENSIONS[path], rows)
    return name


def open_generation(url: str, name: str, block_size: int) -> Stored:
    with reading(url, f"{FOLDER}/{name}"):
        group = zarr.open_group(zarr_store(url), path=f"{FOLDER}/{name}", mode="r")
        is_dense, is_lists, is_columns = (body in group for body in (DENSE, RUNS, COLUMNS))
    if is_columns:
        return ColumnGeneration(url, name, block_size, read_array(url, f"{FOLDER}/{name}/{COLUMNS}").tolist())
    if is_lists:
        return ListGeneration(url, name, block_size, schema.decode_runs(read_array(url, f"{FOLDER}/{name}/{RUNS}")))
    return (DenseGeneration if is_dense else SparseGeneration)(url, name, block_size, _counts(url, name))


def _counts(url: str, name: str) -> dict[Pair, int]:
    return schema.decode_pairs(read_array(url, f"{FOLDER}/{name}/{PAIRS}"))


def _new_group(url: str) -> str:
    name = uuid.uuid4().hex
    with writing(url, f"{FOLDER}/{name}"):
        zarr.create_group(zarr_store(url), path=f"{FOLDER}/{name}")
    return name
