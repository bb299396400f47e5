"""The limits that the constraints put on the values y, between them, and their multipliers ν."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._problem.constraints import Constraint
from dcvx._problem.datafits import LossState, NewtonTerm
from dcvx._problem.scaling import Scaling
from dcvx._problem.variables import Gradient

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
            raise ValueError("value_bounds or through force values too far from y to compute with.")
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

    def priced(self, multipliers: Floats) -> Self:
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
