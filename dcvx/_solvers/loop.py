"""The main loop of every method: iterate, certify, record, and decide when to stop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcvx._certificate.bounds import Bounds, Iterate
from dcvx._dataflow.flow import Flow
from dcvx._solvers import gamma_path
from dcvx._solvers.solver import Snapshot, Solver, Storage, Tuning

_PAPER_INFEASIBILITY, _PAPER_GAP = 1e-1, 1e-6  # normalised


class Record(NamedTuple):
    """One iteration. The bounds are the best so far at its γ."""

    seconds: float
    gamma: float
    objective: float
    lower_bound: float
    gap: float
    loss: float  # of the iterate, which need not be feasible; likewise the paper's two measures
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
    max_iter: int | None
    deadline: float  # a time.time(), which workers can read too


class Loop:
    """A fit in progress. With γ = 0 in the problem, it solves for ever smaller γ until the loss is the least."""

    def __init__(
        self, flow: Flow, method: type[Solver], storage: Storage, tuning: Tuning, start: Checkpoint | None
    ) -> None:
        self._method, self._storage, self._tuning = method, storage, tuning
        self._on_path = flow.problem.gamma == 0
        self.iterate: Iterate | None = None  # the last at this γ
        self.end = gamma_path.End()
        self.history: list[Record] = []
        if start is None:
            self._enter(flow.with_gamma(flow.problem.gamma or method.first_gamma), None)
            self.bounds = Bounds.initial(
                self._flow.problem, flow.problem.flattest_fit(), np.zeros(flow.problem.datafit.n_terms)
            )
        else:
            self._enter(flow.with_gamma(start.gamma), start.solver)
            self.bounds, self.history = start.bounds, start.history
        self._began = time.monotonic() - (self.history[-1].seconds if self.history else 0.0)

    @property
    def gamma(self) -> float:
        return self._flow.problem.gamma

    def run(self, limits: Limits, after_iteration: Callable[[], None]) -> str:
        """Iterate until there is a reason to stop, and return it as a status. `after_iteration` may commit."""
        if not self._on_path:
            return self._solve(limits.tol, limits, after_iteration)
        while True:
            status = self._solve(gamma_path.ACCURACY * limits.tol, limits, after_iteration)
            if status != "optimal" and not (status == "stalled" and self.bounds.gap <= self._goal(limits.tol)):
                return status
            losses = {record.gamma: record.loss for record in self.history if record.gamma > self.gamma}
            self.end = gamma_path.end_of_path(
                self._flow.problem, self.bounds, self.iterate, [*losses.values()], limits.tol, limits.deadline
            )
            if self.end.how:
                return "optimal"
            if status := self._limit_reached(limits) or ("stalled" if self.gamma < 2 * gamma_path.LAST_GAMMA else ""):
                return status
            self._enter(self._flow.with_gamma(self.gamma / 10), self._solver.snapshot())
            self.bounds = Bounds.initial(self._flow.problem, self.bounds.fit, self.bounds.coef)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def checkpoint(self) -> Checkpoint:
        self.bounds.theta = self.bounds.theta.written()
        return Checkpoint(self.gamma, self._solver.snapshot(), self.bounds, self.history)

    def _enter(self, flow: Flow, start: Snapshot | None) -> None:
        self._flow, self.iterate = flow, None
        self._solver = self._method(flow, self._storage, self._tuning, start)

    def _solve(self, asked: float, limits: Limits, after_iteration: Callable[[], None]) -> str:
        bounds, schedule = self.bounds, self._solver.schedule()
        best_gap, improved_at, first = bounds.gap, len(self.history), len(self.history)
        status = self._limit_reached(limits)
        while bounds.gap > (tol := self._goal(asked)) and not status:
            iterate, iteration = self._solver.step(limits.deadline), len(self.history) + 1
            if not iterate.is_finite:  # the best bounds so far still hold
                return "stalled"
            self.iterate, rise = iterate, bounds.raise_lower(iterate)
            if self._method.has_long_iterations:
                bounds.cut_upper(self._flow, iterate, tol)
                self._tighten_upper_bound(iterate, tol)
            elif aim := schedule.aim(iteration - first, iterate.violation, rise, tol):
                promised = bounds.cut_upper(self._flow, iterate, aim)
                schedule.record(iteration - first, iterate.violation, promised, aim)
            if bounds.gap < 0.95 * best_gap:
                best_gap, improved_at = bounds.gap, iteration
            stalled = iteration - improved_at >= max(self._method.patience, (improved_at - first) // 2)
            status = "paper_rule" if self._meets_paper_rule(iterate) else self._limit_reached(limits, iteration)
            status = status or ("stalled" if stalled else "")
            if status:
                self._tighten_upper_bound(iterate, tol)
            self.history.append(self._record(iterate))
            after_iteration()
        return "optimal" if bounds.gap <= tol else status

    def _goal(self, tol: float) -> float:
        return tol * self._flow.problem.datafit.ordinary_share(self.bounds.objective)

    def _record(self, iterate: Iterate) -> Record:
        proved = self.bounds.objective, self.bounds.lower_bound, self.bounds.gap
        loss = self._flow.problem.datafit.at(iterate.coef).value(iterate.fit.values)
        return Record(
            self.seconds, self.gamma, *proved, loss, iterate.duality_gap, iterate.infeasibility, iterate.working_set
        )

    def _meets_paper_rule(self, iterate: Iterate) -> bool:
        problem = self._flow.problem
        return (
            self._tuning.stop == "paper"
            and iterate.infeasibility * problem.units.y < _PAPER_INFEASIBILITY * math.sqrt(problem.n_pairs)
            and abs(iterate.duality_gap) * problem.units.objective < _PAPER_GAP * problem.n_pairs
        )

    def _limit_reached(self, limits: Limits, iterations: int | None = None) -> str:
        most = limits.max_iter or self._method.most_iterations
        if most is not None and (iterations or len(self.history)) >= most:
            return "max_iter"
        return "max_time" if time.time() >= limits.deadline else ""

    def _tighten_upper_bound(self, iterate: Iterate, tol: float) -> None:
        """Before stopping early, aim at a gap within reach, since a lift sized for `tol` is then too small."""
        for _ in range(5):
            before = self.bounds.gap
            if before > tol:
                self.bounds.cut_upper(self._flow, iterate, max(tol, before / 3))
            if self.bounds.gap > 0.9 * before:
                return
