"""What the fits of an ensemble and of a few planes share: they sample the rows, meet a store, and sum the other rows.

A store gets each part of the work as it is finished, so that the same fit can carry on from there.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple, TypeVar, cast

import numpy as np

from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.runners import current_runner, one_blas_thread
from dcvx._ensemble.least_squares import gram
from dcvx._ensemble.sampling import Data, Folds, Sampled, Settings, hashes_of, sample_rows
from dcvx._fitting.solving import warm_up
from dcvx._ingest.rows import BATCH_WORK, Rows
from dcvx._kernels.jit import Floats
from dcvx._model.sums.model import SumModel
from dcvx._problem.points import Sample
from dcvx._problem.scaling import Scaling
from dcvx._store.files import Location
from dcvx._store.models import PackedStore
from dcvx._store.root import Root, check_usable
from dcvx._store.schema import Contents, kinds

M = TypeVar("M", bound=SumModel)
# A table gives a member's regressors and its target at some rows. Each comes with the fold whose rows it sums over.
Tables = Sequence[tuple[int, Callable[[Data], Floats]]]

_ROWS_WORTH_TASKS = 100  # Fewer are fitted sooner than tasks are sent.
_SECONDS_BETWEEN_CHECKPOINTS = 10.0
_REVISION = 2  # Parts from before this revision of the folds and the weights cannot be used, and are fitted again.


class Run(NamedTuple):
    """This is what a fit has to hand once its rows are sampled."""

    rows: Rows
    sampled: Sampled
    settings: Settings
    store: PackedStore | None
    announce: Announce
    began: float  # It is a time.time(), which means the same on the workers.

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        """Give a runner for the tasks that work on the sample."""
        with current_runner(parallel=len(self.sampled.hashes) >= _ROWS_WORTH_TASKS) as runner:
            if runner.is_remote:
                warm_up()
            yield runner

    def keep(self, name: str, part: Contents) -> None:
        """Put a finished part of the work in the store, if there is one."""
        if self.store:
            self.store.commit_part(name, Contents({**part.attributes, "revision": _REVISION}, part.arrays))

    def kept(self, name: str) -> Contents | None:
        part = self.store.parts().get(name) if self.store else None
        return part if part and part.attributes.get("revision") == _REVISION else None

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
    run = Run(rows, sampled, settings, None, announce, began)
    if store is None:
        with one_blas_thread():
            return fit(run)
    if (root := Root.find(store, sampled.identity)) and root.attributes.get("result"):
        model = cast(M, kinds.decode(PackedStore(root).result()))
        if not model.shortfall():  # A fit that was cut short carries on.
            return model
    with Root.claim(store, sampled.identity) as root, one_blas_thread():
        model = fit(run._replace(store=PackedStore(root)))
        PackedStore(root).commit_result(kinds.encode(model), keep_parts=bool(model.shortfall()))
    return model


def streamed_sums(run: Run, folds: Folds, tables: Tables) -> tuple[Floats, ...] | None:
    """Sum the `gram` of each table over the rows that are not in the sample. Give None if the time runs out."""
    rows, sampled = run.rows, run.sampled
    settings = run.settings._replace(fold_of_row=None)  # The tasks do not need that array, which may be long.
    work = partial(_sum_piece, sampled.scaling, settings, int(sampled.hashes[-1]), folds, tables)
    totals, done = tuple(gram(table, sampled.data.first(0)) for _, table in tables), 0
    ends = np.cumsum(sampled.lengths).tolist()
    kept = run.kept("sums")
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
                run.keep("sums", Contents({"rows": ends[done - 1]}, arrays))
            run.announce("summing all rows", f"{done / len(ends):.0%}")
            if is_late and done < len(ends):
                return None
    return totals


def _sum_piece(
    scaling: Scaling, settings: Settings, ceiling: int, folds: Folds, tables: Tables, batches: Iterator[Sample]
) -> tuple[Floats, ...]:
    """Sum the tables over one piece of the rows. The `ceiling` is the highest hash in the sample."""
    totals = [np.zeros(())] * len(tables)
    for batch in batches:
        hashes, data = hashes_of(batch, settings.seed), Data.of(batch, scaling)._replace(threshold=settings.threshold)
        fold_of_row = np.where((hashes > ceiling) & (data.weight > 0), folds.of_rows(hashes), -1)
        parts = [data.take(fold_of_row == fold) for fold in range(folds.size)]
        for at, (fold, table) in enumerate(tables):
            totals[at] = totals[at] + gram(table, parts[fold])
    return tuple(totals)
