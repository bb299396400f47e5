"""What a fit has to hand once its rows are sampled, and how it meets its store."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar, cast

from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.runners import current_runner, one_blas_thread
from dcvx._ensemble.checkpoints import Checkpoints, checkpoints_in, finished_model
from dcvx._ensemble.sampling import Sampled, Settings, sample_rows
from dcvx._fitting.solving import warm_up
from dcvx._ingest.rows import Rows
from dcvx._model.sums.model import SumModel
from dcvx._store.files import Location
from dcvx._store.root import check_usable

M = TypeVar("M", bound=SumModel)

_ROWS_WORTH_TASKS = 100


class Run(NamedTuple):
    rows: Rows
    sampled: Sampled
    settings: Settings
    checkpoints: Checkpoints
    announce: Announce
    began: float  # a time.time(), which workers can read too

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        """For the tasks that work on the sample."""
        with current_runner(parallel=len(self.sampled.hashes) >= _ROWS_WORTH_TASKS) as runner:
            if runner.is_remote:
                warm_up(False)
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
