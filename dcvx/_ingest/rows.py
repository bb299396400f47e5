"""A user's rows as pieces that tasks read, wherever they come from.

A *piece* is what one task reads, such as a Dask chunk or a Parquet row group. The task works through it in *batches* of
a few megabytes. A pass over the rows runs the pieces in *groups*, one graph for each, so that the driver never holds
more than a group's results. The tasks of a user's own Dask collections lie *upstream* of the pieces.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from dask.sizeof import sizeof
from dask.task_spec import DataNode, GraphNode, List, TaskRef

from dcvx._common.errors import InputError, detach_cause, warn
from dcvx._dataflow.dask_internals import DISK_BARRIER, NETWORK_BARRIER
from dcvx._dataflow.graph import Graph, Runner
from dcvx._dataflow.resources import Footprint, free_memory, memory_shortfall
from dcvx._kernels.jit import Ints
from dcvx._problem.options import Columns
from dcvx._problem.points import Sample

_Result = TypeVar("_Result")
Work = Callable[[Iterator[Sample]], _Result]
Read = Callable[..., Iterator[Sample | Warning]]

BATCH_BYTES = 1 << 23  # A task works on this many bytes of rows at once.
BATCH_WORK = 8 * BATCH_BYTES  # A batch takes this much with the copies that checking, hashing and searching make.
_BATCHES_PER_PIECE = 8  # Rows in memory are cut this coarsely, since a task for each batch would not pay.
_GROUP_BYTES = 1 << 26  # This many bytes of results reach the driver at once.
_PIECES_PER_SLOT = 8  # With this many in a group, waiting for its last piece costs little.
_RESULT_COPIES = 4  # The driver makes these while it receives a group's results and joins them.


class Upstream:
    """The tasks of a user's collections. What many pieces need, such as a shuffle, is computed once and held."""

    def __init__(
        self,
        tasks: Mapping[Any, GraphNode],
        persisted: Mapping[Any, TaskRef] | None = None,
        annotations: Mapping[Any, dict[str, Any]] | None = None,
    ) -> None:
        self.tasks, self._annotations = tasks, annotations or {}
        self._persisted = persisted or {}  # A cluster keeps their data only while somebody holds these futures.
        self._held: dict[Any, Any] | None = None

    def whole(self) -> dict[Any, Any]:
        """Return the whole graph, for a collection that may be computed later and elsewhere."""
        return {**self.tasks, **self._persisted}

    def graph_for(self, pieces: Iterable[Sequence[Any]]) -> Graph:
        """Begin a graph with all the tasks that the arguments of these pieces need."""
        graph, held = Graph(), self._held or {}
        for key in self.ancestors(_keys_in(pieces), held):
            if key not in held:
                graph.tasks[key] = self.tasks[key]  # type: ignore[assignment]
            elif not isinstance(held[key], TaskRef):  # Else the cluster has it under this key.
                graph.tasks[key] = DataNode(key, held[key])  # type: ignore[assignment]
            graph.user_annotations[key] = self._annotations.get(key, {})
        return graph

    def hold_shared(self, pieces: Sequence[Sequence[Any]], runner: Runner) -> None:
        """Compute and hold what the pieces share, unless an earlier pass has."""
        if self._held is None:
            wanted = [TaskRef(key) for key in self._worth_holding(pieces)]
            held = runner.hold(self.graph_for([wanted]), wanted) if wanted else []
            self._held = {task.key: result for task, result in zip(wanted, held, strict=True)}

    def ancestors(self, keys: Iterable[Any], ends: Mapping[Any, Any] | None = None) -> set[Any]:
        """Return the keys of these tasks and of those that they need, but of none behind the `ends`."""
        found, waiting = set(), list(keys)
        while waiting:
            if (key := waiting.pop()) not in found and key in self.tasks:
                found.add(key)
                if key not in (ends or {}):
                    waiting += self.tasks[key].dependencies
        return found

    def _worth_holding(self, pieces: Sequence[Sequence[Any]]) -> set[Any]:
        """Return the last tasks that pieces share. For a shuffle through files, or a column's mean, they are tiny."""
        if len(pieces) < 2:
            return set()
        needed = self.ancestors(_keys_in(pieces))
        barriers = {key for key in needed if name_of(key).startswith((DISK_BARRIER, NETWORK_BARRIER))}
        # A cluster's shuffle cannot be left half done, so its partitions are held, and workers spill them to disk.
        network = {key for key in barriers if name_of(key).startswith(NETWORK_BARRIER)}
        shuffled = {key for key in needed if not network.isdisjoint(self.tasks[key].dependencies)}
        shared = self.ancestors(barriers | shuffled)
        # What both the first piece and the last one need is taken to be needed by all.
        shared |= self.ancestors(_keys_in(pieces[:1])) & self.ancestors(_keys_in(pieces[-1:]))
        used = _keys_in(pieces).union(*(self.tasks[key].dependencies for key in needed - shared))
        return {key for key in shared & used if not isinstance(self.tasks[key], DataNode)}


def name_of(key: Any) -> str:
    """Return the name in a task's key, without the position of its chunk."""
    return str(key[0] if isinstance(key, tuple) else key)


def _keys_in(pieces: Iterable[Sequence[Any]]) -> set[Any]:
    return set(List(*(argument for piece in pieces for argument in piece)).dependencies)


@dataclass(frozen=True)
class Rows:
    """The rows of a fit. Each piece is a function followed by its arguments, which may refer to tasks upstream.

    The function yields checked samples, and any warning for the user, who would not see one raised on a worker.
    """

    columns: Columns
    pieces: Sequence[tuple[Any, ...]]
    sample: Sample | None = None  # It has all of the rows, if they are in memory.
    piece_bytes: float = 0  # A task holds this much of the source, where that is known.
    upstream: Upstream = field(default_factory=lambda: Upstream({}))
    left_out: dict[str, int] = field(default_factory=dict)  # It counts what a file had besides these rows, by kind.
    _warned: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, sample: Sample, columns: Columns) -> "Rows":
        """Cut rows that are in memory into pieces."""
        step = _BATCHES_PER_PIECE * rows_per_batch(sample.X.shape[1])
        parts = [sample.take(slice(start, start + step)) for start in range(0, len(sample.y) or 1, step)]
        parts[0] = parts[0]._replace(dropped=sample.dropped)
        return cls(columns, [(partial(iter, [part]),) for part in parts], sample)

    @property
    def is_lazy(self) -> bool:
        return self.sample is None

    def mapped(self, change: Callable[[Sample], Sample]) -> "Rows":
        """Return rows whose every batch has gone through `change`."""
        if self.sample is not None:
            return Rows.of(change(self.sample), self.columns)
        return replace(self, pieces=[(partial(_mapped, change, read), *given) for read, *given in self.pieces])

    def take(self, chosen: Ints) -> "Rows":
        """Return the chosen rows. They have to be in memory."""
        return self.mapped(lambda sample: sample.take(chosen))

    def each(
        self, name: str, work: Callable[[], Work[_Result]], runner: Runner, result_bytes: float, work_bytes: float = 0
    ) -> Iterator[list[_Result]]:
        """Yield the pieces' results in order, a group at a time. `work()` gives each group's function of a piece.

        A result has at most `result_bytes`, and a task needs `work_bytes` besides that and its batch of rows. A pass
        that does not fit in memory is refused. The first groups are small, so that bad input is found early.
        """
        if self.sample is not None and len(self.pieces) == 1:  # Dask would take longer to start than the work.
            yield [work()(iter([self.sample]))]
            return
        if shortfall := self.shortfall(runner, result_bytes, work_bytes):
            raise InputError(
                f"Reading the rows needs {shortfall}. Use smaller chunks, fewer columns or a smaller max_points, or "
                "give the workers more memory or fewer threads."
            )
        self.upstream.hold_shared(self.pieces, runner)
        done, largest = 0, 0
        while done < len(self.pieces):
            expected = min(result_bytes, 2 * largest) if done else result_bytes
            group = self.pieces[done : done + _group_size(done, runner.slots, expected)]
            graph = self.upstream.graph_for(group)
            shared = shared_work(graph, work())
            outcomes = runner.run(graph, [graph.add(name, _outcome, shared, *piece) for piece in group])
            results = [self._accepted(*outcome) for outcome in outcomes]
            done, largest = done + len(group), max(largest, *map(_bytes_in, results))
            yield results

    def memory_budget(self, runner: Runner) -> float:
        """Return the bytes that a task has for its work and its result."""
        resources = runner.resources()
        worker = resources.worker if resources.is_remote else free_memory(0)
        return worker / min(resources.threads, max(len(self.pieces), 1)) - self._reading_bytes

    def shortfall(self, runner: Runner, result_bytes: float, work_bytes: float) -> str:
        """Say which memory is too small for a pass, with the numbers. The text is empty if none is."""
        resources, task = runner.resources(), self._reading_bytes + work_bytes + 2 * result_bytes
        return memory_shortfall(Footprint(task, min(resources.threads, len(self.pieces)) * task, 0, 0), resources)

    @property
    def _reading_bytes(self) -> float:
        return 2 * self.piece_bytes + BATCH_WORK

    def _accepted(self, result: _Result | ValueError, doubts: list[Warning]) -> _Result:
        """Raise a piece's error, or else give its warnings that are new and return its result."""
        if isinstance(result, ValueError):
            raise result
        for doubt in doubts:
            if str(doubt) not in self._warned:
                self._warned.add(str(doubt))
                warn(str(doubt), type(doubt))
        return result


def rows_per_batch(n_features: int) -> int:
    return max(1, BATCH_BYTES // (8 * (n_features + 2)))


def shared_work(graph: Graph, work: Work[Any]) -> TaskRef:
    """Make a function the result of a task, so that it is sent once to each worker and not with every piece."""
    return graph.add("share-work", partial, work)


def samples_of(read: Read, arguments: Sequence[Any], doubts: list[Warning]) -> Iterator[Sample]:
    """Yield the batches of a piece, and add its warnings to `doubts`."""
    for item in read(*arguments):
        if isinstance(item, Warning):
            doubts.append(item)
        else:
            yield item


def _group_size(done: int, slots: int, result_bytes: float) -> int:
    """Return how many pieces to read next. Groups double in size, and fill every slot if the driver has the room."""
    wanted = min(done, _PIECES_PER_SLOT * slots, _GROUP_BYTES / (result_bytes + 1))
    room = free_memory(0) / (_RESULT_COPIES * result_bytes + 1)
    return max(1, int(min(max(wanted, slots), room)))


def _bytes_in(result: Any) -> int:
    return sum(map(_bytes_in, result)) if isinstance(result, tuple) else int(sizeof(result))


def _mapped(change: Callable[[Sample], Sample], read: Read, *given: Any) -> Iterator[Sample | Warning]:
    return (item if isinstance(item, Warning) else change(item) for item in read(*given))


def _outcome(work: Work[_Result], read: Read, *arguments: Any) -> tuple[_Result | ValueError, list[Warning]]:
    """Work on one piece, and return its result or its error, with its warnings.

    If errors were raised, the user would get that of whichever bad piece ran first, and a worker's log with it.
    """
    doubts: list[Warning] = []
    try:
        return work(samples_of(read, arguments, doubts)), doubts
    except ValueError as error:
        detach_cause(error)
        return error, doubts
