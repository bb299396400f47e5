"""The multipliers θ, by block pair. Pair (i, j) holds the points of block i against the planes of block j."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from dcvx._common.errors import InputError
from dcvx._kernels.jit import Floats, Ints
from dcvx._problem.working_set import WorkingSet

Pair = tuple[int, int]


class Tile(NamedTuple):
    """The nonzeros of one block pair."""

    position: Ints  # point · block_size + plane, both counted within their blocks
    value: Floats

    @classmethod
    def of(cls, dense: Floats, block_size: int) -> "Tile":
        position = np.flatnonzero(dense != 0)
        value = dense.ravel()[position]
        if dense.shape[1] != block_size:
            position += position // dense.shape[1] * (block_size - dense.shape[1])
        return cls(position, value)

    def scaled(self, factor: float) -> "Tile":
        return self if factor == 1 else Tile(self.position, factor * self.value)

    def dense(self, block_size: int) -> Floats:
        square = np.zeros((block_size, block_size))
        square.ravel()[self.position] = self.value
        return square


EMPTY_TILE = Tile(np.zeros(0, np.int64), np.zeros(0))


class Theta(ABC):
    """One value of θ, wherever it is kept."""

    block_size: int

    @abstractmethod
    def pairs(self) -> Iterable[Pair]:
        """The block pairs that are not all zero."""

    @abstractmethod
    def read(self, pair: Pair) -> Tile: ...

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        return ((pair, self.read(pair)) for pair in self.pairs())

    def written(self) -> "Theta":
        """The same θ in a form that no worker has to hold."""
        return self

    def to_sparse(self, index: Ints, size: int, only: Pair | None = None) -> "scipy.sparse.coo_array":
        """All of θ or `only` one pair, with point p at row and column index[p]."""
        rows, columns, values = [EMPTY_TILE.position], [EMPTY_TILE.position], [EMPTY_TILE.value]
        for (i, j), tile in self.tiles() if only is None else [(only, self.read(only))]:
            point, plane = np.divmod(tile.position, self.block_size)
            rows.append(index[i * self.block_size + point])
            columns.append(index[j * self.block_size + plane])
            values.append(tile.value)
        where = np.concatenate(rows), np.concatenate(columns)
        return scipy.sparse.coo_array((np.concatenate(values), where), shape=(size, size))


class ListedTheta(Theta):
    """The multipliers of a working set. They are cut into tiles only if someone reads them."""

    def __init__(self, lists: WorkingSet, block_size: int) -> None:
        self._lists, self.block_size = lists, block_size

    def pairs(self) -> Iterable[Pair]:
        return self._tiles.keys()

    def read(self, pair: Pair) -> Tile:
        return self._tiles.get(pair, EMPTY_TILE)

    @cached_property
    def _tiles(self) -> dict[Pair, Tile]:
        lists, size = self._lists, self.block_size
        positive = np.flatnonzero(lists.lam)
        i, point = np.divmod(lists.point[positive].astype(np.int64), size)
        j, plane = np.divmod(lists.by_entry(lists.owner)[positive].astype(np.int64), size)
        key = j * (i.max(initial=0) + 1) + i
        order = np.argsort(key, kind="stable")
        position, value = (point * size + plane)[order], lists.lam[positive[order]]
        starts = np.flatnonzero(np.diff(key[order], prepend=-1))
        return {
            (int(i[order[a]]), int(j[order[a]])): Tile(position[a:b], value[a:b])
            for a, b in zip(starts, [*starts[1:], len(order)], strict=False)
        }


class AbsentTheta(Theta):
    """Multipliers that went with their store."""

    def pairs(self) -> Iterable[Pair]:
        raise InputError(
            "The multipliers were too many to keep in memory, or their store was gone when the model was saved. "
            "To keep them, fit with a store."
        )

    def read(self, pair: Pair) -> Tile:
        return dict(self.tiles())[pair]


class Generation(Theta):
    """A θ that tasks write pair by pair, once. Each write gives a receipt, which the driver collects."""

    def __init__(self, block_size: int, receipts: Mapping[Pair, Any]) -> None:
        self.block_size, self.receipts = block_size, receipts

    @abstractmethod
    def write(self, pair: Pair, tile: Tile) -> Any:
        """Keep a tile that is not empty, and return its receipt. A second write of it does no harm."""

    @abstractmethod
    def with_receipts(self, receipts: Mapping[Pair, Any]) -> Self: ...

    def pairs(self) -> Iterable[Pair]:
        return self.receipts.keys()

    @abstractmethod
    def count(self) -> int:
        """Of the nonzeros."""

    def discard(self) -> None:
        """Free the space of a generation that nothing will read."""

    def part(self, pairs: Iterable[Pair]) -> Self:
        """All that a task needs to read these pairs."""
        return self.with_receipts({pair: self.receipts[pair] for pair in pairs if pair in self.receipts})


class MemoryGeneration(Generation):
    """Without a store, a tile is its own receipt."""

    def count(self) -> int:
        return sum(len(tile.value) for tile in self.receipts.values())

    def write(self, pair: Pair, tile: Tile) -> Tile:
        return tile

    def read(self, pair: Pair) -> Tile:
        tile: Tile = self.receipts.get(pair, EMPTY_TILE)
        return tile

    def with_receipts(self, receipts: Mapping[Pair, Any]) -> Self:
        return type(self)(self.block_size, receipts)
