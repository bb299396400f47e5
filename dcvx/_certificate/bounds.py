"""The best proof so far: a feasible fit above the optimum, and multipliers whose dual value is below it.

Every iterate gives a lower bound for next to nothing. An upper bound costs a pass over the pairs, so a `Schedule`
decides when to look for one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dcvx._certificate.upper_bound import feasible_fit, flattest_fit
from dcvx._common.events import announce_phase
from dcvx._common.parts import Part
from dcvx._dataflow.chunks import ByChunk, Chunks, chunk_starts
from dcvx._dataflow.flow import Flow
from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem, RoutedProblem
from dcvx._problem.theta import Theta, TiledTheta
from dcvx._problem.tolerances import OBJECTIVE_ROUNDING
from dcvx._problem.variables import NO_COEF, NO_FIT, Fit

_LOWERING = 0.7  # Before a certificate, each plane comes down by this share of its largest violation.
_LIFT_SHARE = 0.2  # The lift may take this share of the gap that is aimed at. The repair does the rest more cheaply.


class ChunkedPlanes(NamedTuple):
    """The planes of a method that leaves them in their chunks."""

    collect: Callable[[], tuple[Chunks, ByChunk]]  # It gives the chunks, with any linear term fixed, and their fits.
    loss: float


class Iterate(NamedTuple):
    """What an iteration of any method gives to the certificate."""

    fit: Fit  # It need not be feasible. It is empty if there are `planes`.
    theta: Theta
    lower_bound: float  # This is what `theta` proves.
    violation: float  # It is any measure that falls in proportion to the violations, and it times the certificates.
    duality_gap: float  # This and the next are the paper's two measures.
    infeasibility: float
    working_set: int  # The method holds a multiplier for so many pairs.
    coef: Floats = NO_COEF
    loss_slopes: Floats = NO_COEF  # A method that keeps rows apart has one for each row.
    value_multipliers: Floats = NO_COEF  # These are the ν of any limits on the values.
    planes: ChunkedPlanes | None = None
    block_seconds: tuple[float, ...] = ()
    worst: Floats | float = 0.0  # This is each plane's largest violation, if the method knows it.

    @property
    def candidate(self) -> Fit:
        """The whole fit that the certificate starts from. Raising points costs less if the planes come down first."""
        if self.planes:
            chunks, fit = self.planes.collect()
            return Fit.joined(chunks.values(fit))
        return Fit(self.fit.values - _LOWERING * self.worst, self.fit.slopes)

    @property
    def is_finite(self) -> bool:
        arrays = *self.fit, self.coef, self.loss_slopes, self.value_multipliers
        return all(np.isfinite(array).all() for array in arrays) and not math.isnan(self.duality_gap)

    def loss(self, problem: Problem) -> float:
        return self.planes.loss if self.planes else problem.datafit.at(self.coef).value(self.fit.values)

    def candidate_in_chunks(self, flow: Flow) -> tuple[Chunks, ByChunk]:
        """Return the candidate in chunks. The driver's fit gets one for each host, or one in all if it has limits."""
        if self.planes:
            return self.planes.collect()
        has_limits = len(flow.problem.at(self.coef).limits) > 0
        starts = chunk_starts(flow.problem, 1 if has_limits else flow.runner.resources().hosts)
        chunks = Chunks.cut(flow, starts, self.coef, self.value_multipliers)
        return chunks, chunks.split(self.candidate)


def is_lower_bound(value: float, objective: float) -> bool:
    """Tell whether a dual value can be believed. One above a feasible fit's objective has drowned in rounding."""
    return math.isfinite(value) and value <= objective * (1 + OBJECTIVE_ROUNDING) < math.inf


@dataclass
class Bounds:
    fit: Fit
    coef: Floats
    objective: float
    theta: Theta
    lower_bound: float
    fit_by_chunk: Sequence[Part[Fit]] = ()  # A routed problem has this in the place of `fit`.

    def __post_init__(self) -> None:
        self._keep_in_order()

    @classmethod
    def initial(cls, problem: Problem, feasible: Fit, coef: Floats) -> Self:
        """Begin with any feasible fit, and with θ = 0."""
        objective, lower_bound = problem.at(coef).objective(feasible), problem.dual_value(problem.zero_gradient())
        return cls(feasible, coef, objective, TiledTheta(problem.block_size), lower_bound)

    @classmethod
    def flattest_by_chunk(cls, chunks: Chunks) -> Self:
        """Begin with a flat fit that stays in its chunks. No objective is negative, so zero is a lower bound."""
        fit, objective, _ = flattest_fit(chunks)
        return cls(NO_FIT, NO_COEF, objective, TiledTheta(chunks.problem.block_size), 0.0, chunks.written(fit).items)

    @property
    def gap(self) -> float:
        return self.gap_at(self.objective)

    def gap_at(self, objective: float) -> float:
        if not math.isfinite(objective):
            return 1.0
        return max(objective - self.lower_bound, 0.0) / objective if objective > 0 else 0.0

    def raise_lower(self, iterate: Iterate) -> float:
        """Keep the iterate's θ if it is the best. Return the share of the bound that it added."""
        before, value = self.lower_bound, iterate.lower_bound
        if value <= before or not is_lower_bound(value, self.objective):
            return 0.0
        self.theta, self.lower_bound = iterate.theta, min(value, self.objective)
        return 1 - before / value

    def cut_upper(self, flow: Flow, iterate: Iterate, aim: float) -> float:
        """Try to prove a gap of `aim` from this iterate. Return the gap that it promises."""
        announce_phase("certifying")
        repair_below = self.lower_bound / (1 - aim) if aim < 1 else math.inf
        lift_cost = _LIFT_SHARE * aim * self.lower_bound if iterate.violation > 0 else 0.0
        chunks, candidate = iterate.candidate_in_chunks(flow)
        fit, objective, ideal_objective = feasible_fit(chunks, candidate, lift_cost, repair_below)
        if objective < self.objective:
            if isinstance(flow.problem, RoutedProblem):
                self.fit_by_chunk = chunks.written(fit).items
            else:
                self.fit = Fit.joined(chunks.values(fit))
            self.coef, self.objective = iterate.coef, objective
            self._keep_in_order()
        announce_phase("fitting")
        return self.gap_at(objective if ideal_objective < repair_below else ideal_objective)

    def _keep_in_order(self) -> None:
        if not is_lower_bound(self.lower_bound, self.objective):
            self.theta, self.lower_bound = TiledTheta(self.theta.block_size), 0.0
        self.lower_bound = min(self.lower_bound, self.objective)


# While the lower bound rises by this share, it is too early to look. That holds for up to so many points.
_FAST_RISE, _FEW_POINTS = 0.05, 10_000
_NEAR = 1.4  # An expected gap of so many times `tol` is worth a try.
_LARGE_FALL = 0.03  # Once the violations have fallen to this share, the reported gap is brought up to date.
_SPARSE_NEAR, _SPARSE_FALL = 0.85, 0.01  # A sparse schedule has these in the place of the last two.
_SPARSE_INTERVAL = 14  # It looks at least once in so many iterations, and later a little less often.


class Schedule:
    """It looks for a feasible fit when the gap may have reached `tol`, supposing that it falls with the violations.

    It also looks now and then before that, so that the reported gap keeps up.
    """

    def __init__(self, points: int) -> None:
        # The search cannot prune the rough planes of early iterates, so with many points it waits for better ones.
        self._fast_rise = _FAST_RISE * min(_FEW_POINTS / points, 1.0)
        self._iteration, self._violation, self._excess = 0, math.inf, 0.0

    def aim(self, iteration: int, violation: float, rise: float, tol: float) -> float | None:
        """Return the gap to try to prove now, or None to wait. `rise` is what `raise_lower` returned."""
        if violation == 0:
            return tol
        waited = iteration - self._iteration
        is_far_off = iteration == 1 or rise > max(self._fast_rise, 10 * tol)
        if is_far_off or waited < iteration // 16:
            return None
        fall = self._fall(violation)
        within_reach = fall * self._excess / (1 - _LIFT_SHARE) if self._iteration else rise
        if within_reach <= _NEAR * tol:
            return tol
        if fall <= _LARGE_FALL or waited >= 5 + iteration // 8:
            return max(tol, min(within_reach, 0.1))
        return None

    def record(self, iteration: int, violation: float, gap: float, aim: float) -> None:
        """Note the gap that a look has promised. What the lift does not account for is taken to be the violations'."""
        self._iteration, self._violation = iteration, violation
        self._excess = max(gap - _LIFT_SHARE * aim, 0.1 * gap)

    def _fall(self, violation: float) -> float:
        """Return the violation as a share of that at the last look."""
        return violation / self._violation if self._violation > 0 else 1.0


class SparseSchedule(Schedule):
    """This suits a method for which a look costs an iteration or more.

    It skips most of the looks that only keep the reported gap up to date, and those that are likely to just miss.
    """

    def aim(self, iteration: int, violation: float, rise: float, tol: float) -> float | None:
        fall = self._fall(violation)
        is_overdue = iteration - self._iteration >= _SPARSE_INTERVAL + self._iteration // 8
        if is_overdue or fall <= _SPARSE_FALL or fall * self._excess <= _SPARSE_NEAR * tol:
            return super().aim(iteration, violation, rise, tol)
        return None
