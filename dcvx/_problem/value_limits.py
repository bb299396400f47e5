"""The limits that the constraints put on the values y: their multipliers ν, and how a fit is made to meet them.

The maximum of some planes is within the limits if no plane is above any point's upper limit, and each plane reaches the
lower limit of its own point. Both conditions concern one plane at a time. So the limits can be met exactly if, and only
if, every plane can be moved to meet them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dcvx._common.errors import InputError
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.search import Found, worst_points
from dcvx._kernels.tree import build_tree
from dcvx._problem.constraints import Constraint, KernelLists
from dcvx._problem.datafits import LossRows, LossState, NewtonTerm
from dcvx._problem.scaling import Scaling
from dcvx._problem.slopes import SlopeSet, project
from dcvx._problem.tolerances import LIMIT_RELATIVE_VIOLATION, LIMIT_VIOLATION
from dcvx._problem.variables import Fit, Gradient, row_dots
from dcvx._problem.working_set import WorkingSet

_UNREACHABLE = 1e25  # A limit that allows this many standard deviations of y is no limit.
_PENALTY_PER_WEIGHT, _PENALTY_PER_MULTIPLIER = 30.0, 100.0  # A limit's penalty is σ times their weighted sum.
_MOST_TURNS = 40  # A plane that still misses a limit after this many projections is taken to be unable to meet it.


@dataclass(frozen=True)
class ValueLimits:
    """The limits low ≤ y[point] ≤ high, in the solvers' units. A positive ν is for `high`, a negative for `low`."""

    point: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    low: Floats = field(default_factory=lambda: np.zeros(0))
    high: Floats = field(default_factory=lambda: np.zeros(0))
    multipliers: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, constraints: Sequence[Constraint], X: Floats, scaling: Scaling) -> Self:
        """Combine the constraints' limits at the problem's points X, which are in the user's units."""
        if not constraints or not len(X):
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
        """Return the lower limit of each of `size` points, which is −∞ where there is none."""
        low = np.full(size, -np.inf)
        low[self.point] = self.low
        return low

    def beyond(self, rows: LossRows, side: int, size: int) -> Self:
        """Return the limits for values that are also on or above (`side` is 1) or on or below (−1) every target."""
        low, high, multipliers = self.lows(size), np.full(size, np.inf), np.zeros(size)
        high[self.point], multipliers[self.point] = self.high, self.multipliers
        if side > 0:
            np.maximum.at(low, rows.point, rows.target)
        else:
            np.minimum.at(high, rows.point, rows.target)
        return type(self)(np.arange(size), low, high, multipliers)

    def clipped(self, values: Floats) -> Floats:
        values = values.copy()
        values[self.point] = np.clip(values[self.point], self.low, self.high)
        return values

    def slack(self, values: Floats) -> Floats:
        """Return by how much each limited value is within its limits."""
        return np.minimum(values[self.point] - self.low, self.high - values[self.point])

    def with_multipliers(self, multipliers: Floats) -> Self:
        """Return the limits with these ν, or zeros if there are none yet. A ν with no limit on its side is dropped."""
        if not len(multipliers):
            return replace(self, multipliers=np.zeros(len(self)))
        has_limit = np.isfinite(np.where(multipliers > 0, self.high, self.low))
        return replace(self, multipliers=np.where(has_limit, multipliers, 0.0))

    def with_gradient(self, gradient: Gradient) -> Gradient:
        """Return the gradient plus that of the limits times ν."""
        grad_y = gradient.grad_y.copy()
        grad_y[self.point] += self.multipliers
        return gradient._replace(grad_y=grad_y)

    def dual_value(self) -> float:
        """Return the constant part of the limits' term in the Lagrangian, which is Σ ν·(y − limit)."""
        binds = self.multipliers != 0
        return -float(self.multipliers[binds] @ np.where(self.multipliers > 0, self.high, self.low)[binds])

    def newton_term(self, loss_term: NewtonTerm, weight: Floats, sigma: float) -> NewtonTerm:
        """Return the loss's term plus the limits' augmented Lagrangian."""
        if not len(self):
            return loss_term
        scale = _PENALTY_PER_WEIGHT * weight[self.point] + _PENALTY_PER_MULTIPLIER * np.abs(self.multipliers)
        return _LimitedTerm(loss_term, self, sigma * scale)


class _LimitedTerm(NewtonTerm):
    def __init__(self, loss_term: NewtonTerm, limits: ValueLimits, penalty: Floats) -> None:
        self._loss_term, self._limits, self._penalty = loss_term, limits, penalty
        self.effort, self.metric = loss_term.effort, loss_term.metric

    def unknowns(self, values: Floats) -> Floats:
        return self._loss_term.unknowns(values)

    def evaluate(self, unknowns: Floats) -> tuple[float, Floats]:
        limits = self._limits
        value, gradient = self._loss_term.evaluate(unknowns)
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


class InfeasibleError(InputError):
    """No function meets the constraints."""


class PlaneMover:
    """It moves planes until their maximum is within the limits on the values."""

    def __init__(self, limits: ValueLimits, x: Floats, n: int, slope_set: SlopeSet) -> None:
        self._limits, self._x, self._n, self._slope_set = limits, x, n, slope_set
        self._low = limits.lows(len(x))
        has_high = np.isfinite(limits.high)
        self._capped, self._high = limits.point[has_high], limits.high[has_high]
        capped_x = x[self._capped]
        self._ceiling = build_tree(capped_x, self._high, np.zeros(capped_x.shape), n) if has_high.any() else None

    def moved(self, fit: Fit, has_intercept: bool) -> Fit | None:
        """Return planes near the fit's, whose slopes have to be admissible already, or None if there are none.

        A plane that is too high is lowered, as far as its own lower limit allows. After that it can only turn about a
        pivot, which is its own point. A plane without an intercept turns about the origin.
        """
        if (self._limits.low > self._limits.high).any():
            return None
        x, own = self._x, np.arange(len(self._x))
        if has_intercept:
            lowered = fit.values - self._search_ceiling(fit, x, own, 0.0).depth
            pivots, heights, unsure = x, np.maximum(lowered, self._low), np.flatnonzero(lowered < self._low)
        else:
            pivots, heights, unsure = np.zeros(x.shape), np.zeros(len(x)), own
        slopes = fit.slopes.copy()
        if (turned := self._turned(Fit(heights[unsure], slopes[unsure]), pivots[unsure], unsure)) is None:
            return None
        slopes[unsure] = turned
        return Fit(heights + row_dots(slopes, x - pivots), slopes)

    def _search_ceiling(self, planes: Fit, pivots: Floats, owner: Ints, margin: float) -> Found:
        """Find the upper limits that planes through the pivots exceed by more than `margin`."""
        if self._ceiling is None or not len(owner):
            none = np.full((len(owner), 1), -1, np.int32)
            return Found(none, np.zeros(none.shape), none[:, 0], np.zeros(len(owner)))
        guesses = np.minimum(np.searchsorted(self._capped, owner), len(self._capped) - 1)
        return worst_points(self._ceiling, planes.slopes, planes.values, pivots, guesses, self._n + 1, margin)

    def _turned(self, planes: Fit, pivots: Floats, owner: Ints) -> Floats | None:
        """Return the nearest slopes with which planes through the pivots meet the limits. Each is a tiny QP."""
        low, to_owner, first_pivot = self._low[owner], self._x[owner] - pivots, len(self._capped)
        margin = max(LIMIT_VIOLATION, LIMIT_RELATIVE_VIOLATION * max(self._limits.low.max(), -self._limits.high.min()))
        # A plane is above its lower limit exactly if it is below that limit's mirror image in the pivot.
        x = np.vstack([self._x[self._capped], pivots, pivots - to_owner])
        values = np.r_[self._high, planes.values, 2 * planes.values - low]
        lists, slopes = WorkingSet.empty(first_pivot + np.arange(len(owner))), planes.slopes.copy()
        for _ in range(_MOST_TURNS):
            at = lists.owner - first_pivot
            found = self._search_ceiling(Fit(planes.values[at], slopes[at]), pivots[at], owner[at], margin)
            is_short = planes.values[at] + row_dots(slopes[at], to_owner[at]) < low[at] - margin
            if not len(unsettled := np.flatnonzero(is_short | (found.deepest >= 0))):
                return slopes
            mirrored = np.where(is_short, lists.owner + len(owner), -1).astype(np.int32)
            lists, at = lists.extended(np.column_stack([found.offered(), mirrored])).take(unsettled), at[unsettled]
            moved = slopes[at]
            lam = project(self._slope_set, KernelLists(x, lists), self._n, values, planes.slopes[at], moved)
            lists, slopes[at] = replace(lists, lam=lam), moved
        return None
