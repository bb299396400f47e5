"""A working set that is too large for one process, and so is kept in runs of planes."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from dcvx._problem.theta import ListedTheta, Pair, Theta, Tile
from dcvx._problem.working_set import WorkingSet


class Receipt(NamedTuple):
    """For the lists of the planes start:stop."""

    start: int
    stop: int
    entries: int
    name: int
    checksum: int


class StoredLists(Theta):
    """A working set that tasks write in runs of planes, once. The driver collects only receipts."""

    def __init__(self, block_size: int, receipts: Sequence[Receipt]) -> None:
        self.block_size, self.receipts = block_size, receipts

    @abstractmethod
    def write(self, lists: WorkingSet) -> Receipt: ...

    @abstractmethod
    def read_run(self, receipt: Receipt) -> WorkingSet: ...

    @abstractmethod
    def with_receipts(self, receipts: Sequence[Receipt]) -> Self: ...

    def __len__(self) -> int:
        return sum(receipt.entries for receipt in self.receipts)

    def write_strips(self, lists: WorkingSet, strips: Sequence[slice]) -> list[Receipt]:
        """Write the lists of a run of planes, cut where the strips meet."""
        parts = (_overlap(lists, strip) for strip in strips)
        return [self.write(part) for part in parts if len(part.owner)]

    def part(self, planes: slice) -> Self:
        """All that a task needs to read these planes."""
        return self.with_receipts([run for run in self.receipts if run.start < planes.stop and planes.start < run.stop])

    def read_planes(self, planes: slice) -> WorkingSet:
        return WorkingSet.joined([_overlap(self.read_run(run), planes) for run in self.part(planes).receipts])

    def read_nonzero(self) -> WorkingSet:
        return WorkingSet.joined([self.read_run(run).nonzero() for run in self.receipts])

    def balanced_runs(self, count: int) -> list[slice]:
        """At most `count` runs of planes, with about as many entries in each."""
        stops = [0, *(run.stop for run in self.receipts)]
        totals = np.cumsum([0, *(run.entries + run.stop - run.start for run in self.receipts)])
        cuts = np.unique(np.interp(np.linspace(0, totals[-1], count + 1), totals, stops).round().astype(int)).tolist()
        return [slice(*ends) for ends in pairwise(cuts)]

    def pairs(self) -> Iterable[Pair]:
        return (pair for pair, _ in self.tiles())

    def read(self, pair: Pair) -> Tile:
        return self._plane_block(pair[1]).read(pair)

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        size = self.block_size
        cuts = sorted({0, *(-(-run.stop // size) * size for run in self.receipts)})
        for ends in pairwise(cuts):
            yield from ListedTheta(self.read_planes(slice(*ends)), size).tiles()

    def _plane_block(self, block: int) -> ListedTheta:
        size = self.block_size
        return ListedTheta(self.read_planes(slice(block * size, (block + 1) * size)), size)


def _overlap(lists: WorkingSet, planes: slice) -> WorkingSet:
    start, stop = np.searchsorted(lists.owner, [planes.start, planes.stop]).tolist()
    return lists.part(slice(start, stop))
