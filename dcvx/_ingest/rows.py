"""A user's rows as pieces that tasks read, wherever they come from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from dask import delayed

from dcvx._dataflow.graph import Runner
from dcvx._kernels.jit import Ints
from dcvx._problem.columns import Columns
from dcvx._problem.points import Sample

_Result = TypeVar("_Result")
Work = Callable[[Iterator[Sample]], _Result]

BATCH_BYTES = 1 << 23  # of rows that a task works on at once
_WAVE_BYTES = 1 << 27  # of results that reach the driver at once
_PIECES_PER_SLOT = 8


@dataclass(frozen=True)
class Rows:
    """A piece is a function that yields checked samples, and its arguments, which may be Dask's `Delayed`."""

    columns: Columns
    pieces: Sequence[tuple[Any, ...]]
    sample: Sample | None = None  # all of the rows, if they are in memory
    piece_bytes: float = 0  # what a task holds of the source, where that is known

    @classmethod
    def of(cls, sample: Sample, columns: Columns) -> "Rows":
        step = 8 * rows_per_batch(sample.X.shape[1])
        parts = [sample.take(slice(start, start + step)) for start in range(0, len(sample.y) or 1, step)]
        parts[0] = parts[0]._replace(dropped=sample.dropped)
        return cls(columns, [(partial(iter, [part]),) for part in parts], sample)

    @property
    def is_lazy(self) -> bool:
        return self.sample is None

    def mapped(self, change: Callable[[Sample], Sample]) -> "Rows":
        if self.sample is not None:
            return Rows.of(change(self.sample), self.columns)
        return replace(self, pieces=[(partial(_mapped, change, read), *given) for read, *given in self.pieces])

    def take(self, chosen: Ints) -> "Rows":
        """Of rows in memory."""
        return self.mapped(lambda sample: sample.take(chosen))

    def task(self, name: str, work: Work[Any], piece: int) -> Any:
        read, *arguments = self.pieces[piece]
        return delayed(partial(_work_on, work, read), name=name)(*arguments)

    def each(
        self, name: str, work: Callable[[], Work[_Result]], runner: Runner, result_bytes: float
    ) -> Iterator[list[_Result]]:
        """The pieces' results in order, a wave at a time. `work` is asked anew for each wave.

        The first waves are small, so that bad input is found early.
        """
        if self.sample is not None and len(self.pieces) == 1:  # Dask would take longer to start than the work
            yield [work()(iter([self.sample]))]
            return
        done = 0
        while done < len(self.pieces):
            slots = runner.slots
            count = max(1, min(max(done, slots), _PIECES_PER_SLOT * slots, int(_WAVE_BYTES / result_bytes) or slots))
            guarded = partial(_result_or_error, work())
            wave = range(done, min(done + count, len(self.pieces)))
            results = runner.compute([self.task(name, guarded, piece) for piece in wave])
            for result in results:
                if isinstance(result, ValueError):
                    raise result
            yield results
            done = wave.stop


def rows_per_batch(n_features: int) -> int:
    return max(1, BATCH_BYTES // (8 * (n_features + 2)))


def _mapped(change: Callable[[Sample], Sample], read: Callable[..., Iterator[Sample]], *given: Any) -> Iterator[Sample]:
    return map(change, read(*given))


def _work_on(work: Work[_Result], read: Callable[..., Iterator[Sample]], *arguments: Any) -> _Result:
    return work(read(*arguments))


def _result_or_error(work: Work[_Result], samples: Iterator[Sample]) -> _Result | ValueError:
    """Raised in a task, the error would be that of whichever bad piece ran first, and come with a worker's log."""
    try:
        return work(samples)
    except ValueError as error:
        return error
