"""What the fits of an ensemble and of a few planes share: they sample the rows, meet a store, and sum the other rows.

A store gets each part of the work as it is finished, so that the same fit can carry on from there.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.runners import current_runner, one_blas_thread
from dcvx._ensemble.least_squares import gram
from dcvx._ensemble.sampling import Data, Folds, Sampled, Settings, hashes_of, sample_rows
from dcvx._fitting.solving import warm_up
from dcvx._ingest.rows import BATCH_WORK, Rows
from dcvx._kernels.jit import Floats
from dcvx._model.identity import Identity
from dcvx._model.sums.model import SumModel
from dcvx._problem.points import Sample
from dcvx._problem.scaling import Scaling
from dcvx._store.files import Location
from dcvx._store.models import PackedStore
from dcvx._store.root import Root, check_usable
from dcvx._store.schema import Contents, kinds

M = TypeVar("M", bound=SumModel)
Tables = Sequence[tuple[int, Callable[[Data], Floats]]]  # Each table comes with the fold whose rows it sums over.

_ROWS_WORTH_TASKS = 100  # Fewer are fitted sooner than tasks are sent.
_SECONDS_BETWEEN_CHECKPOINTS = 10.0
_REVISION = 2  # Parts from before this revision of the folds and the weights cannot be used, and are fitted again.


class Checkpoints:
    """This keeps the finished parts of a fit in its store, and does nothing if there is none."""

    def __init__(self, store: PackedStore | None) -> None:
        self._store = store
        parts = store.parts() if store else {}
        self.found = {name: part for name, part in parts.items() if part.attributes.get("revision") == _REVISION}

    def keep(self, name: str, part: Contents) -> None:
        if self._store:
            self._store.commit_part(name, Contents({**part.attributes, "revision": _REVISION}, part.arrays))

    def finish(self, model: Any) -> None:
        if self._store:
            self._store.commit_result(kinds.encode(model), keep_parts=bool(model.shortfall()))


@contextmanager
def checkpoints_in(location: Location | None, identity: Identity) -> Iterator[Checkpoints]:
    if location is None:
        yield Checkpoints(None)
    else:
        with Root.claim(location, identity) as root:
            yield Checkpoints(PackedStore(root))


def finished_model(location: Location | None, identity: Identity) -> Any:
    """Give the model of this very fit, if the store holds one that was not cut short."""
    root = None if location is None else Root.find(location, identity)
    if not (root and root.attributes.get("result")):
        return None
    model = kinds.decode(PackedStore(root).result())
    return None if model.shortfall() else model


class Run(NamedTuple):
    """This is what a fit has to hand once its rows are sampled."""

    rows: Rows
    sampled: Sampled
    settings: Settings
    checkpoints: Checkpoints
    announce: Announce
    began: float  # It is a time.time(), which means the same on the workers.

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        """Give a runner for the tasks that work on the sample."""
        with current_runner(parallel=len(self.sampled.hashes) >= _ROWS_WORTH_TASKS) as runner:
            if runner.is_remote:
                warm_up()
            yield runner

    @property
    def deadline(self) -> float:
        return self.began + (self.settings.max_time or math.inf)

    @property
    def is_late(self) -> bool:
        return time.time() >= self.deadline

    @property
    def seconds(self) -> float:
        return time.time() - self.began


def run_fit(fit: Callable[[Run], M], rows: Rows, settings: Settings, store: Location | None, announce: Announce) -> M:
    began = time.time()
    if store is not None:
        check_usable(store)
    with current_runner(remote=rows.is_lazy) as runner:
        sampled = sample_rows(rows, settings, runner, announce)
    if model := finished_model(store, sampled.identity):
        return cast(M, model)
    with checkpoints_in(store, sampled.identity) as checkpoints, one_blas_thread():
        fitted = fit(Run(rows, sampled, settings, checkpoints, announce, began))
        checkpoints.finish(fitted)
    return fitted


def streamed_sums(run: Run, folds: Folds, tables: Tables) -> tuple[Floats, ...] | None:
    """Sum the `gram` of each table over the rows that are not in the sample. Give None if the time runs out."""
    rows, sampled = run.rows, run.sampled
    work = _Summing(sampled.scaling, run.settings.threshold, run.settings.seed, int(sampled.hashes[-1]), folds, tables)
    totals, done = tuple(gram(table, sampled.data.first(0)) for _, table in tables), 0
    ends = np.cumsum(sampled.lengths).tolist()
    kept = run.checkpoints.found.get("sums")
    if kept and kept.attributes["rows"] in ends:  # The sums are of no use if the chunks have changed.
        totals = tuple(kept.arrays[str(at)] for at in range(len(tables)))
        done = ends.index(kept.attributes["rows"]) + 1
    if done < len(ends) and run.is_late:
        return None
    left, kept_at = replace(rows, pieces=rows.pieces[done:], sample=None), time.monotonic()
    with current_runner(remote=rows.is_lazy) as runner:
        for results in left.each("sum-rows", lambda: work, runner, sum(total.nbytes for total in totals), BATCH_WORK):
            totals = tuple(reduce(np.add, parts) for parts in zip(totals, *results, strict=True))
            done += len(results)
            if (is_late := run.is_late) or time.monotonic() - kept_at >= _SECONDS_BETWEEN_CHECKPOINTS:
                arrays, kept_at = {str(at): total for at, total in enumerate(totals)}, time.monotonic()
                run.checkpoints.keep("sums", Contents({"rows": ends[done - 1]}, arrays))
            run.announce("summing all rows", f"{done / len(ends):.0%}")
            if is_late and done < len(ends):
                return None
    return totals


@dataclass(frozen=True)
class _Summing:
    """This is the task that sums the tables over one piece of the rows."""

    scaling: Scaling
    threshold: float
    seed: int
    ceiling: int  # This is the highest hash in the sample.
    folds: Folds
    tables: Tables

    def __call__(self, samples: Iterator[Sample]) -> tuple[Floats, ...]:
        totals = [np.zeros(())] * len(self.tables)
        for sample in samples:
            hashes = hashes_of(sample, self.seed)
            data = Data.of(sample, self.scaling)._replace(threshold=self.threshold)
            fold_of_row = np.where((hashes > self.ceiling) & (data.weight > 0), self.folds.of_rows(hashes), -1)
            parts = [data.take(fold_of_row == fold) for fold in range(self.folds.size)]
            for at, (fold, table) in enumerate(self.tables):
                totals[at] = totals[at] + gram(table, parts[fold])
        return tuple(totals)
