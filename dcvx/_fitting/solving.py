"""Wiring up a solver with its workers and its storage, and deciding when it commits.

Every certified fit gets its main loop from `solving`: the user's own, a fold's, a frontier's and an ensemble's.
"""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache, partial
from types import FrameType
from typing import Any

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Runner
from dcvx._fitting.compile_ahead import tiny_problem
from dcvx._fitting.plan import Plan, check_disk
from dcvx._problem.problem import Problem
from dcvx._solvers.loop import Limits, Loop
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.paper.dense_papg import DensePapg
from dcvx._solvers.solver import Solver, Tuning
from dcvx._store.files import temporary_parent
from dcvx._store.store import Store, read_problem
from dcvx._store.temporary import Temporary

_WORK_PER_COMMIT = 30.0  # This ratio of work to commits keeps them, with reading them back, under a tenth of the time.
_LONGEST_INTERVAL = 300.0  # One slow commit must not put off the next by more seconds than these.


@contextmanager
def solving(problem: Problem, runner: Runner, plan: Plan | None = None, store: Store | None = None) -> Iterator[Loop]:
    """Yield a main loop for the problem, ready to run. Without a plan, it is ALCC-Newton in memory.

    With a store, which must hold the problem already, the loop starts from the last checkpoint there. Without one,
    any temporary files are removed at the end of the block.
    """
    method, tuning, on_disk = (plan.method, plan.tuning, plan.on_disk) if plan else (AlccNewton, Tuning(), False)
    if runner.is_remote:
        warm_up(DensePapg if issubclass(method, DensePapg) else AlccNewton)
    if store:
        store.check_visible(runner)
        flow = Flow.of(problem, runner, partial(read_problem, store.url, store.facts))
        yield Loop(flow, method, store, tuning, store.last_checkpoint())
        return
    if plan and on_disk:
        check_disk(plan.footprint, temporary_parent())
    with closing(Temporary(problem, runner, on_disk)) as storage:
        yield Loop(Flow.of(problem, runner), method, storage, tuning, None)


@cache
def warm_up(method: type[Solver] = AlccNewton) -> None:
    """Compile a method's kernels in the driver, so that workers which share its cache only have to load them.

    Compiling leaves a process about 200 MB larger, which a small worker cannot spare.
    """
    problem = tiny_problem()
    with solving(problem, Runner(1), Plan(method, Tuning(), problem.block_size)) as loop:
        loop.run(Limits(tol=1e-6, max_iter=3))


class Commits:
    """It commits a running fit after every iteration, or now and then if the method's iterations are short."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._committed_iterations, self._due = len(loop.history), 0.0
        self._handlers: dict[int, Any] = {}  # They handled each signal before `holding_signals`.
        self._held_signal: int | None = None

    def commit_if_due(self) -> None:
        if not self._loop.commits_by_time or time.monotonic() >= self._due:
            self.commit()

    def commit(self) -> None:
        if self._is_behind:
            began = time.monotonic()
            self._loop.commit()
            ended = time.monotonic()
            self._committed_iterations = len(self._loop.history)
            self._due = ended + min(_WORK_PER_COMMIT * (ended - began), _LONGEST_INTERVAL)

    @contextmanager
    def holding_signals(self) -> Iterator[None]:
        """Hold back Ctrl-C and SIGTERM while a store lacks finished iterations. A second signal acts at once.

        A solver's state is whole only between iterations, so the fit has to call `obey_held_signal` there.
        """
        can_lose_work = self._loop.commits_by_time and isinstance(self._loop.storage, Store)
        try:
            if can_lose_work and threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    if signal.getsignal(number) not in (signal.SIG_IGN, None):
                        self._handlers[number] = signal.signal(number, self._hold)
            yield
        finally:
            for signalled, handler in self._handlers.items():
                signal.signal(signalled, handler)
            if self._held_signal:
                self._deliver(self._held_signal, None)

    def obey_held_signal(self) -> None:
        """If a signal is being held back, commit and then let it act."""
        if self._held_signal:
            self.commit()
        if self._held_signal:  # A second signal during the commit has acted for both.
            self._deliver(self._held_signal, None)

    @property
    def _is_behind(self) -> bool:
        return len(self._loop.history) > self._committed_iterations

    def _hold(self, number: int, frame: FrameType | None) -> None:
        if self._held_signal or not self._is_behind:
            self._deliver(number, frame)
            return
        self._held_signal = number
        logging.getLogger("dcvx").warning("dcvx is saving this iteration before it stops. Interrupt again to stop now.")

    def _deliver(self, number: int, frame: FrameType | None) -> None:
        self._held_signal = None
        if callable(handler := self._handlers[number]):
            handler(number, frame)
        else:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
