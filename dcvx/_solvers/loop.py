"""The main loop of every method: iterate, certify, record, and decide when to stop.

A method only proposes iterates. The loop keeps the best lower and upper bounds that they have given, and a fit is
optimal once the relative gap between the two is within `tol`. For γ = 0 it solves a sequence of problems with falling
γ, each from the solution of the one before.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple, Self

from dcvx._certificate.bounds import Bounds, Iterate, Schedule
from dcvx._dataflow.flow import Flow
from dcvx._problem.options import Options
from dcvx._problem.problem import Problem
from dcvx._problem.tolerances import PAPER_DUALITY_GAP, PAPER_INFEASIBILITY, STALL_IMPROVEMENT
from dcvx._solvers import gamma_path
from dcvx._solvers.solver import Snapshot, Solver, Storage, Tuning

# A last certificate aims at a third of the gap, and is repeated a few times for as long as it gains a tenth.
_LAST_AIM, _LAST_GAIN, _LAST_TRIES = 1 / 3, 0.1, 5


class Status(StrEnum):
    """How a fit ended, or how a model was derived from one. A report has the plain string."""

    OPTIMAL = "optimal"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    STALLED = "stalled"  # The gap has stopped falling.
    NUMERICAL_ERROR = "numerical_error"  # An iterate was not finite. The bounds from before it still hold.
    PAPER_RULE = "paper_rule"
    STATIONARY = "stationary"  # A frontier's steps have come to rest, and the last of them is optimal.
    COMPRESSED = "compressed"
    SMOOTHED = "smoothed"


class Record(NamedTuple):
    """The figures of one iteration. The bounds are the best so far at its γ."""

    seconds: float
    gamma: float
    objective: float
    lower_bound: float
    gap: float
    loss: float  # This and the next two describe the iterate, which need not be feasible.
    duality_gap: float
    infeasibility: float
    working_set: int


class Checkpoint(NamedTuple):
    """All that a fit needs to carry on."""

    gamma: float
    solver: Snapshot
    bounds: Bounds
    history: list[Record]


@dataclass(frozen=True)
class Limits:
    tol: float
    max_iter: int | None = None
    deadline: float = math.inf  # It is a time.time(), which workers can read too.

    @classmethod
    def from_now(cls, options: Options) -> Self:
        return cls(options.tol, options.max_iter, time.time() + (options.max_time or math.inf))


class _StallWatch:
    """It tells when the gap has not improved for `patience` iterations, or for half of those that came before."""

    def __init__(self, gap: float, patience: int) -> None:
        self._best_gap, self._patience, self._improved_at = gap, patience, 0

    def is_stalled(self, iteration: int, gap: float) -> bool:
        if gap < (1 - STALL_IMPROVEMENT) * self._best_gap:
            self._best_gap, self._improved_at = gap, iteration
        return iteration - self._improved_at >= max(self._patience, self._improved_at // 2)


class Loop:
    """A fit in progress, which begins cold or from a checkpoint. `solving` in `_fitting/solving.py` makes one."""

    def __init__(
        self, flow: Flow, method: type[Solver], storage: Storage, tuning: Tuning, start: Checkpoint | None
    ) -> None:
        self.method, self.storage, self._tuning = method, storage, tuning
        self._seeks_gamma_zero = flow.problem.gamma == 0
        self.iterate: Iterate | None = None  # It is the last one at this γ.
        self.end = gamma_path.End()
        self.history: list[Record] = []
        if start is None:
            self._start_solver(flow.with_gamma(flow.problem.gamma or method.first_gamma_for(flow.problem)), None)
            self.bounds = self._solver.first_bounds()
        else:
            self._start_solver(flow.with_gamma(start.gamma), start.solver)
            self.bounds, self.history = start.bounds, start.history
        self._began = time.monotonic() - (self.history[-1].seconds if self.history else 0.0)

    @property
    def problem(self) -> Problem:
        """The problem that is being solved now, whose γ is never zero."""
        return self._flow.problem

    @property
    def gamma(self) -> float:
        return self.problem.gamma

    @property
    def commits_by_time(self) -> bool:
        return self._solver.commits_by_time

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def run(self, limits: Limits, after_iteration: Callable[[], None] = lambda: None) -> Status:
        """Iterate until there is a reason to stop, and return that reason. `after_iteration` may commit."""
        if self._seeks_gamma_zero:
            return self._follow_gamma_path(limits, after_iteration)
        return self._solve(limits.tol, limits, after_iteration)

    def step(self, deadline: float) -> Iterate:
        """Take one iteration of the method, without a certificate or a record."""
        return self._solver.step(deadline)

    def set_gamma(self, gamma: float) -> None:
        """Carry on at another γ. The best fit is still feasible there, but the lower bound starts again."""
        self._start_solver(self._flow.with_gamma(gamma), self._solver.snapshot())
        self.bounds = Bounds.initial(self.problem, self.bounds.fit, self.bounds.coef)

    def for_problem(self, problem: Problem, start: Checkpoint | None) -> "Loop":
        """Return a loop for another problem on the same points, with the same method, workers and storage."""
        return Loop(Flow.of(problem, self._flow.runner), self.method, self.storage, self._tuning, start)

    def checkpoint(self) -> Checkpoint:
        self.bounds.theta = self.bounds.theta.written()
        return Checkpoint(self.gamma, self._solver.snapshot(), self.bounds, self.history)

    def commit(self) -> None:
        """Give the state to the storage, which then frees whatever that state does not use."""
        self.storage.commit(self.checkpoint())

    def _start_solver(self, flow: Flow, start: Snapshot | None) -> None:
        self._flow, self.iterate = flow, None
        self._solver = self.method(flow, self.storage, self._tuning, start)

    def _follow_gamma_path(self, limits: Limits, after_iteration: Callable[[], None]) -> Status:
        """Solve for ever smaller γ, until the loss is within `tol` of the least."""
        if status := self._pass_large_gammas(limits, after_iteration):
            return status
        path = gamma_path.Path(limits.tol, self.problem.size)
        while True:
            status = self._solve(path.accuracy, limits, after_iteration)
            is_stuck = status in (Status.STALLED, Status.NUMERICAL_ERROR)
            if status != Status.OPTIMAL and not (is_stuck and self.bounds.gap <= self._goal(limits.tol)):
                return status
            self.end = path.end_at(self.problem, self.bounds, self.iterate, limits.deadline)
            if self.end.how:
                return Status.OPTIMAL
            if limit := self._limit_reached(limits, len(self.history)):
                return limit
            if self.gamma < 2 * gamma_path.LAST_GAMMA:
                return Status.STALLED
            self.set_gamma(self.gamma / 10)

    def _pass_large_gammas(self, limits: Limits, after_iteration: Callable[[], None]) -> Status | None:
        """Give each γ a few iterations and no certificate, until the penalty is small. Return any reason to stop."""
        status = self._limit_reached(limits, len(self.history))
        while not status and self._solver.iterations_per_gamma and self.gamma > gamma_path.LAST_PASSED_GAMMA:
            for _ in range(self._solver.iterations_per_gamma):
                iterate = self.step(limits.deadline)
                if not iterate.is_finite:
                    return Status.NUMERICAL_ERROR
                self.bounds.raise_lower(iterate)
                if status := self._reason_to_stop(iterate, limits, is_stalled=False):
                    self._tighten_upper_bound(iterate, limits.tol)
                self._record(iterate)
                after_iteration()
                if status:
                    return status
            if gamma_path.has_small_penalty(self.problem, iterate, limits.tol):
                break
            self.set_gamma(self.gamma / 10)
        return status

    def _solve(self, tol: float, limits: Limits, after_iteration: Callable[[], None]) -> Status:
        """Iterate at the present γ until a gap of `tol` is proved, or there is another reason to stop."""
        schedule, watch = self._solver.schedule(), _StallWatch(self.bounds.gap, self.method.patience)
        status, iteration = self._limit_reached(limits, len(self.history)), 0
        while self.bounds.gap > (goal := self._goal(tol)):
            if status:
                return status
            iterate, iteration = self.step(limits.deadline), iteration + 1
            if not iterate.is_finite:
                return Status.NUMERICAL_ERROR
            self._certify(iterate, schedule, iteration, goal)
            status = self._reason_to_stop(iterate, limits, watch.is_stalled(iteration, self.bounds.gap))
            if status:
                self._tighten_upper_bound(iterate, goal)
            self._record(iterate)
            after_iteration()
        return Status.OPTIMAL

    def _goal(self, tol: float) -> float:
        """Return the gap to prove. It is below `tol` if a few far targets make up most of the objective."""
        return tol * self.problem.datafit.ordinary_share(self.bounds.objective)

    def _certify(self, iterate: Iterate, schedule: Schedule, iteration: int, goal: float) -> None:
        """Raise the lower bound. If a pass over the pairs is due, also look for a better feasible fit."""
        rise = self.bounds.raise_lower(iterate)
        if self.method.has_long_iterations:
            self.bounds.cut_upper(self._flow, iterate, goal)
            self._tighten_upper_bound(iterate, goal)
        elif aim := schedule.aim(iteration, iterate.violation, rise, goal):
            promised = self.bounds.cut_upper(self._flow, iterate, aim)
            schedule.record(iteration, iterate.violation, promised, aim)

    def _tighten_upper_bound(self, iterate: Iterate, goal: float) -> None:
        """Aim at gaps that are within reach. Far from the optimum, a lift that is sized for `goal` is too small."""
        for _ in range(_LAST_TRIES):
            before = self.bounds.gap
            if before > goal:
                self.bounds.cut_upper(self._flow, iterate, max(goal, _LAST_AIM * before))
            if self.bounds.gap > (1 - _LAST_GAIN) * before:
                return

    def _reason_to_stop(self, iterate: Iterate, limits: Limits, is_stalled: bool) -> Status | None:
        if self._tuning.stop == "paper" and self._meets_paper_rule(iterate):
            return Status.PAPER_RULE
        if limit := self._limit_reached(limits, len(self.history) + 1):
            return limit
        return Status.STALLED if is_stalled else None

    def _meets_paper_rule(self, iterate: Iterate) -> bool:
        units, n_pairs = self.problem.units, self.problem.n_pairs
        is_feasible = iterate.infeasibility * units.y < PAPER_INFEASIBILITY * math.sqrt(n_pairs)
        return is_feasible and abs(iterate.duality_gap) * units.objective < PAPER_DUALITY_GAP * n_pairs

    def _limit_reached(self, limits: Limits, iterations: int) -> Status | None:
        most = limits.max_iter or self.method.most_iterations
        if most is not None and iterations >= most:
            return Status.MAX_ITER
        return Status.MAX_TIME if time.time() >= limits.deadline else None

    def _record(self, iterate: Iterate) -> None:
        self.iterate = iterate
        record = Record(
            seconds=self.seconds,
            gamma=self.gamma,
            objective=self.bounds.objective,
            lower_bound=self.bounds.lower_bound,
            gap=self.bounds.gap,
            loss=iterate.loss(self.problem),
            duality_gap=iterate.duality_gap,
            infeasibility=iterate.infeasibility,
            working_set=iterate.working_set,
        )
        self.history.append(record)
