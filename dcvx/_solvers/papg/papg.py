"""P-APG by columns: an accelerated proximal method on the dual, whose proximal step splits into K block solves.

An iteration is one task graph. The driver turns an average of the blocks' gradients into values y. Each block solves
the ordinary problem for its own planes near y, and the reductions add up the new gradients. docs/paper.md derives it.
"""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from dcvx._certificate.bounds import Iterate, Schedule
from dcvx._certificate.lower_bound import LowerBound, amended_bound
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.resources import Footprint, Resources, Size
from dcvx._kernels.jit import Floats
from dcvx._problem.options import Options
from dcvx._problem.tolerances import DUAL_VALUE_ROUNDING
from dcvx._problem.variables import Fit, towards
from dcvx._solvers.paper.alcc import next_t
from dcvx._solvers.papg import costs
from dcvx._solvers.papg.block_solve import Settings
from dcvx._solvers.papg.blocks import Blocks
from dcvx._solvers.papg.column_theta import Columns
from dcvx._solvers.papg.reduction import Totals
from dcvx._solvers.papg.schedule import SparseSchedule
from dcvx._solvers.papg.smooth_term import Minimum, SmoothTerm
from dcvx._solvers.solver import Solver, Storage, Tuning

_FAST_RISE = 0.05  # of the dual value: the lists are still far from complete, so earlier gradients only mislead
_UNLISTED = 0.4  # the share of the squared violations that a sweep has to find for the next iteration to sweep too
_SWEEP_INTERVAL = 3  # otherwise
_ALWAYS_MEASURED = 2000  # points: with more, the infeasibility is measured only in the iterations that sweep
_LARGE = 30_000  # points
_FAR_DROP = 0.02  # the method goes back to its best θ if the dual value falls by this share
_FRUITLESS = 50  # or stays below the best for this many iterations
_MOST_ROUNDS = 8
_NUMBERS_FOR_THREADS = 1500  # in a block's fit: with fewer, threads mostly wait for the interpreter's lock
_AMENDING_INTERVAL = 4  # iterations between lower bounds, with linear terms


class Counters(NamedTuple):
    """The state of the method, apart from its multipliers."""

    t: float = 1.0  # the next step is t times the plain one, and its gradient gets a share of 1/t in the average
    iteration: int = 0
    rounds: int = 1  # of ALCC in a block solve
    next_sweep: int = 0  # in this many iterations
    since_best: int = 0
    infeasibility: float = 0.0  # as last measured

    @property
    def ridge_factor(self) -> float:
        """Each fall back on the best point also holds β more firmly."""
        return float(self.rounds**2.5)


class DualPoint(NamedTuple):
    columns: Columns
    slope_term: float  # of its dual value


class PapgSnapshot(NamedTuple):
    gamma: float
    current: DualPoint
    best: DualPoint
    counters: Counters
    centre: Floats  # of β's proximal term
    mean_grad_y: Floats  # over the iterations


class _Evaluated(NamedTuple):
    point: DualPoint
    totals: Totals
    minimum: Minimum

    @property
    def value(self) -> float:
        return self.minimum.value + self.point.slope_term

    @property
    def grad_y(self) -> Floats:
        return self.totals.summary.sums.grad_y


class Papg(Solver):
    patience = 500
    models = frozenset({"slope_bounds", "lipschitz", "homogeneous", "linear_features"})
    is_decomposed = True
    commits_by_time = True

    def __init__(self, flow: Flow, storage: Storage, tuning: Tuning, start: PapgSnapshot | None) -> None:
        problem = flow.problem
        if not flow.runner.is_remote and problem.block_size * (problem.n + 1) < _NUMBERS_FOR_THREADS:
            flow = replace(flow, runner=Runner(1))
        super().__init__(flow, storage, tuning, start)
        self._blocks = Blocks(flow, storage.new_columns)
        if start is None:
            values, (coef, *_) = problem.datafit.first_guess(problem.x[:, : problem.n], problem.has_intercept)
            origin = DualPoint(self._blocks.started(values), -math.inf)
            start = PapgSnapshot(problem.gamma, origin, origin, Counters(), coef, np.zeros(problem.size))
        elif start.gamma != problem.gamma:
            unknown = DualPoint(start.current.columns, -math.inf)
            start = start._replace(current=unknown, best=unknown, counters=Counters(rounds=start.counters.rounds))
        self._smooth = SmoothTerm(problem, start.centre)
        self._counters, self._mean_grad_y = start.counters, start.mean_grad_y
        self._smooth.ridge_factor = start.counters.ridge_factor
        self._current = self._best = self._evaluated(start.current)
        if start.best.columns is not start.current.columns:
            self._best = self._evaluated(start.best)

    @classmethod
    def refused(cls, options: Options) -> list[str]:
        """The dual's smooth term needs a strongly convex loss."""
        return [
            name for name in super().refused(options) if name != "loss" or not options.loss_function.least_curvature
        ]

    @staticmethod
    def block_size_for(points: int, tuning: Tuning, slots: int = 1) -> int:
        return costs.block_size_for(points, 1, slots)

    @classmethod
    def block_size_on(cls, resources: Resources, points: int, tuning: Tuning) -> int:
        return costs.block_size_for(points, resources.workers, resources.threads)

    @classmethod
    def footprint(cls, size: Size, resources: Resources, tuning: Tuning, on_disk: bool) -> Footprint:
        return costs.footprint(size, resources, on_disk)

    def schedule(self) -> Schedule:
        points = self._flow.problem.size
        return SparseSchedule(points) if points >= _LARGE else Schedule(points)

    def step(self, deadline: float) -> Iterate:
        if self._is_diverging():
            self._fall_back()
        before, settings = self._current, self._settings()
        ahead = self._smooth.minimum(towards(self._mean_grad_y, before.grad_y, 1 / settings.t))

        columns, totals = self._blocks.solved(before.point.columns, before.totals, ahead.values, settings)

        measures = totals.summary.measures
        self._current = self._evaluated(DualPoint(columns, measures.slope_term), totals)
        self._advance(before, settings)
        (theta, bound), infeasibility = self._lower_bound(), self._counters.infeasibility
        return Iterate(
            Fit(ahead.values, np.zeros((0, 0))),
            theta,
            bound,
            math.sqrt(measures.squared_step / settings.t + infeasibility**2 / len(ahead.values)),
            -float(self._current.grad_y @ ahead.values) - measures.gradient_times_slopes,
            infeasibility,
            measures.entries,
            ahead.coef,
            self._current.minimum.loss_slopes,
            fetch_fit=cache(lambda: self._blocks.own_fit(columns)),
            block_seconds=totals.summary.seconds,
        )

    def snapshot(self) -> PapgSnapshot:
        current, best = (
            DualPoint(one.point.columns.written(), one.point.slope_term) for one in (self._current, self._best)
        )
        gamma = self._flow.problem.gamma
        return PapgSnapshot(gamma, current, best, self._counters, self._smooth.centre, self._mean_grad_y)

    def _settings(self) -> Settings:
        counters, is_exact = self._counters, self._tuning.stop == "paper"
        return Settings(
            counters.t,
            counters.rounds,
            self._smooth.curvature,
            sweeps=counters.next_sweep == 0,
            measures=counters.next_sweep == 0 or is_exact or self._flow.problem.size <= _ALWAYS_MEASURED,
            measures_exactly=is_exact,
        )

    def _advance(self, before: _Evaluated, settings: Settings) -> None:
        """Set the next step, and bring the average, the best point and β's centre up to date."""
        now, counters, measures = self._current, self._counters, self._current.totals.summary.measures
        has_found_much = measures.squared_unlisted > _UNLISTED * measures.squared_worst
        is_best = now.value >= self._best.value - DUAL_VALUE_ROUNDING * abs(now.value)
        self._best = now if is_best else self._best
        self._counters = Counters(
            t=self._next_t(before),
            iteration=counters.iteration + 1,
            rounds=counters.rounds,
            next_sweep=counters.next_sweep - 1 if counters.next_sweep else 0 if has_found_much else _SWEEP_INTERVAL - 1,
            since_best=0 if is_best else counters.since_best + 1,
            infeasibility=math.sqrt(measures.squared_infeasibility) if settings.measures else counters.infeasibility,
        )
        self._mean_grad_y = towards(self._mean_grad_y, now.grad_y, 1 / counters.t)
        if is_best and now.value > 0 and now.minimum.proximal_part > max(now.value - before.value, 0.0):
            self._smooth.centre = now.minimum.coef  # β has become what is furthest off
            self._current = self._best = self._evaluated(now.point, now.totals)

    def _next_t(self, before: _Evaluated) -> float:
        """A growing t brings the blocks to agree. But it slows the average down, and magnifies the solves' errors."""
        now, t = self._current, self._counters.t
        if not now.value - before.value <= _FAST_RISE * now.value:
            return 1.0
        if now.value < before.value - DUAL_VALUE_ROUNDING * abs(now.value):
            return max(t / 2, 1.0)
        lag = now.grad_y - self._mean_grad_y
        squared_move = float(lag @ (lag / self._flow.problem.weight)) / (t * self._smooth.curvature)
        return t / 2 if t > 2 and squared_move > now.totals.summary.measures.squared_step else next_t(t)

    def _fall_back(self) -> None:
        self._counters = Counters(rounds=min(2 * self._counters.rounds, _MOST_ROUNDS))
        self._smooth.ridge_factor = self._counters.ridge_factor
        self._current = self._best = self._evaluated(self._best.point, self._best.totals)

    def _is_diverging(self) -> bool:
        """The block solves are inexact, so nothing else guarantees that the dual value comes back."""
        floor = self._best.value - _FAR_DROP * abs(self._best.value)
        return not self._current.value >= floor or self._counters.since_best >= _FRUITLESS

    def _lower_bound(self) -> LowerBound:
        problem, (point, _, minimum) = self._flow.problem, self._current
        if problem.datafit.is_strongly_convex:
            value_term = problem.datafit.dual_value(self._current.grad_y, minimum.loss_slopes)
            return LowerBound(point.columns, value_term + point.slope_term)
        if self._counters.iteration > _AMENDING_INTERVAL and self._counters.iteration % _AMENDING_INTERVAL:
            return LowerBound(point.columns, -math.inf)  # amending θ takes all of it into one place
        return amended_bound(problem, self._blocks.nonzeros(point.columns), minimum.loss_slopes)

    def _evaluated(self, point: DualPoint, totals: Totals | None = None) -> _Evaluated:
        totals = totals or self._blocks.totals(point.columns)
        return _Evaluated(point, totals, self._smooth.minimum(totals.summary.sums.grad_y))
