"""The columns of θ. Column J has the multipliers of block J's planes against the points of every block."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dcvx._common.parts import Part
from dcvx._dataflow.chunks import ByChunk, Chunks
from dcvx._dataflow.search import Heights
from dcvx._kernels.jit import Flags, Floats, Ints
from dcvx._problem.theta import ListedTheta, Pair, Theta, Tile, joined_tiles
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet


@dataclass(frozen=True)
class Column:
    """One block's state. Its *members* are its own points, and then its *halo*: the other points that its planes list.

    The lists count points by their place among the members, and every vector has an entry for each member.
    """

    members: Ints  # They count through the whole problem, and those of the halo are in order.
    x: Floats
    lists: WorkingSet
    fit: Fit  # It has the block's own copy of the values at its members, and its planes' slopes.
    sigma: float
    grad_y: Floats  # This is the gradient in y of its constraints, times their multipliers.
    demand: NDArray[np.float32]  # It grows with the multipliers at a member, and sets the block's share of its weight.

    def __sizeof__(self) -> int:
        """Dask goes by this when it decides what to move or to spill."""
        return self.lists.__sizeof__() + self.x.nbytes + self.fit.slopes.nbytes + 4 * self.grad_y.nbytes

    @property
    def size(self) -> int:
        """The number of its own points."""
        return len(self.lists.owner)

    @property
    def own_fit(self) -> Fit:
        return Fit(self.fit.values[: self.size], self.fit.slopes)

    def global_lists(self) -> WorkingSet:
        """Return the lists with the points counted as the whole problem counts them."""
        members = self.members.astype(np.int32)
        return replace(self.lists, owner=members[: self.size], point=members[self.lists.point])

    def outside(self, offered: Ints) -> Ints:
        """Return in order those of the `offered` points that are not members yet."""
        is_foreign = (offered >= 0) & ((offered < self.members[0]) | (offered >= self.members[0] + self.size))
        return np.setdiff1d(offered[is_foreign], self.members[self.size :])

    def joined_by(self, points: Ints, heights: Heights) -> Self:
        """Return the column with more points in its halo. They start from the shared values."""
        zeros = np.zeros(len(points), np.float32)
        grown = replace(
            self,
            members=np.r_[self.members, points],
            x=np.r_[self.x, heights.x],
            fit=Fit(np.r_[self.fit.values, heights.values], self.fit.slopes),
            grad_y=np.r_[self.grad_y, zeros],
            demand=np.r_[self.demand, zeros],
        )
        return grown._taking(np.r_[: self.size, self.size + np.argsort(grown.members[self.size :], kind="stable")])

    def renewed(self, keep: Flags, offered: Ints) -> Self:
        """Return the column with the entries to `keep` and the `offered` members. The halo loses what no list has."""
        first = self.members[0]
        is_own = (offered >= first) & (offered < first + self.size)
        place = np.where(is_own, offered - first, self.size + np.searchsorted(self.members[self.size :], offered))
        lists = self.lists.renewed(keep, np.where(offered < 0, -1, place).astype(np.int32))
        is_used = np.bincount(lists.point, minlength=len(self.members)) > 0
        is_used[: self.size] = True
        return replace(self, lists=lists)._taking(np.flatnonzero(is_used))

    def _taking(self, kept: Ints) -> Self:
        """Return the column with the members at these places, in this order. They must include all that are listed."""
        new_place = np.zeros(len(self.members), np.int32)
        new_place[kept] = np.arange(len(kept))
        lists, fit = replace(self.lists, point=new_place[self.lists.point]), Fit(self.fit.values[kept], self.fit.slopes)
        return type(self)(
            self.members[kept], self.x[kept], lists, fit, self.sigma, self.grad_y[kept], self.demand[kept]
        )


class ChunkColumns(tuple[Column, ...]):
    """The columns of the blocks of one chunk."""

    def nonzeros(self) -> WorkingSet:
        return WorkingSet.joined([column.global_lists().nonzero() for column in self])


class ColumnTheta(Theta):
    """θ as the columns of each chunk. They stay where they were computed, and are written only for a commit.

    Dask makes a lost result again by replaying the tasks that led to it. So once the columns are written, a cluster's
    tasks start from what was written, and a replay never reaches further back than the last commit.
    """

    def __init__(self, block_size: int, columns: ByChunk, chunks: Chunks | None = None) -> None:
        """Without the `chunks` that hold them, the columns are parts that have been written."""
        self.block_size, self.columns, self._chunks = block_size, columns, chunks
        self.parts: Sequence[Part[ChunkColumns]] = () if chunks else columns.items

    def written(self) -> Self:
        if self._chunks:
            written = self._chunks.written(self.columns)
            if self._chunks.runner.is_remote:
                self.columns = written
            self.parts, self._chunks = written.items, None
        return self

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        by_chunk = (ListedTheta(part.read().nonzeros(), self.block_size).tiles() for part in self.written().parts)
        return joined_tiles(tile for tiles in by_chunk for tile in tiles).items()
