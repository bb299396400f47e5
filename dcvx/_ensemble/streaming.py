"""The pass that sums over the rows that are not in the sample, a batch at a time."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dcvx._dataflow.runners import current_runner
from dcvx._ensemble.data import Data
from dcvx._ensemble.folds import Folds
from dcvx._ensemble.least_squares import gram
from dcvx._ensemble.run import Run
from dcvx._ensemble.sampling import hashes_of
from dcvx._ingest.rows import BATCH_WORK
from dcvx._kernels.jit import Floats
from dcvx._problem.points import Sample
from dcvx._problem.scaling import Scaling
from dcvx._store.schema.contents import Contents

Tables = Sequence[tuple[int, Callable[[Data], Floats]]]  # each with the fold whose rows it sums over

_SECONDS_BETWEEN_CHECKPOINTS = 10.0


def streamed_sums(run: Run, folds: Folds, tables: Tables) -> tuple[Floats, ...] | None:
    """The `gram` of each table, or None if the time ran out."""
    rows, sampled = run.rows, run.sampled
    work = _Summing(sampled.scaling, run.settings.seed, int(sampled.hashes[-1]), folds, tables)
    totals, done = tuple(gram(table, sampled.data.first(0)) for _, table in tables), 0
    ends = np.cumsum(sampled.lengths).tolist()
    if (kept := run.checkpoints.found.get("sums")) and kept.attributes["rows"] in ends:  # else the chunks have changed
        totals = tuple(kept.arrays[str(at)] for at in range(len(tables)))
        done = ends.index(kept.attributes["rows"]) + 1
    if done < len(ends) and run.is_late:
        return None
    left, kept_at = replace(rows, pieces=rows.pieces[done:], sample=None), time.monotonic()
    with current_runner(remote=rows.is_lazy) as runner:
        for wave in left.each("sum-rows", lambda: work, runner, sum(total.nbytes for total in totals), BATCH_WORK):
            totals, done = tuple(reduce(np.add, parts) for parts in zip(totals, *wave, strict=True)), done + len(wave)
            if (is_late := run.is_late) or time.monotonic() - kept_at >= _SECONDS_BETWEEN_CHECKPOINTS:
                arrays, kept_at = {str(at): total for at, total in enumerate(totals)}, time.monotonic()
                run.checkpoints.keep("sums", Contents({"rows": ends[done - 1]}, arrays))
            run.announce("summing all rows", f"{done / len(ends):.0%}")
            if is_late and done < len(ends):
                return None
    return totals


@dataclass(frozen=True)
class _Summing:
    scaling: Scaling
    seed: int
    ceiling: int  # the highest hash in the sample
    folds: Folds
    tables: Tables

    def __call__(self, samples: Iterator[Sample]) -> tuple[Floats, ...]:
        totals = [np.zeros(())] * len(self.tables)
        for sample in samples:
            hashes, data = hashes_of(sample, self.seed), Data.of(sample, self.scaling)
            fold_of_row = np.where((hashes > self.ceiling) & (data.weight > 0), self.folds.of_rows(hashes), -1)
            parts = [data.take(fold_of_row == fold) for fold in range(self.folds.size)]
            for at, (fold, table) in enumerate(self.tables):
                totals[at] = totals[at] + gram(table, parts[fold])
        return tuple(totals)
