"""P-APG by columns: an accelerated proximal method on the dual, whose proximal step splits into K block solves.

Let a be the gradient in y of all constraints times their multipliers θ, and ā its running average. With a growing
step length t, an iteration is one task graph of three stages:

1. Each chunk sets y = argmin datafit(y) + (ā + (a − ā)/t)·y at its own points.
2. Each block takes a proximal step on its column of θ, by solving the ordinary problem for its own planes near y.
3. Each chunk adds up the new a at its own points, and moves ā a share 1/t of the way to it.

The driver sees a few numbers for each chunk, by which it chooses t and decides when to sweep. This is Tseng's form of
the acceleration, applied to the dual of Aybat and Wang (arXiv 1407.7220). docs/paper.md derives it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcvx._certificate.bounds import Bounds, ChunkedPlanes, Iterate, Schedule, SparseSchedule
from dcvx._certificate.lower_bound import LowerBound, amended_bound
from dcvx._common.parts import Part
from dcvx._dataflow.chunks import ByChunk, Chunk, Chunks, Step, chunk_starts
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Assignment, Runner
from dcvx._dataflow.resources import Footprint, Resources, Size
from dcvx._kernels.jit import Floats, Ints
from dcvx._problem.options import Options
from dcvx._problem.problem import RoutedProblem
from dcvx._problem.tolerances import DUAL_VALUE_ROUNDING
from dcvx._problem.variables import NO_COEF, NO_FIT, towards
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.paper.alcc import next_t
from dcvx._solvers.papg import costs
from dcvx._solvers.papg.block_solve import (
    BlockSettings,
    Measures,
    own_planes,
    resume_columns,
    solve_chunk,
    start_columns,
)
from dcvx._solvers.papg.column import ChunkColumns, ColumnTheta
from dcvx._solvers.papg.consensus import DualTerms, LinearTerm, Minimum, Totals, reduce_chunk, share_values
from dcvx._solvers.solver import Solver, Storage, Tuning

_FAST_RISE = 0.05  # While the dual value rises by this share, the lists are incomplete, and old gradients mislead.
_SWEEP_INTERVAL = 3  # One iteration in so many sweeps.
_UNLISTED = 0.4  # If a sweep finds this share of the squared violations at unlisted points, the next one sweeps too.
_ALWAYS_MEASURED = 2000  # With more points, the infeasibility is measured only in the iterations that sweep.
_LARGE = 30_000  # From so many points on, a certificate costs an iteration or more.
# The method goes back to its best θ if the dual value falls by this share, or stays below the best for so long.
_FAR_DROP, _FRUITLESS = 0.02, 50
_MOST_ROUNDS = 8  # Each return doubles the rounds of a block solve, up to this many.
_RIDGE_GROWTH = 2.5  # β's ridge grows as this power of the rounds, up to about the datafit's own curvature.
_NUMBERS_FOR_THREADS = 1500  # With fewer numbers in a block's fit, threads mostly wait for the interpreter's lock.
_AMENDING_INTERVAL = 4  # With linear terms, every so many iterations get a lower bound.


class Counters(NamedTuple):
    """The state of the method, apart from its multipliers."""

    t: float = 1.0
    iteration: int = 0
    rounds: int = 1  # A block solve has so many rounds of ALCC.
    next_sweep: int = 0  # It comes in so many iterations.
    since_best: int = 0
    infeasibility: float = 0.0  # This is as it was last measured.


class ColumnPoint(NamedTuple):
    """A value of θ, with the slopes' term of its dual value."""

    columns: ColumnTheta
    slope_term: float


class PapgSnapshot(NamedTuple):
    gamma: float
    current: ColumnPoint
    best: ColumnPoint
    counters: Counters
    centre: Floats  # This is the centre of β's proximal term.
    totals: Sequence[Part[Totals]]  # Only their average is used, since the rest follows from the columns.
    starts: Ints  # The chunks begin at these points.


class _Evaluated(NamedTuple):
    point: ColumnPoint
    totals: ByChunk
    terms: DualTerms
    minimum: Minimum

    @property
    def value(self) -> float:
        return self.minimum.value + self.point.slope_term


class Papg(Solver):
    patience = 500
    models = frozenset({"slope_bounds", "lipschitz", "homogeneous", "linear_features"})
    is_decomposed = True
    _current: _Evaluated
    _best: _Evaluated

    def __init__(self, flow: Flow, storage: Storage, tuning: Tuning, start: PapgSnapshot | None) -> None:
        problem = flow.problem
        if not flow.runner.is_remote and problem.block_size * (problem.n + 1) < _NUMBERS_FOR_THREADS:
            flow = replace(flow, runner=Runner(1))
        super().__init__(flow, storage, tuning, start)
        self._chunks = self._open_chunks(start)
        self._assignment = Assignment(len(self._chunks))
        # Spilled columns are written already, and only a commit frees the old ones.
        self.commits_by_time = not self._chunks.spills
        self._linear = LinearTerm(problem) if problem.datafit.n_terms else None
        # The blocks get this curvature. β takes half of it, which is sure to be enough only under its greatest ridge.
        self._curvature = problem.datafit.loss.least_curvature / (2 if self._linear else 1)
        if start is None:
            self._begin()
        else:
            self._resume(start)

    @classmethod
    def refused(cls, options: Options) -> list[str]:
        """Also accept any loss that is strongly convex, which makes the dual smooth in y."""
        is_smooth = options.loss_function.least_curvature > 0
        return [name for name in super().refused(options) if name != "loss" or not is_smooth]

    @staticmethod
    def block_size_for(points: int, tuning: Tuning, slots: int = 1) -> int:
        return costs.block_size_for(points, 1, slots)

    @classmethod
    def block_size_on(cls, resources: Resources, points: int, tuning: Tuning) -> int:
        return costs.block_size_for(points, resources.workers, resources.threads)

    smaller_block = staticmethod(costs.smaller_block)

    @classmethod
    def footprint(cls, size: Size, resources: Resources, tuning: Tuning, on_disk: bool) -> Footprint:
        return costs.footprint(size, resources, on_disk)

    def first_bounds(self) -> Bounds:
        if isinstance(self._flow.problem, RoutedProblem):
            return Bounds.flattest_by_chunk(self._chunks)
        return super().first_bounds()

    def schedule(self) -> Schedule:
        points = self._flow.problem.size
        return SparseSchedule(points) if points >= _LARGE else Schedule(points)

    def step(self, deadline: float) -> Iterate:
        """Take one iteration. Its fit stays in the chunks, where the certificate collects it if it is wanted."""
        if self._is_diverging():
            self._fall_back()
        before, settings = self._current, self._settings()
        coef = self._minimum(before.totals, before.terms, share=1 / settings.t).coef
        measures, loss, seconds = self._iterate(settings, coef)
        self._advance(before, settings, measures)

        (theta, bound), infeasibility = self._lower_bound(), self._counters.infeasibility
        columns, size = self._current.point.columns, self._flow.problem.size
        return Iterate(
            fit=NO_FIT,
            theta=theta,
            lower_bound=bound,
            violation=math.sqrt(measures.squared_step / settings.t + infeasibility**2 / size),
            duality_gap=measures.duality_gap,
            infeasibility=infeasibility,
            working_set=measures.entries,
            coef=coef,
            loss_slopes=self._current.minimum.loss_slopes,
            block_seconds=seconds,
            planes=ChunkedPlanes(partial(self._planes, columns, coef), loss),
        )

    def snapshot(self) -> PapgSnapshot:
        current, totals = self._current, self._chunks.written(self._current.totals)
        for point in (current.point, self._best.point):
            point.columns.written()
        if self._flow.runner.is_remote:  # A replay must not reach back beyond what is written.
            self._current = current._replace(totals=totals)
        given = current.point, self._best.point, self._counters, self._centre, totals.items, self._chunks.starts
        return PapgSnapshot(self._flow.problem.gamma, *given)

    def _open_chunks(self, start: PapgSnapshot | None) -> Chunks:
        problem, runner = self._flow.problem, self._flow.runner
        size, resources = Size.of(problem), runner.resources()
        spills = costs.must_spill(size, resources)
        if isinstance(problem, RoutedProblem):
            chunks = Chunks.routed(problem, runner)
        else:
            starts = start.starts if start else chunk_starts(problem, costs.chunk_count(size, resources, spills))
            chunks = Chunks.cut(self._flow, starts)
        return chunks.using(self._storage.new_generation, spills)

    def _begin(self) -> None:
        problem, self._counters, self._centre = self._flow.problem, Counters(), NO_COEF
        if self._linear:
            self._centre = problem.datafit.first_guess(problem.x[:, : problem.n], problem.has_intercept)[1].coef
        step = Step(self._chunks)
        self._current = self._best = self._reduced(step, step.each("start-column", start_columns, self._centre))[0]

    def _resume(self, start: PapgSnapshot) -> None:
        current, best, self._counters, self._centre = start.current, start.best, start.counters, start.centre
        if start.gamma != self._flow.problem.gamma:  # Then the slopes' term is not known.
            current = best = ColumnPoint(current.columns, -math.inf)
            self._counters = Counters(rounds=start.counters.rounds)
        self._current = self._best = self._evaluated(current, ByChunk(start.totals))
        if best.columns is not current.columns:
            self._best = self._evaluated(best, None)

    def _iterate(self, settings: BlockSettings, coef: Floats) -> tuple[Measures, float, tuple[float, ...]]:
        """Run an iteration's graph. Return its measures, the loss at the shared values, and the blocks' seconds."""
        self._chunks = replace(self._chunks, places=self._assignment.places(self._flow.runner.workers()))
        step, before, share = Step(self._chunks), self._current, 1 / settings.t
        shared = step.each("share-values", share_values, before.totals, share, coef, settings.measures)
        everywhere = step.shared("pass-on-values", shared)
        solved = step.each("alcc-block", solve_chunk, before.point.columns.columns, everywhere, settings)
        now, (numbers, losses) = self._reduced(step, solved, before.totals, share, shared["loss"])

        terms, seconds = zip(*numbers, strict=True)
        measures = Measures.total(list(terms))
        self._current = now._replace(point=now.point._replace(slope_term=measures.slope_term))
        self._assignment.record([sum(of_chunk) for of_chunk in seconds])
        return measures, sum(losses), sum(seconds, ())

    def _evaluated(self, point: ColumnPoint, totals: ByChunk | None) -> _Evaluated:
        """Add up the gradients of columns that exist. The average stays that of `totals`, if there are any."""
        step = Step(self._chunks)
        solved = step.each("start-column", resume_columns, point.columns.columns)
        return self._reduced(step, solved, totals)[0]._replace(point=point)

    def _reduced(
        self, step: Step, solved: ByChunk, before: ByChunk | None = None, share: float = 0.0, *wanted: ByChunk
    ) -> tuple[_Evaluated, list[Any]]:
        """Add the reductions to a step, and run it. Also return the solves' numbers, and any others that are wanted."""
        halos = step.shared("pass-on-gradients", solved["halo"])
        reduced = step.each("reduce-block", reduce_chunk, solved["inside"], halos, before, share)
        keep, fetch = [solved["columns"], reduced["totals"]], [reduced["terms"], solved["numbers"], *wanted]
        columns, totals, by_chunk, *lists = step.run(keep, fetch)
        terms = DualTerms(*np.sum(by_chunk, axis=0).tolist())
        point = ColumnPoint(ColumnTheta(self._flow.problem.block_size, columns, self._chunks), -math.inf)
        return _Evaluated(point, totals, terms, self._minimum(totals, terms)), lists

    def _minimum(self, totals: ByChunk, terms: DualTerms, share: float = 1.0) -> Minimum:
        """Minimise datafit + a·y. With a linear term, a may lie only a `share` of the way from the average."""
        if not self._linear:
            return Minimum(terms.minimum)
        grad_y = np.concatenate([towards(one.mean_grad_y, one.grad_y, share) for one in self._chunks.values(totals)])
        return self._linear.minimum(grad_y, self._centre, self._counters.rounds**_RIDGE_GROWTH)

    def _planes(self, columns: ColumnTheta, coef: Floats) -> tuple[Chunks, ByChunk]:
        chunks = self._chunks
        if self._linear:
            chunks = Chunks.cut(self._flow, chunks.starts, coef).using(chunks.new_generation, chunks.spills)
        return chunks, chunks.made("collect-planes", own_planes, columns.columns)

    def _settings(self) -> BlockSettings:
        counters, is_exact = self._counters, self._tuning.stop == "paper"
        sweeps = counters.next_sweep == 0
        measures = sweeps or is_exact or self._flow.problem.size <= _ALWAYS_MEASURED
        return BlockSettings(counters.t, counters.rounds, self._curvature, sweeps, measures, is_exact)

    def _advance(self, before: _Evaluated, settings: BlockSettings, measures: Measures) -> None:
        """Set the next step, and bring the best point and β's centre up to date."""
        now, counters = self._current, self._counters
        is_best = now.value >= self._best.value - DUAL_VALUE_ROUNDING * abs(now.value)
        if not settings.sweeps:
            next_sweep = counters.next_sweep - 1
        elif measures.squared_unlisted > _UNLISTED * measures.squared_worst:
            next_sweep = 0
        else:
            next_sweep = _SWEEP_INTERVAL - 1
        self._counters = Counters(
            t=self._next_t(before, measures),
            iteration=counters.iteration + 1,
            rounds=counters.rounds,
            next_sweep=next_sweep,
            since_best=0 if is_best else counters.since_best + 1,
            infeasibility=math.sqrt(measures.squared_infeasibility) if settings.measures else counters.infeasibility,
        )
        if is_best and now.value > 0 and now.minimum.proximal_part > max(now.value - before.value, 0.0):
            self._centre = now.minimum.coef  # β has become what is furthest off.
            self._current = now._replace(minimum=self._minimum(now.totals, now.terms))
        if is_best:
            self._best = self._current

    def _next_t(self, before: _Evaluated, measures: Measures) -> float:
        """Choose t. A growing t makes the blocks agree, but slows the average and magnifies the solves' errors."""
        now, t = self._current, self._counters.t
        if not now.value - before.value <= _FAST_RISE * now.value:
            return 1.0
        if now.value < before.value - DUAL_VALUE_ROUNDING * abs(now.value):
            return max(t / 2, 1.0)
        is_lagging = now.terms.squared_lag / (t * self._curvature) > measures.squared_step
        return t / 2 if t > 2 and is_lagging else next_t(t)

    def _is_diverging(self) -> bool:
        """Tell whether the dual value has fallen far or for long, as inexact block solves can make it do."""
        floor = self._best.value - _FAR_DROP * abs(self._best.value)
        return not self._current.value >= floor or self._counters.since_best >= _FRUITLESS

    def _fall_back(self) -> None:
        """Go back to the best θ, and from there on solve the blocks more accurately."""
        self._counters = Counters(rounds=min(2 * self._counters.rounds, _MOST_ROUNDS))
        self._current = self._best = self._evaluated(self._best.point, None)

    def _lower_bound(self) -> LowerBound:
        now, iteration = self._current, self._counters.iteration
        if not self._linear:
            return LowerBound(now.point.columns, now.terms.lower_bound + now.point.slope_term)
        if iteration > _AMENDING_INTERVAL and iteration % _AMENDING_INTERVAL:
            return LowerBound(now.point.columns, -math.inf)  # Amending θ takes all of it into the driver.
        lists = WorkingSet.joined(self._chunks.map("collect-multipliers", _nonzeros, now.point.columns.columns))
        return amended_bound(self._flow.problem, lists, now.minimum.loss_slopes)


def _nonzeros(_: Chunk, columns: Part[ChunkColumns]) -> WorkingSet:
    return columns.read().nonzeros()
