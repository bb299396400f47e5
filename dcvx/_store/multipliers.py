"""A whole θ in a store, from which one block pair can be read without the others.

It is a generation with an index, and the index says which of four bodies it has. docs/store.md describes them.
"""

import secrets
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from dcvx._common.deferred import zarr
from dcvx._common.parts import HeldPart, Part
from dcvx._dataflow.graph import Graph, Runner
from dcvx._kernels.jit import Floats
from dcvx._problem.theta import (
    EMPTY_TILE,
    ListedTheta,
    Pair,
    ShardedLists,
    Theta,
    Tile,
    TiledTheta,
    WrittenRun,
    WrittenTile,
    joined_tiles,
)
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.papg.column import ChunkColumns
from dcvx._store.arrays import read_array, read_packed, reading, write_array
from dcvx._store.files import zarr_store
from dcvx._store.generations import ArrayGeneration, DenseTile, StoredGeneration, StoredPart, listed
from dcvx._store.schema import parts as schema
from dcvx._store.schema.parts import COLUMNS, DENSE, DIMENSIONS, GROUPS, PAIRS, RUNS, STATE

_ENTRIES_PER_CHUNK = 1 << 16  # Reading one block pair reads at most two such chunks in vain.

Group = tuple[int, int, int]  # It has a group's name, and the first and the stop of the blocks of its planes.


class StoredTheta(Theta):
    """The θ of a generation. Nothing is read before it is asked for, so a pickle can name a store that is away."""

    def __init__(self, generation: StoredGeneration, block_size: int) -> None:
        self.generation, self.block_size = generation, block_size

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        if self.as_written is not None:
            return self.as_written.tiles()
        return joined_tiles(tile for path in self._paths() for tile in self._entries(path).items()).items()

    def read(self, pair: Pair) -> Tile:
        if self.as_written is not None:
            return self.as_written.read(pair)
        found = [(pair, EMPTY_TILE)]
        for path in self._paths(planes=pair[1]):
            if span := schema.spans_of(self._read(f"{path}{PAIRS}")).get(pair):
                found.append((pair, Tile._make(self._read(f"{path}{name}", span) for name in schema.ENTRIES.names)))
        return joined_tiles(found)[pair]

    @cached_property
    def as_written(self) -> TiledTheta | ShardedLists | None:
        """The θ in the form in which its solver carries on with it, if it has such a form."""
        url, name = self.generation.url, self.generation.name
        if self._index == DENSE:
            dense = ArrayGeneration(url, name, self.block_size)
            counts = self._read(PAIRS).tolist()
            tiles = {(i, j): WrittenTile(DenseTile(dense, (i, j), count), count) for i, j, count in counts}
            return TiledTheta(self.block_size, tiles, dense)
        if self._index == RUNS:
            runs = [
                WrittenRun(start, stop, entries, StoredPart(self.generation, part, checksum, WorkingSet))
                for start, stop, entries, part, checksum in self._read(RUNS).tolist()
            ]
            return ShardedLists(self.block_size, runs, self.generation)
        return None

    def is_gone(self) -> bool:
        """Tell whether the store has been moved, or a later fit in it has replaced this θ."""
        with reading(self.generation.url, self.generation.path):
            return not self.generation.is_visible()

    def check(self) -> None:
        """Read all of it and keep none, so that any damage raises an error."""
        pieces = map(self._entries, self._paths()) if self.as_written is None else self.as_written.tiles()
        for _ in pieces:
            pass

    def columns_of_format_2(self, x: Floats) -> list[Part[ChunkColumns]]:
        """Read the columns that a stopped fit of format 2 resumes from. Each block becomes a chunk."""
        url, path = self.generation.url, self.generation.path
        states = (read_packed(url, f"{path}/{group}/{STATE}", checksum) for group, checksum in self._read(COLUMNS))
        return [HeldPart(ChunkColumns([schema.decode_column(state, x[state["members"]])])) for state in states]

    def copy(self, url: str) -> StoredGeneration:
        """Copy it to another store, a tile or a group at a time where it has those."""
        theta = self.as_written
        if isinstance(theta, TiledTheta):
            n_blocks = 1 + max(map(max, theta.parts), default=0)
            theta = TiledTheta(self.block_size, {}, ArrayGeneration.of_shape(url, n_blocks, self.block_size))
            written = {pair: theta.write(pair, tile) for pair, tile in self.tiles()}
            return sealed(url, theta.with_parts(written)).generation
        into = StoredGeneration.create(url)
        for name, _, _ in self._groups:
            _write_arrays(into, schema.encode_tiles(self._entries(f"{name}/").items()), f"{name}/")
        _write_arrays(into, {GROUPS: np.array(self._groups)} if self._groups else schema.encode_tiles(self.tiles()))
        return into

    @cached_property
    def _index(self) -> str:
        with reading(self.generation.url, self.generation.path):
            group = zarr.open_group(zarr_store(self.generation.url), path=self.generation.path, mode="r")
            return next((index for index in (DENSE, RUNS, GROUPS, COLUMNS) if index in group), PAIRS)

    @cached_property
    def _groups(self) -> list[Group]:
        if self._index == COLUMNS:
            return [(name, block, block + 1) for block, (name, _) in enumerate(self._read(COLUMNS).tolist())]
        return list(map(tuple, self._read(GROUPS).tolist())) if self._index == GROUPS else []

    def _paths(self, planes: int | None = None) -> list[str]:
        """Return the beginnings of the paths of all entries, or of those that one block of `planes` may have."""
        if not self._groups:
            return [""]
        return [f"{name}/" for name, first, stop in self._groups if planes is None or first <= planes < stop]

    def _entries(self, path: str) -> dict[Pair, Tile]:
        return schema.decode_tiles({name: self._read(f"{path}{name}") for name in (PAIRS, *schema.ENTRIES.names)})

    def _read(self, path: str, rows: slice = slice(None)) -> np.ndarray:
        return read_array(self.generation.url, f"{self.generation.path}/{path}", rows)


def generation_of(theta: Theta) -> StoredGeneration | None:
    """Return the generation that θ is in, or None if it is in memory."""
    generation = getattr(theta, "generation", None)
    return generation if isinstance(generation, StoredGeneration) else None


def sealed(url: str, theta: Theta) -> StoredTheta:
    """Make sure that θ is whole in this store, with its index."""
    generation, block_size = generation_of(theta), theta.block_size
    if generation is None:
        generation = StoredGeneration.create(url)
        _write_arrays(generation, schema.encode_tiles(theta.tiles()))
    elif generation.url != url:
        generation = StoredTheta(generation, block_size).copy(url)
    elif isinstance(theta, TiledTheta):
        generation.require_written(f"{DENSE}/c/{i}/{j}/0/0" for i, j in theta.parts)
        _write_arrays(generation, {PAIRS: schema.encode_pairs({at: tile.entries for at, tile in theta.parts.items()})})
    elif isinstance(theta, ShardedLists):
        parts = listed(url, [run.part for run in theta.runs])["parts"]
        index = [[run.start, run.stop, run.entries, *part] for run, part in zip(theta.runs, parts, strict=True)]
        _write_arrays(generation, {RUNS: np.array(index)})
    else:
        with reading(url, generation.path):  # A later fit in the same store removes what an earlier model points to.
            zarr.open_group(zarr_store(url), path=generation.path, mode="r")
    return StoredTheta(generation, block_size)


def by_block_pair(url: str, columns: Iterable[Part[ChunkColumns]], block_size: int, runner: Runner) -> StoredTheta:
    """Have tasks write the nonzeros of P-APG's columns by block pair, with a group for each chunk."""
    into, graph = StoredGeneration.create(url), Graph()
    tasks = [graph.add("write-block-pairs", _write_group, into, part, block_size) for part in columns]
    groups = runner.run(graph, tasks)
    into.require_written(f"{name}/{PAIRS}/zarr.json" for name, _, _ in groups)
    _write_arrays(into, {GROUPS: np.array(groups)})
    return StoredTheta(into, block_size)


def _write_group(into: StoredGeneration, columns: Part[ChunkColumns], block_size: int) -> Group:
    lists, name = columns.read().nonzeros(), secrets.randbits(62)
    into.require_visible()
    _write_arrays(into, schema.encode_tiles(ListedTheta(lists, block_size).tiles()), f"{name}/")
    return name, int(lists.owner[0]) // block_size, int(lists.owner[-1]) // block_size + 1


def _write_arrays(into: StoredGeneration, arrays: Mapping[str, np.ndarray], group: str = "") -> None:
    for name, array in arrays.items():
        rows = min(_ENTRIES_PER_CHUNK, len(array)) if name in schema.ENTRIES.names else None
        write_array(into.url, f"{into.path}/{group}{name}", array, DIMENSIONS[name], rows)
