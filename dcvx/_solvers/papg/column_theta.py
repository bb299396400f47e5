"""θ as the blocks' columns: held by the workers that computed them, or written down."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, Self

from dcvx._dataflow.graph import Graph, Place, Runner
from dcvx._problem.theta import ListedTheta, Pair, Theta, Tile
from dcvx._solvers.papg.block_solve import Run, Solved
from dcvx._solvers.papg.column import Column


class WrittenColumns(Theta):
    """Columns that tasks write, once. Each write gives a receipt, which the driver collects in the blocks' order."""

    def __init__(self, block_size: int, receipts: Sequence[Any]) -> None:
        self.block_size, self.receipts = block_size, receipts

    @abstractmethod
    def write(self, column: Column) -> Any: ...

    @abstractmethod
    def read_column(self, receipt: Any) -> Column: ...

    @abstractmethod
    def with_receipts(self, receipts: Sequence[Any]) -> Self: ...

    def written(self) -> Self:
        return self

    def argument(self, graph: Graph, run: range, place: Place) -> Any:
        return graph.add("read-column", _read, self.with_receipts(self.receipts[run.start : run.stop]), place=place)

    def theta_of(self, receipt: Any) -> Theta:
        """One column's multipliers."""
        return ListedTheta(self.read_column(receipt).global_lists(), self.block_size)

    def pairs(self) -> Iterable[Pair]:
        return (pair for receipt in self.receipts for pair in self.theta_of(receipt).pairs())

    def read(self, pair: Pair) -> Tile:
        return self.theta_of(self.receipts[pair[1]]).read(pair)

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        return (tile for receipt in self.receipts for tile in self.theta_of(receipt).tiles())


class MemoryColumns(WrittenColumns):
    """Without a store, a column is its own receipt."""

    def write(self, column: Column) -> Column:
        return column

    def read_column(self, receipt: Column) -> Column:
        return receipt

    def with_receipts(self, receipts: Sequence[Any]) -> Self:
        return type(self)(self.block_size, receipts)


class HeldColumns(Theta):
    """The results of an iteration's block solves, which stay on their workers as the inputs of the next.

    Dask makes a lost result again by replaying the tasks that led to it, which are all pure. Once the columns are
    written, their tasks start from what was written, so a replay never reaches further back than the last commit.
    """

    def __init__(
        self, held: dict[range, Any], runner: Runner, new_columns: Callable[[], WrittenColumns], block_size: int
    ) -> None:
        self._held, self._runner, self._new_columns, self.block_size = held, runner, new_columns, block_size
        self._written: WrittenColumns | None = None

    def written(self) -> WrittenColumns:
        if self._written is None:
            into, graph = self._new_columns(), Graph()
            tasks = [graph.add("write-column", _write, into, run) for run in self._held.values()]
            self._written, self._held = into.with_receipts(list(chain(*self._runner.run(graph, tasks)))), {}
        return self._written

    def argument(self, graph: Graph, run: range, place: Place) -> Any:
        if self._written:
            return self._written.argument(graph, run, place)
        if run in self._held:
            return self._held[run]
        sources = [other for other in self._held if other.start < run.stop and run.start < other.stop]
        held, skipped = [self._held[other] for other in sources], run.start - sources[0].start
        return graph.add("regroup-columns", _regrouped, held, slice(skipped, skipped + len(run)), place=place)

    def pairs(self) -> Iterable[Pair]:
        return self._fetched().pairs()

    def read(self, pair: Pair) -> Tile:
        return self._fetched().read(pair)

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        return self._fetched().tiles()

    def _fetched(self) -> WrittenColumns:
        solves = chain(*self._runner.fetch(list(self._held.values())))
        return self._written or MemoryColumns(self.block_size, [solved.column for solved in solves])


Columns = HeldColumns | WrittenColumns


def arguments(columns: Columns, graph: Graph, runs: Mapping[range, Place]) -> dict[range, Any]:
    """For each run of blocks, a task argument that stands for its last solves."""
    return {run: columns.argument(graph, run, place) for run, place in runs.items()}


def _write(into: WrittenColumns, run: Run) -> list[Any]:
    return [into.write(solved.column) for solved in run]


def _read(written: WrittenColumns) -> Run:
    return tuple(Solved(written.read_column(receipt)) for receipt in written.receipts)


def _regrouped(runs: list[Run], wanted: slice) -> Run:
    return sum(runs, ())[wanted]
