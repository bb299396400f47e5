"""When a running fit commits its state.

Compile the kernels here before a cluster needs them, so that workers which share the cache only load them.

Compiling leaves a process about 200 MB larger, which a small worker cannot spare.
"""

import math
import time
from functools import cache

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Runner
from dcvx._fitting.compile_ahead import tiny_problem
from dcvx._solvers.loop import Limits, Loop
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.paper.dense_papg import DensePapg
from dcvx._solvers.solver import Tuning
from dcvx._store.store import Store
from dcvx._store.temporary import Temporary

_WORK_PER_COMMIT = 30.0  # the time between commits, in units of the time that one takes


class Commits:
    """After every iteration, or else `by_time`: as often as keeps them, with reading them back, under a tenth."""

    def __init__(self, loop: Loop, storage: Store | Temporary, by_time: bool) -> None:
        self._loop, self._storage, self._by_time = loop, storage, by_time
        self._iteration, self._due = len(loop.history), 0.0

    def commit_if_due(self) -> None:
        if not self._by_time or time.monotonic() >= self._due:
            self.commit()

    def commit(self) -> None:
        if len(self._loop.history) > self._iteration:
            began = time.monotonic()
            self._storage.commit(self._loop.checkpoint())
            self._iteration, ended = len(self._loop.history), time.monotonic()
            self._due = ended + _WORK_PER_COMMIT * (ended - began)


@cache
def warm_up(with_dense_steps: bool) -> None:
    problem, runner = tiny_problem(), Runner(1)
    loop = Loop(
        Flow.of(problem, runner),
        DensePapg if with_dense_steps else AlccNewton,
        Temporary(problem, runner, on_disk=False),
        Tuning(),
        None,
    )
    loop.run(Limits(tol=1e-6, max_iter=3, deadline=math.inf), lambda: None)
