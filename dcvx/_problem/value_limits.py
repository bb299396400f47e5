"""The limits that the constraints put on the values y, between them, and their multipliers ν.

Move planes until their maximum is within the limits on the values.

That is so if no plane is above any point's upper limit, and each plane reaches the lower limit of its own point. Both
concern one plane at a time. So the limits can be met exactly if, and only if, every plane can be moved to meet them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from dcvx._common.errors import InputError
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.search import Found, highest_planes, worst_points
from dcvx._kernels.tree import build_plane_tree, build_tree
from dcvx._problem.constraints import Constraint, KernelLists
from dcvx._problem.datafits import LossState, NewtonTerm
from dcvx._problem.scaling import Scaling
from dcvx._problem.slopes import project
from dcvx._problem.tolerances import LIMIT_RELATIVE_VIOLATION, LIMIT_VIOLATION
from dcvx._problem.variables import Fit, Gradient, row_dots
from dcvx._problem.working_set import WorkingSet

_UNREACHABLE = 1e25  # standard deviations of y: a limit this far off on its loose side is none
_PENALTY_PER_WEIGHT, _PENALTY_PER_MULTIPLIER = 30.0, 100.0


def _nothing() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True)
class ValueLimits:
    """low ≤ y[point] ≤ high, in the solvers' units. A positive ν belongs to `high`, and a negative one to `low`."""

    point: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    low: Floats = field(default_factory=_nothing)
    high: Floats = field(default_factory=_nothing)
    multipliers: Floats = field(default_factory=_nothing)

    @classmethod
    def of(cls, constraints: Sequence[Constraint], X: Floats, scaling: Scaling) -> Self:
        """For the problem's points X, in the user's units."""
        if not constraints:
            return cls()
        lows, highs = zip(*(constraint.value_limits(X) for constraint in constraints), strict=True)
        with np.errstate(over="ignore"):
            sides = (np.array([np.max(lows, axis=0), np.min(highs, axis=0)]) - scaling.y_centre) / scaling.y_scale
        low, high = sides if scaling.y_scale > 0 else sides[::-1]
        low[low < -_UNREACHABLE], high[high > _UNREACHABLE] = -np.inf, np.inf
        if max(low.max(), -high.min()) > _UNREACHABLE:
            raise InputError("value_bounds or through force values too far from y to compute with.")
        point = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        return cls(point, low[point], high[point], np.zeros(len(point)))

    def __len__(self) -> int:
        return len(self.point)

    def lows(self, size: int) -> Floats:
        """For every point."""
        low = np.full(size, -np.inf)
        low[self.point] = self.low
        return low

    def clipped(self, values: Floats) -> Floats:
        values = values.copy()
        values[self.point] = np.clip(values[self.point], self.low, self.high)
        return values

    def slack(self, values: Floats) -> Floats:
        """By how much each limited value is within its limits."""
        return np.minimum(values[self.point] - self.low, self.high - values[self.point])

    def with_multipliers(self, multipliers: Floats) -> Self:
        """With these ν, or with zeros if there are none yet. Any that has no limit on its side is dropped."""
        if not len(multipliers):
            return replace(self, multipliers=np.zeros(len(self)))
        has_limit = np.isfinite(np.where(multipliers > 0, self.high, self.low))
        return replace(self, multipliers=np.where(has_limit, multipliers, 0.0))

    def with_gradient(self, gradient: Gradient) -> Gradient:
        """Plus that of the limits, times ν."""
        grad_y = gradient.grad_y.copy()
        grad_y[self.point] += self.multipliers
        return gradient._replace(grad_y=grad_y)

    def dual_value(self) -> float:
        """The rest of their share of the Lagrangian, which is Σ ν (y − limit)."""
        binds = self.multipliers != 0
        return -float(self.multipliers[binds] @ np.where(self.multipliers > 0, self.high, self.low)[binds])

    def newton_term(self, loss_term: NewtonTerm, weight: Floats, sigma: float) -> NewtonTerm:
        """The loss's term plus the limits' augmented Lagrangian."""
        if not len(self):
            return loss_term
        scale = _PENALTY_PER_WEIGHT * weight[self.point] + _PENALTY_PER_MULTIPLIER * np.abs(self.multipliers)
        return _Term(loss_term, self, sigma * scale)


class _Term(NewtonTerm):
    def __init__(self, loss_term: NewtonTerm, limits: ValueLimits, penalty: Floats) -> None:
        self._loss_term, self._limits, self._penalty = loss_term, limits, penalty
        self.effort, self.metric = loss_term.effort, loss_term.metric

    def unknowns(self, values: Floats) -> Floats:
        return self._loss_term.unknowns(values)

    def evaluate(self, unknowns: Floats) -> tuple[float, Floats]:
        limits, (value, gradient) = self._limits, self._loss_term.evaluate(unknowns)
        shifted = unknowns[limits.point] + limits.multipliers / self._penalty
        excess = shifted - np.clip(shifted, limits.low, limits.high)
        self._multipliers = self._penalty * excess
        gradient[limits.point] += self._multipliers
        return value + 0.5 * float(self._multipliers @ excess), gradient

    def diagonal(self) -> Floats:
        limits, diagonal = self._limits, self._loss_term.diagonal().copy()
        diagonal[limits.point] += self._penalty * ((self._multipliers != 0) | (limits.low == limits.high))
        return diagonal

    def coupled(self, vector: Floats, shares: Floats) -> Floats:
        return self._loss_term.coupled(vector, shares)

    def progress(self) -> float:
        change = self._multipliers - self._limits.multipliers
        return self._loss_term.progress() + float(change @ (change / self._penalty))

    def state(self, accepted: bool) -> LossState:
        multipliers = self._multipliers if accepted else self._limits.multipliers
        return self._loss_term.state(accepted)._replace(value_multipliers=multipliers)


if TYPE_CHECKING:
    from dcvx._problem.problem import Problem

_ROUNDS = 40


class InfeasibleError(InputError):
    """No function meets the constraints."""


def feasible_near(problem: "Problem", fit: Fit) -> Fit:
    """The maximum of the planes of a feasible fit, after they were moved within the limits."""
    if not len(problem.limits):
        return fit
    if (planes := within_limits(problem, fit)) is None:
        raise InfeasibleError("No function of this shape meets value_bounds and through.")
    x, own = problem.x, np.arange(problem.size)
    higher = highest_planes(build_plane_tree(x, *planes, problem.n), x, planes.values + LIMIT_VIOLATION, own)
    plane = np.where(higher < 0, own, higher)
    values = planes.values[plane] + row_dots(planes.slopes[plane], x - x[plane])
    return Fit(problem.limits.clipped(values), planes.slopes[plane])


def within_limits(problem: "Problem", fit: Fit) -> Fit | None:
    """Planes near these, whose slopes are admissible already. None if there are none.

    A plane that is too high is lowered, as far as its own lower limit allows. After that it can only turn.
    """
    limits, x = problem.limits, problem.x
    if not len(limits):
        return fit
    if (limits.low > limits.high).any():
        return None
    ceiling, low, own = _Ceiling(problem), limits.lows(problem.size), np.arange(problem.size)
    if problem.has_intercept:
        lowered = fit.values - ceiling.search(fit, x, own, 0.0).depth
        pivots, heights, unsure = x, np.maximum(lowered, low), np.flatnonzero(lowered < low)
    else:
        pivots, heights, unsure = np.zeros(x.shape), np.zeros(problem.size), own
    slopes = fit.slopes.copy()
    turned = _turned(problem, ceiling, Fit(heights[unsure], slopes[unsure]), pivots[unsure], unsure, low[unsure])
    if turned is None:
        return None
    slopes[unsure] = turned
    return Fit(heights + row_dots(slopes, x - pivots), slopes)


class _Ceiling:
    """The points that have an upper limit, at that height."""

    def __init__(self, problem: "Problem") -> None:
        limits, capped = problem.limits, np.isfinite(problem.limits.high)
        self._point, self._n = limits.point[capped], problem.n
        self.x, self.heights = problem.x[self._point], limits.high[capped]
        self._tree = build_tree(self.x, self.heights, np.zeros(self.x.shape), problem.n) if capped.any() else None

    def search(self, planes: Fit, pivots: Floats, owner: Ints, margin: float) -> Found:
        """For those that planes through the pivots are above."""
        if self._tree is None or not len(owner):
            none = np.full((len(owner), 1), -1, np.int32)
            return Found(none, np.zeros(none.shape), none[:, 0], np.zeros(len(owner)))
        guesses = np.minimum(np.searchsorted(self._point, owner), len(self._point) - 1)
        return worst_points(self._tree, planes.slopes, planes.values, pivots, guesses, self._n + 1, margin)


def _turned(
    problem: "Problem", ceiling: _Ceiling, planes: Fit, pivots: Floats, owner: Ints, low: Floats
) -> Floats | None:
    """The nearest slopes with which planes through the pivots meet the limits. Each is a tiny QP."""
    limits, count, reach = problem.limits, len(owner), problem.x[owner] - pivots
    margin = max(LIMIT_VIOLATION, LIMIT_RELATIVE_VIOLATION * max(limits.low.max(), -limits.high.min()))
    # A plane is above a point exactly if it is below that point's mirror image in the pivot.
    x, values = (
        np.vstack([ceiling.x, pivots, pivots - reach]),
        np.r_[ceiling.heights, planes.values, 2 * planes.values - low],
    )
    lists, slopes = WorkingSet.empty(len(ceiling.x) + np.arange(count)), planes.slopes.copy()
    for _ in range(_ROUNDS):
        at = lists.owner - len(ceiling.x)
        found = ceiling.search(Fit(planes.values[at], slopes[at]), pivots[at], owner[at], margin)
        is_short = planes.values[at] + row_dots(slopes[at], reach[at]) < low[at] - margin
        if not len(unsettled := np.flatnonzero(is_short | (found.deepest >= 0))):
            return slopes
        mirrored = np.where(is_short, lists.owner + count, -1).astype(np.int32)
        lists, at = lists.extended(np.column_stack([found.offered(), mirrored])).take(unsettled), at[unsettled]
        moved = slopes[at]
        lam = project(problem.slope_set, KernelLists(x, lists), problem.n, values, planes.slopes[at], moved)
        lists, slopes[at] = replace(lists, lam=lam), moved
    return None
