"""Generations of θ in a store. Each has a name that is never used again, and is read a block pair at a time.

The driver makes a generation's group, tasks write into it, and the driver seals it. zarr makes missing folders as it
writes, so a worker with another disk at the store's path would write there without an error. Two guards prevent that.
A task writes only if it sees the driver's group, and the driver seals only if it sees all that the tasks wrote.
"""

import secrets
import uuid
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from dcvx._common.deferred import zarr
from dcvx._common.errors import StoreError
from dcvx._dataflow.runners import this_worker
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
from dcvx._store.files import current_files, is_remote, remove, zarr_store
from dcvx._store.schema import theta as schema
from dcvx._store.schema.theta import COLUMNS, DENSE, DIMENSIONS, FOLDER, PAIRS, RUNS, STATE

_ENTRIES_PER_CHUNK = 1 << 16
_SHARE_THE_STORE = "The last commit stands. Use a shared folder or a URL that every worker can reach."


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
                raise ValueError(f"its chunk has {len(tile.value)} of the {self.receipts[pair]} multipliers written")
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
        _require_group(self.url, self.name)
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
        _require_group(self.url, self.name)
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
        _require_group(self.url, self.name)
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
    """Tell whether θ was in a store that has since been moved, or in which a later fit has replaced it."""
    if not isinstance(theta, Stored):
        return False
    with reading(theta.url, f"{FOLDER}/{theta.name}"):
        return not _sees_group(theta.url, theta.name)


def read_whole(theta: Theta) -> None:
    """Read all of a generation and keep none of it, so that any damage raises an error."""
    for _ in theta.tiles():
        pass
    if isinstance(theta, ColumnGeneration):
        for receipt in theta.receipts:
            theta.read_column(receipt)


def _sees_group(url: str, name: str) -> bool:
    files, root = current_files(url)
    try:
        files.cat_file(f"{root}/{FOLDER}/{name}/zarr.json")  # A web server need not answer for a folder.
    except (FileNotFoundError, NotADirectoryError, KeyError):  # An archive raises the last of these.
        return False
    return True


def _require_group(url: str, name: str) -> None:
    """Refuse to write unless this process sees the group that the driver made. No other store has that name."""
    with writing(url, f"{FOLDER}/{name}"):
        if not _sees_group(url, name):
            who = f"The worker {worker}" if (worker := this_worker()) else "This process"
            raise StoreError(f"{who} cannot see the store {url}. {_SHARE_THE_STORE}")


def _require_written(url: str, name: str, paths: Iterable[str]) -> None:
    """Refuse to commit a generation unless the driver sees these files of it, which tasks have written."""
    files, root = current_files(url)
    folder = f"{root}/{FOLDER}/{name}"
    with writing(url, f"{FOLDER}/{name}"):
        # One listing is quickest at a URL. On a network file system a listing can be stale, and a new name cannot.
        is_there = set(files.find(folder)).__contains__ if is_remote(url) else files.exists
        for path in paths:
            if not is_there(f"{folder}/{path}"):
                raise StoreError(f"A task wrote {FOLDER}/{name}/{path}, but it is not in {url}. {_SHARE_THE_STORE}")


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
            _require_written(url, theta.name, [f"{receipt.name}/zarr.json" for receipt in theta.receipts])
            return _completed(url, theta.name, {RUNS: schema.encode_runs(theta.receipts)})
        if isinstance(theta, ColumnGeneration):
            _require_written(url, theta.name, [f"{group}/{STATE}/zarr.json" for group, _ in theta.receipts])
            return _completed(url, theta.name, {COLUMNS: np.array(theta.receipts, np.int64)})
    if not isinstance(theta, DenseGeneration):
        return _completed(url, uuid.uuid4().hex, schema.encode_tiles(theta.tiles()))
    dense = theta
    if theta.url != url:
        dense = DenseGeneration.create(url, n_blocks, theta.block_size)
        for pair, tile in theta.tiles():
            dense.write(pair, tile)
    _require_written(url, dense.name, [f"{DENSE}/c/{i}/{j}/0/0" for i, j in theta.receipts])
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
