"""θ as the blocks' columns: held by the workers that computed them, or written down."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

from dcvx._dataflow.graph import Graph, Runner
from dcvx._problem.theta import ListedTheta, Pair, Theta, Tile
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.papg.block_solve import Solved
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
        self, held: list[Any], runner: Runner, new_columns: Callable[[], WrittenColumns], block_size: int
    ) -> None:
        self._held, self._runner, self._new_columns, self.block_size = held, runner, new_columns, block_size
        self._written: WrittenColumns | None = None

    def written(self) -> WrittenColumns:
        if self._written is None:
            into, graph = self._new_columns(), Graph()
            tasks = [graph.add("write-column", _write, into, solved) for solved in self._held]
            self._written, self._held = into.with_receipts(self._runner.run(graph, tasks)), []
        return self._written

    def arguments(self, graph: Graph) -> list[Any]:
        return self._held if self._written is None else arguments(self._written, graph)

    def pairs(self) -> Iterable[Pair]:
        return self._fetched().pairs()

    def read(self, pair: Pair) -> Tile:
        return self._fetched().read(pair)

    def tiles(self) -> Iterable[tuple[Pair, Tile]]:
        return self._fetched().tiles()

    def _fetched(self) -> WrittenColumns:
        return self._written or MemoryColumns(self.block_size, [one.column for one in self._runner.fetch(self._held)])


Columns = HeldColumns | WrittenColumns


def arguments(columns: Columns, graph: Graph) -> list[Any]:
    """For each block, a task argument that stands for its last solve."""
    if isinstance(columns, HeldColumns):
        return columns.arguments(graph)
    return [graph.add("read-column", _read, columns.with_receipts([receipt])) for receipt in columns.receipts]


def nonzeros(columns: Columns, runner: Runner) -> WorkingSet:
    graph = Graph()
    tasks = [graph.add("collect-multipliers", _nonzeros, solved) for solved in arguments(columns, graph)]
    return WorkingSet.joined(runner.run(graph, tasks))


def _write(into: WrittenColumns, solved: Solved) -> Any:
    return into.write(solved.column)


def _read(only: WrittenColumns) -> Solved:
    return Solved(only.read_column(only.receipts[0]))


def _nonzeros(solved: Solved) -> WorkingSet:
    return solved.column.global_lists().nonzero()
