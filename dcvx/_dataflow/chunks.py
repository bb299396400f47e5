"""A problem in chunks, and the task graphs that work on all of them.

A *chunk* is a run of whole blocks, in k-d order. It is the most that a task holds at once, so nothing that is computed
here needs a whole vector in any process. A small problem is one chunk.

Tasks pass their large values on as parts. With enough memory the parts are held, and each chunk stays on its worker.
Otherwise they are *spilled*: each task writes its parts to the storage, and reads the others' one at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby, pairwise
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from dcvx._common.parts import IN_MEMORY, Generation, HeldPart, Part
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Graph, Place, Runner
from dcvx._kernels.jit import Floats, Ints
from dcvx._problem.problem import Problem, RoutedProblem
from dcvx._problem.variables import NO_COEF, Fit

_Record = TypeVar("_Record", bound=tuple[Any, ...])


@dataclass(frozen=True, eq=False)
class ByChunk:
    """A task argument for each chunk: a value, a task or a future. With a `field`, it stands for that attribute."""

    items: Sequence[Any]
    field: str | None = None

    def __getitem__(self, field: str) -> "ByChunk":
        return ByChunk(self.items, field)


class Chunk(NamedTuple):
    """What a task knows of the chunk that it works on. `points` gives the problem on that chunk's points alone."""

    points: Part[Problem]
    number: int
    starts: Ints  # Chunk k has the points from starts[k] up to starts[k + 1].
    threads: int
    into: Generation

    @property
    def first(self) -> int:
        return int(self.starts[self.number])


@dataclass(frozen=True)
class Chunks:
    """The chunks of a problem, with the workers that they are on, and the storage that their parts can go to."""

    problem: Problem
    runner: Runner
    starts: Ints
    points: ByChunk
    places: Sequence[Place]
    new_generation: Callable[[], Generation] = Generation
    spills: bool = False

    @classmethod
    def cut(cls, flow: Flow, starts: Ints, coef: Floats = NO_COEF, value_multipliers: Floats = NO_COEF) -> Self:
        """Cut a problem that every worker holds. With `coef`, its linear term is fixed."""
        chunks = cls(flow.problem, flow.runner, starts, ByChunk([]), flow.runner.places(len(starts) - 1))
        rows = ByChunk([slice(*ends) for ends in pairwise(starts.tolist())])
        return replace(chunks, points=chunks._held("cut-points", _cut, flow.shared, rows, coef, value_multipliers))

    @classmethod
    def routed(cls, problem: RoutedProblem, runner: Runner) -> Self:
        """Open a problem whose points are in a store. Each task reads those that it needs."""
        return cls(problem, runner, problem.starts, ByChunk(problem.chunks), [None] * len(problem.chunks))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def using(self, new_generation: Callable[[], Generation], spills: bool) -> Self:
        """Return these chunks with a storage. Unless parts are spilled, the workers read their points only now."""
        chunks = replace(self, new_generation=new_generation, spills=spills, places=self.runner.places(len(self)))
        return chunks if spills else replace(chunks, points=chunks._held("read-points", _in_memory, self.points))

    def split(self, fit: Fit) -> ByChunk:
        """Send each chunk its share of a fit that the driver holds."""
        shares = (Fit(fit.values[start:stop], fit.slopes[start:stop]) for start, stop in pairwise(self.starts))
        return self._held("share-fit", _in_memory, ByChunk([HeldPart(share) for share in shares]))

    def map(self, name: str, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Run one task for each chunk, as `Step.each` does, and return their small results."""
        step = Step(self)
        return step.run(fetch=[step.each(name, function, *args)])[0]

    def values(self, parts: ByChunk) -> list[Any]:
        """Bring the values of all the parts to the driver, which must have room for them."""
        return [part.read() for part in Step(self).run(fetch=[parts])[0]]

    def made(self, name: str, function: Callable[..., Part[Any]], *args: Any) -> ByChunk:
        """Run one task for each chunk, as `Step.each` does, and leave the parts that they make where they are."""
        step = Step(self)
        return step.run(keep=[step.each(name, function, *args)])[0]

    def written(self, parts: ByChunk) -> ByChunk:
        """Return the parts in a form that can be committed, and that no worker has to hold."""
        if all(isinstance(item, Part) and not isinstance(item, HeldPart) for item in parts.items):
            return parts
        return ByChunk(self.map("write-chunk", _written, parts, self.new_generation()))

    def _held(self, name: str, function: Callable[..., Any], *args: Any) -> ByChunk:
        step = Step(self)
        return step.run(keep=[step.add(name, function, *args)])[0]


class Step:
    """One task graph over the chunks."""

    def __init__(self, chunks: Chunks) -> None:
        self._chunks, self._graph = chunks, Graph()
        # One chunk in this process needs no scheduler, which would take longer than a small problem's tasks.
        self._is_eager = len(chunks) == 1 and not chunks.runner.is_remote

    def each(self, name: str, function: Callable[..., Any], *args: Any) -> ByChunk:
        """Add the task `function(chunk, *args)` for each `Chunk`. It gets its own item of any `ByChunk`."""
        chunks, runner = self._chunks, self._chunks.runner
        threads = runner.threads_per_host if len(chunks) == 1 else runner.threads_each(len(chunks))
        common = chunks.starts, threads, chunks.new_generation() if chunks.spills else IN_MEMORY
        return self.add(name, _on_chunk, function, chunks.points, ByChunk(range(len(chunks))), common, *args)

    def add(self, name: str, function: Callable[..., Any], *args: Any) -> ByChunk:
        """Add the task `function(*args)` for each chunk."""
        fields = tuple(arg.field if isinstance(arg, ByChunk) else None for arg in args)
        tasks = []
        for number, place in enumerate(self._chunks.places):
            own = (arg.items[number] if isinstance(arg, ByChunk) else arg for arg in args)
            tasks.append(self._task(name, place, _called, function, fields, *own))
        return ByChunk(tasks)

    def shared(self, name: str, own: ByChunk) -> ByChunk:
        """Give every chunk a tuple of all the chunks' items. They go straight from worker to worker, once each."""
        by_worker = self._by_worker(name, own)
        if len(by_worker) == 1:
            return ByChunk(by_worker * len(self._chunks))
        places = self._chunks.places
        everywhere = {place: self._task(name, place, _chained, by_worker) for place in dict.fromkeys(places)}
        return ByChunk([everywhere[place] for place in places])

    def run(self, keep: Sequence[ByChunk] = (), fetch: Sequence[ByChunk] = ()) -> list[Any]:
        """Return a `ByChunk` that later steps can use for each of `keep`, and then a list for each of `fetch`."""
        runner = self._chunks.runner
        if not runner.is_remote or self._chunks.spills:  # Then parts cost nothing to fetch.
            lists = self._fetched([*keep, *fetch], [])[1]
            return [*map(ByChunk, lists[: len(keep)]), *lists[len(keep) :]]
        held, lists = self._fetched(fetch, [task for one in keep for task in one.items])
        count = len(self._chunks)
        return [*(ByChunk(held[k * count : (k + 1) * count], one.field) for k, one in enumerate(keep)), *lists]

    def _fetched(self, wanted: Sequence[ByChunk], kept: list[Any]) -> tuple[list[Any], list[list[Any]]]:
        collectors = [self._by_worker("collect-results", one) for one in wanted]
        tasks = list(chain(*collectors))
        if not self._is_eager:
            held = self._chunks.runner.hold(self._graph, kept + tasks)
            kept, tasks = held[: len(kept)], self._chunks.runner.fetch(held[len(kept) :])
        results = iter(tasks)
        return kept, [[item for _ in one for item in next(results)] for one in collectors]

    def _by_worker(self, name: str, own: ByChunk) -> list[Any]:
        """Add a task on each worker that picks the wanted field, so that the rest of a result does not travel."""
        runs = groupby(zip(self._chunks.places, own.items, strict=True), key=lambda pair: pair[0])
        return [self._task(name, place, _picked, own.field, [item for _, item in run]) for place, run in runs]

    def _task(self, name: str, place: Place, function: Callable[..., Any], *args: Any) -> Any:
        return function(*args) if self._is_eager else self._graph.add(name, function, *args, place=place)


def chunk_starts(problem: Problem, count: int) -> Ints:
    """Cut the points into at most `count` chunks, with nearly equal numbers of blocks."""
    count = min(count, problem.n_blocks)
    return np.minimum(np.arange(count + 1) * problem.n_blocks // count * problem.block_size, problem.size)


def at_points(read: Callable[[int, Ints], _Record], starts: Ints, points: Ints) -> _Record:
    """Look up a record of arrays at some points. `read(k, rows)` gives it at rows of chunk k, and is called once."""
    if len(starts) == 2 or not len(points):
        return read(0, points)
    chunk = np.searchsorted(starts[1:], points, side="right")
    order = np.argsort(chunk, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(chunk[order])) + 1)
    pieces = [read(int(chunk[run[0]]), points[run] - starts[chunk[run[0]]]) for run in runs]
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    return type(pieces[0])(*(np.concatenate(arrays)[back] for arrays in zip(*pieces, strict=True)))


def rows_of(parts: Sequence[Part[_Record]], starts: Ints, points: Ints) -> _Record:
    """Look up some points in a record whose arrays have a row for each point of a chunk."""

    def read(number: int, rows: Ints) -> _Record:
        record = parts[number].read()
        return type(record)(*(array[rows] for array in record))

    return at_points(read, starts, points)


def _on_chunk(function: Callable[..., Any], points: Part[Problem], number: int, common: Any, *args: Any) -> Any:
    return function(Chunk(points, number, *common), *args)


def _called(function: Callable[..., Any], fields: Sequence[str | None], *args: Any) -> Any:
    return function(*(getattr(arg, field) if field else arg for arg, field in zip(args, fields, strict=True)))


def _picked(field: str | None, results: list[Any]) -> tuple[Any, ...]:
    return tuple(getattr(result, field) if field else result for result in results)


def _chained(runs: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    return tuple(chain(*runs))


def _cut(problem: Problem, rows: slice, coef: Floats, value_multipliers: Floats) -> Part[Problem]:
    problem = problem.with_value_multipliers(value_multipliers)
    is_free = problem.datafit.n_terms and not len(coef)
    return HeldPart((problem if is_free else problem.at(coef)).part(np.arange(rows.start, rows.stop)))


def _in_memory(part: Part[Any]) -> Part[Any]:
    return HeldPart(part.read())


def _written(_: Chunk, part: Part[Any], into: Generation) -> Part[Any]:
    return into.write(part.read())
