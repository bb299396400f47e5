"""The multipliers θ, by block pair. Pair (i, j) holds the points of block i against the planes of block j.

Each method keeps θ in the form that it works on: a working set, runs of one, tiles, or the columns of P-APG. All of
them can give it as tiles, which is how it is stored with a result and shown to the user.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.parts import IN_MEMORY, Generation, HeldPart, Part
from dcvx._kernels.jit import Floats, Ints
from dcvx._problem.working_set import WorkingSet

Pair = tuple[int, int]


class Tile(NamedTuple):
    """The nonzeros of one block pair."""

    position: Ints  # It is point · block_size + plane, with both counted within their blocks.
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


def joined_tiles(tiles: Iterable[tuple[Pair, Tile]]) -> dict[Pair, Tile]:
    """Put together the tiles of a pair that comes more than once, as it does where a block lies in two chunks."""
    pieces = defaultdict(list)
    for pair, tile in tiles:
        pieces[pair].append(tile)
    return {pair: Tile._make(map(np.concatenate, zip(*some, strict=True))) for pair, some in pieces.items()}


class Theta(ABC):
    """One value of θ, wherever it is kept."""

    block_size: int

    @abstractmethod
    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        """Give the block pairs that are not all zero."""

    def read(self, pair: Pair) -> Tile:
        return dict(self.tiles()).get(pair, EMPTY_TILE)

    def written(self) -> Self:
        """Return the same θ, once no worker has to hold it any more."""
        return self

    def entries(self, only: Pair | None = None) -> tuple[Ints, Ints, Floats]:
        """Return the point, the plane and the value of each nonzero, in all of θ or in `only` one pair."""
        points, planes, values = [EMPTY_TILE.position], [EMPTY_TILE.position], [EMPTY_TILE.value]
        for (i, j), tile in self.tiles() if only is None else [(only, self.read(only))]:
            point, plane = np.divmod(tile.position, self.block_size)
            points.append(i * self.block_size + point)
            planes.append(j * self.block_size + plane)
            values.append(tile.value)
        return np.concatenate(points), np.concatenate(planes), np.concatenate(values)


class ListedTheta(Theta):
    """The multipliers of a working set. They are cut into tiles only if someone reads them."""

    def __init__(self, lists: WorkingSet, block_size: int) -> None:
        self._lists, self.block_size = lists, block_size

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        return self._tiles.items()

    @cached_property
    def _tiles(self) -> dict[Pair, Tile]:
        lists, size = self._lists, self.block_size
        nonzero = np.flatnonzero(lists.lam)
        i, point = np.divmod(lists.point[nonzero].astype(np.int64), size)
        j, plane = np.divmod(lists.by_entry(lists.owner)[nonzero].astype(np.int64), size)
        key = j * (i.max(initial=0) + 1) + i
        order = np.argsort(key, kind="stable")
        position, value = (point * size + plane)[order], lists.lam[nonzero[order]]
        starts = np.flatnonzero(np.diff(key[order], prepend=-1))
        return {
            (int(i[order[start]]), int(j[order[start]])): Tile(position[start:stop], value[start:stop])
            for start, stop in pairwise([*starts, len(order)])
        }


class AbsentTheta(Theta):
    """Multipliers that were not kept."""

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        raise InputError(
            "The multipliers were too many to keep in memory, or their store was gone when the model was saved. "
            "To keep them, fit with a store."
        )


class WrittenTile(NamedTuple):
    part: Part[Tile]
    entries: int


@dataclass(frozen=True, eq=False)
class TiledTheta(Theta):
    """θ as a part for each block pair that is not all zero. The tasks of the paper's split write it in this form."""

    block_size: int
    parts: Mapping[Pair, WrittenTile] = field(default_factory=dict)
    generation: Generation = IN_MEMORY

    @classmethod
    def of(cls, block_size: int, tiles: Iterable[tuple[Pair, Tile]]) -> Self:
        return cls(block_size, {pair: WrittenTile(HeldPart(tile), len(tile.value)) for pair, tile in tiles})

    def __len__(self) -> int:
        return sum(tile.entries for tile in self.parts.values())

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        return ((pair, self.read(pair)) for pair in self.parts)

    def read(self, pair: Pair) -> Tile:
        return self.parts[pair].part.read() if pair in self.parts else EMPTY_TILE

    def write(self, pair: Pair, tile: Tile) -> WrittenTile:
        return WrittenTile(self.generation.write(tile, at=pair), len(tile.value))

    def with_parts(self, parts: Mapping[Pair, WrittenTile]) -> Self:
        return replace(self, parts=parts)

    def part(self, pairs: Iterable[Pair]) -> Self:
        """Return all that a task needs to read these pairs."""
        return self.with_parts({pair: self.parts[pair] for pair in pairs if pair in self.parts})


class WrittenRun(NamedTuple):
    """The lists of the planes from `start` up to `stop`."""

    start: int
    stop: int
    entries: int
    part: Part[WorkingSet]


@dataclass(frozen=True, eq=False)
class ShardedLists(Theta):
    """A working set that is too large for one process, as a part for each run of planes."""

    block_size: int
    runs: Sequence[WrittenRun]
    generation: Generation

    def __len__(self) -> int:
        return sum(run.entries for run in self.runs)

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        size = self.block_size
        cuts = sorted({0, *(-(-run.stop // size) * size for run in self.runs)})
        for ends in pairwise(cuts):
            yield from ListedTheta(self.read_planes(slice(*ends)), size).tiles()

    def read(self, pair: Pair) -> Tile:
        planes = slice(pair[1] * self.block_size, (pair[1] + 1) * self.block_size)
        return ListedTheta(self.read_planes(planes), self.block_size).read(pair)

    def read_planes(self, planes: slice) -> WorkingSet:
        return WorkingSet.joined([_overlap(run.part.read(), planes) for run in self.part(planes).runs])

    def read_nonzero(self) -> WorkingSet:
        return WorkingSet.joined([run.part.read().nonzero() for run in self.runs])

    def write(self, lists: WorkingSet) -> WrittenRun:
        start = int(lists.owner[0])
        return WrittenRun(start, start + len(lists.owner), len(lists), self.generation.write(lists))

    def write_strips(self, lists: WorkingSet, strips: Sequence[slice]) -> list[WrittenRun]:
        """Write the lists of a run of planes, cut where the strips meet."""
        pieces = (_overlap(lists, strip) for strip in strips)
        return [self.write(piece) for piece in pieces if len(piece.owner)]

    def with_runs(self, runs: Sequence[WrittenRun]) -> Self:
        return replace(self, runs=runs)

    def part(self, planes: slice) -> Self:
        """Return all that a task needs to read these planes."""
        return self.with_runs([run for run in self.runs if run.start < planes.stop and planes.start < run.stop])

    def balanced_runs(self, count: int) -> list[slice]:
        """Cut the planes into at most `count` runs, with about as many entries in each."""
        stops = [0, *(run.stop for run in self.runs)]
        totals = np.cumsum([0, *(run.entries + run.stop - run.start for run in self.runs)])
        cuts = np.unique(np.interp(np.linspace(0, totals[-1], count + 1), totals, stops).round().astype(int)).tolist()
        return [slice(*ends) for ends in pairwise(cuts)]


def _overlap(lists: WorkingSet, planes: slice) -> WorkingSet:
    start, stop = np.searchsorted(lists.owner, [planes.start, planes.stop]).tolist()
    return lists.part(slice(start, stop))
