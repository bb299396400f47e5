"""The objective's first term, which is a loss summed over the rows and is called the datafit.

    datafit(y, β) = constant + Σ_r w_r · loss(y[point_r] + z_r·β − target_r)

Here y has the function's values at the distinct points, and β has the coefficients of the linear terms z.
`PointSquares` is the quick case of plain least squares. `RowLoss` takes any loss, and keeps unequal rows apart.

A loss with a bounded slope needs care with targets that lie very far from the rest. It ignores how far they are, once
they are beyond the fit. Yet they can set the solvers' unit, and they can dwarf the rest of the objective and hide it
within a relative gap. So the Newton steps see them as clipped, and the tolerance shrinks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from dcvx._kernels.jit import Floats, Ints
from dcvx._problem.losses import Effort, Loss, Squared
from dcvx._problem.scaling import OrdinaryRange, mean_and_spread
from dcvx._problem.variables import NO_COEF

_MOST_NEWTON_STEPS = 30  # `minimiser` takes no more. It stops sooner once a step stays on one quadratic piece.
_KINK_PENALTY, _KINK_GROWTH = 60.0, 0.75  # A kink's penalty is _KINK_PENALTY·σ^_KINK_GROWTH.
_MAX_KINK_PENALTY = 2000.0  # A higher one would magnify the residuals' rounding.
_DOMINATED = 0.3  # Far targets dominate if the others have less than this share of the standard deviation.
_STIFF = 500.0  # Only a fine tolerance leads to a σ as large as this.
_GREAT_EFFORT = Effort(steps=20, accurate=1e-3, acceptable=1e-2)
_LEAST_SLACK = 1e-9  # With it, rows whose slopes are all at a limit can still share out a difference.
_LOG_STEP_RANGE = 20.0  # The logarithm of a loss's step is sought this far from that of least squares.


class LossRows(NamedTuple):
    """These are the rows that a loss tells apart. Row r has the residual y[point_r] + z_r·β − target_r."""

    point: Ints
    target: Floats
    weight: Floats
    z: Floats  # Its columns are orthonormal in the weights.

    def residual(self, values: Floats, coef: Floats) -> Floats:
        return values[self.point] + self.z @ coef - self.target

    def means(self, coef: Floats) -> Floats:
        """Return each point's mean target, with the linear term taken off."""
        return self.by_point(self.weight * (self.target - self.z @ coef)) / self.by_point(self.weight)

    def by_point(self, by_row: Floats) -> Floats:
        """Add up a vector, or each column of a matrix, over the rows of each point. Every point has a row."""
        if by_row.ndim == 1:
            return np.bincount(self.point, by_row).astype(float, copy=False)
        sums = [np.bincount(self.point, column) for column in by_row.T]
        return np.reshape(sums, (len(sums), self.point.max() + 1)).T


class LossState(NamedTuple):
    """A datafit carries these from one round of Newton steps to the next."""

    coef: Floats = NO_COEF
    loss_slopes: Floats = NO_COEF  # Each row has one.
    value_multipliers: Floats = NO_COEF  # These are the ν of any limits on the values.


class NewtonTerm(ABC):
    """This is a datafit as Newton's method sees it. Its unknowns are y, and then β if there is a linear term."""

    effort: Effort
    metric: Floats  # This is roughly the curvature in each unknown.

    @abstractmethod
    def unknowns(self, values: Floats) -> Floats: ...

    @abstractmethod
    def evaluate(self, unknowns: Floats) -> tuple[float, Floats]:
        """Move to these unknowns, and return the value and the gradient."""

    @abstractmethod
    def diagonal(self) -> Floats:
        """Make the Hessian, and return its diagonal."""

    def coupled(self, vector: Floats, shares: Floats) -> Floats:
        """Add the vector's product with what lies off this Hessian's diagonal to the planes' `shares` of a product."""
        return shares

    def progress(self) -> float:
        """Return Σ (Δλ)²/σ over the loss's own multipliers."""
        return 0.0

    def state(self, accepted: bool) -> LossState:
        """Return the state for the next round. Its multipliers are updated only if this round was `accepted`."""
        return LossState()


class Datafit(ABC):
    loss: Loss
    rows: LossRows
    target: Floats  # This is each point's weighted mean.
    constant: float  # It comes from the spread of the targets within merged rows, which no fit can explain.
    n_terms: int  # This is the length of β.

    @abstractmethod
    def value(self, values: Floats) -> float:
        """Return the datafit at these values of the points, with β = 0."""

    @abstractmethod
    def at(self, coef: Floats) -> Self:
        """Return the datafit in y alone, with β fixed at `coef`."""

    @abstractmethod
    def part(self, points: Ints) -> Self:
        """Return the terms of some points, which are in order. The constant goes with the first point of all."""

    @classmethod
    @abstractmethod
    def joined(cls, parts: Sequence[Any]) -> Self:
        """Return the sum of datafits of this class, with their points one after another."""

    @abstractmethod
    def first_guess(self, x: Floats, has_intercept: bool) -> tuple[Floats, LossState]:
        """Return values that fit the targets at the points x, for a solver to start from."""

    @abstractmethod
    def newton_term(self, state: LossState, sigma: float) -> NewtonTerm: ...

    @abstractmethod
    def dual_value(self, grad_y: Floats, loss_slopes: Floats) -> float:
        """Return a lower bound on the minimum of datafit + grad_y·y. The datafit has to be strongly convex.

        The nearer `loss_slopes` are to those of the rows at the minimum, the tighter it is.
        """

    @abstractmethod
    def constant_loss(self) -> float:
        """Return the least value that a constant function can reach, with no linear term."""

    @abstractmethod
    def step_for(self, cost: float, quadratic_step: float, rise: Callable[[float], float]) -> float:
        """Return the step at which the objective's `rise` is `cost`. For least squares it is `quadratic_step`."""

    @property
    def is_strongly_convex(self) -> bool:
        """Whether it is strongly convex in y once β is minimised out, so that every θ ≥ 0 has a finite dual value."""
        return self.loss.least_curvature > 0 and not self.n_terms

    def minimiser(self, grad_y: Floats, centre: Floats, ridge: Floats) -> tuple[Floats, LossState]:
        """Minimise datafit + grad_y·y + ½(β − centre)ᵀ·ridge·(β − centre), for a strongly convex loss."""
        rows, coef = self.rows, centre
        values, last_curvature = rows.means(coef), NO_COEF
        for _ in range(_MOST_NEWTON_STEPS):
            _, slopes, curvature = self.loss.newton_terms(rows.residual(values, coef), NO_COEF, 0.0)
            if np.array_equal(curvature, last_curvature):
                break  # The last step stayed on one quadratic piece, so it was exact.
            last_curvature = curvature
            weighted = (rows.weight * curvature)[:, None] * rows.z
            diagonal, cross = rows.by_point(rows.weight * curvature), rows.by_point(weighted)
            step = (rows.by_point(rows.weight * slopes) + grad_y) / diagonal
            schur = weighted.T @ rows.z - cross.T @ (cross / diagonal[:, None]) + ridge
            change = np.linalg.solve(schur, (rows.weight * slopes) @ rows.z + ridge @ (coef - centre) - step @ cross)
            values, coef = values - step + cross @ change / diagonal, coef - change
        return values, LossState(coef, slopes)

    def best_shift(self, values: Floats) -> float:
        """Return a constant that lowers the loss when it is added to the values, or zero if none is known."""
        return 0.0

    @property
    def spread(self) -> float:
        """The standard deviation of the targets that are not far out. Penalty parameters are relative to it."""
        return 1.0

    def slope_limits(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Return the range within which the lower bound may change each row's slope. A change costs its residual."""
        low, high = self.loss.slope_range
        return np.full(len(slopes), low), np.full(len(slopes), high)

    def ordinary_share(self, objective: float) -> float:
        """Return the factor by which a relative tolerance must shrink, for rows that are not far out to fit well."""
        return 1.0

    def stored_rows(self) -> LossRows | None:
        """Return the rows that a store has to keep, or None if the points stand for them."""
        return self.rows


class PointSquares(Datafit):
    """Least squares with no linear term needs only each point's mean: it is constant + ½ Σ_i w_i (y_i − ȳ_i)²."""

    loss, n_terms = Squared(), 0

    def __init__(self, target: Floats, weight: Floats, constant: float = 0.0) -> None:
        self.target, self.weight, self.constant = target, weight, constant

    @cached_property
    def rows(self) -> LossRows:  # type: ignore[override]
        return LossRows(np.arange(len(self.target)), self.target, self.weight, np.zeros((len(self.target), 0)))

    def value(self, values: Floats) -> float:
        return float(0.5 * self.weight @ (values - self.target) ** 2 + self.constant)

    def at(self, coef: Floats) -> Self:
        return self

    def part(self, points: Ints) -> Self:
        return type(self)(self.target[points], self.weight[points], self.constant if 0 in points[:1] else 0.0)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        target, weight = np.concatenate([one.target for one in parts]), np.concatenate([one.weight for one in parts])
        return cls(target, weight, sum(one.constant for one in parts))

    def first_guess(self, x: Floats, has_intercept: bool) -> tuple[Floats, LossState]:
        return self.target.copy(), LossState()

    def newton_term(self, state: LossState, sigma: float) -> NewtonTerm:
        return _SquaresTerm(self)

    def dual_value(self, grad_y: Floats, loss_slopes: Floats) -> float:
        return float(grad_y @ (self.target - 0.5 * grad_y / self.weight)) + self.constant

    def constant_loss(self) -> float:
        return self.value(np.full(len(self.target), np.average(self.target, weights=self.weight)))

    def step_for(self, cost: float, quadratic_step: float, rise: Callable[[float], float]) -> float:
        return quadratic_step

    def minimiser(self, grad_y: Floats, centre: Floats, ridge: Floats) -> tuple[Floats, LossState]:
        return self.target - grad_y / self.weight, LossState()

    def best_shift(self, values: Floats) -> float:
        return float(np.average(self.target - values, weights=self.weight))

    def stored_rows(self) -> None:
        return None


class _SquaresTerm(NewtonTerm):
    effort = Squared.effort

    def __init__(self, datafit: PointSquares) -> None:
        self._target, self.metric = datafit.target, datafit.weight

    def unknowns(self, values: Floats) -> Floats:
        return values

    def evaluate(self, unknowns: Floats) -> tuple[float, Floats]:
        residual = unknowns - self._target
        weighted = self.metric * residual
        return 0.5 * float(weighted @ residual), weighted

    def diagonal(self) -> Floats:
        return self.metric


class RowLoss(Datafit):
    """Any loss, summed over rows that are kept apart."""

    def __init__(self, loss: Loss, rows: LossRows, target: Floats, constant: float) -> None:
        self.loss, self.rows, self.target, self.constant, self.n_terms = loss, rows, target, constant, rows.z.shape[1]

    def value(self, values: Floats) -> float:
        return float(self.rows.weight @ self.loss.value(values[self.rows.point] - self.rows.target)) + self.constant

    def at(self, coef: Floats) -> Self:
        rows = self.rows._replace(target=self.rows.target - self.rows.z @ coef, z=self.rows.z[:, :0])
        return type(self)(self.loss, rows, self.target, self.constant)

    def part(self, points: Ints) -> Self:
        is_inside = np.isin(self.rows.point, points)
        rows = LossRows._make(column[is_inside] for column in self.rows)
        rows = rows._replace(point=np.searchsorted(points, rows.point))
        return type(self)(self.loss, rows, self.target[points], self.constant if 0 in points[:1] else 0.0)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        firsts = np.cumsum([0, *(len(one.target) for one in parts)])
        rows = [one.rows._replace(point=one.rows.point + first) for one, first in zip(parts, firsts, strict=False)]
        target, constant = np.concatenate([one.target for one in parts]), sum(one.constant for one in parts)
        return cls(parts[0].loss, LossRows._make(map(np.concatenate, zip(*rows, strict=True))), target, constant)

    def first_guess(self, x: Floats, has_intercept: bool) -> tuple[Floats, LossState]:
        rows, coef = self.rows._replace(target=self.ordinary.clipped(self.rows.target)), NO_COEF
        if self.n_terms:  # β comes from a regression in which a quadratic stands in for the convex function.
            x, root = x[rows.point], np.sqrt(rows.weight)
            design = np.column_stack([rows.z, x, x**2, np.ones(len(x))] if has_intercept else [rows.z, x])
            coef = np.linalg.lstsq(root[:, None] * design, root * rows.target)[0][: self.n_terms]
        return rows.means(coef), LossState(coef, np.zeros(len(rows.target)))

    def newton_term(self, state: LossState, sigma: float) -> NewtonTerm:
        penalty = min(_KINK_PENALTY * sigma**_KINK_GROWTH, _MAX_KINK_PENALTY) / self.spread
        # With no curvature, the gradient hardly shows a row that follows a far target, or the last digits of a fit.
        is_delicate = self.loss.degree == 1 and (self.spread < _DOMINATED or sigma > _STIFF)
        return _RowTerm(self, state, penalty, _GREAT_EFFORT if is_delicate else self.loss.effort)

    def dual_value(self, grad_y: Floats, loss_slopes: Floats) -> float:
        slopes = loss_slopes if len(loss_slopes) else np.zeros(len(self.rows.target))
        return conjugate_value(self, row_multipliers(self, slopes, grad_y))

    def constant_loss(self) -> float:
        ends, ones = (self.rows.target.min(), self.rows.target.max()), np.ones(len(self.target))
        if side := self.loss.kept_side:
            return self.value((max(ends) if side > 0 else min(ends)) * ones)
        return float(scipy.optimize.minimize_scalar(lambda level: self.value(level * ones), bounds=ends).fun)

    def step_for(self, cost: float, quadratic_step: float, rise: Callable[[float], float]) -> float:
        def excess(log_step: float) -> float:
            return rise(np.exp(log_step)) - cost

        ends = np.log(quadratic_step) + np.array([-_LOG_STEP_RANGE, _LOG_STEP_RANGE])
        if not excess(ends[0]) < 0 < excess(ends[1]):
            return 0.0
        return float(np.exp(scipy.optimize.brentq(excess, *ends, xtol=0.01)))

    def ordinary_share(self, objective: float) -> float:
        return self._ordinary_loss / objective if objective > self._ordinary_loss else 1.0

    @cached_property
    def ordinary(self) -> OrdinaryRange:
        has_bounded_slope = np.isfinite(self.loss.slope_range).all()
        return OrdinaryRange.of(self.rows.target) if has_bounded_slope else OrdinaryRange()

    @cached_property
    def spread(self) -> float:
        if np.isinf(self.ordinary.reach) or self.loss.degree == 2:  # The curvature of squares has no unit.
            return 1.0
        return mean_and_spread(self.ordinary.clipped(self.rows.target), self.rows.weight)[1]

    def slope_limits(self, slopes: Floats) -> tuple[Floats, Floats]:
        low, high = self.loss.slope_range
        is_held = self.ordinary.excludes(self.rows.target) & ((slopes == low) | (slopes == high))
        return np.where(is_held, slopes, low), np.where(is_held, slopes, high)

    @cached_property
    def _ordinary_loss(self) -> float:
        """The loss of a constant with the far targets clipped, or infinity if there are none."""
        if np.isinf(self.ordinary.reach):
            return np.inf
        return float(self.rows.weight @ self.loss.value(self.ordinary.middle - self.ordinary.clipped(self.rows.target)))


def row_multipliers(datafit: Datafit, slopes: Floats, grad_y: Floats) -> Floats:
    """Return multipliers u near w·slopes whose sum at each point is −grad_y. Tied rows share out the difference."""
    rows, (low, high) = datafit.rows, datafit.slope_limits(slopes)
    u = rows.weight * slopes
    missing = (-grad_y - rows.by_point(u))[rows.point]
    slack = np.where(missing > 0, high - slopes, slopes - low)
    spare = rows.weight * np.where(np.isfinite(slack), slack + _LEAST_SLACK, 1.0)
    return u + missing * spare / rows.by_point(spare)[rows.point]


def conjugate_value(datafit: Datafit, u: Floats) -> float:
    """Return the datafit's share of the dual bound for the rows' multipliers u: constant − Σ (u·ȳ + w·loss*(u/w))."""
    rows = datafit.rows
    return datafit.constant - float(u @ rows.target + rows.weight @ datafit.loss.conjugate(u / rows.weight))


class _RowTerm(NewtonTerm):
    def __init__(self, datafit: RowLoss, state: LossState, penalty: float, effort: Effort) -> None:
        self._loss, self._rows, self._size = datafit.loss, datafit.rows, len(datafit.target)
        self._before, self._penalty, self.effort = state, penalty, effort
        self._ordinary, self._target = datafit.ordinary, datafit.rows.target
        weight = self._rows.by_point(self._rows.weight) / datafit.spread
        self.metric = np.r_[weight, np.full(datafit.n_terms, weight.sum())]

    def unknowns(self, values: Floats) -> Floats:
        fitted = values[self._rows.point] + self._rows.z @ self._before.coef
        self._rows = self._rows._replace(target=self._ordinary.clipped(self._target, fitted))
        return np.r_[values, self._before.coef]

    def evaluate(self, unknowns: Floats) -> tuple[float, Floats]:
        rows, values, self._coef = self._rows, unknowns[: self._size], unknowns[self._size :]
        residual, last_slopes = rows.residual(values, self._coef), self._before.loss_slopes
        value, self._slopes, self._curvature = self._loss.newton_terms(residual, last_slopes, self._penalty)
        weighted = rows.weight * self._slopes
        return float(rows.weight @ value), np.r_[rows.by_point(weighted), weighted @ rows.z]

    def diagonal(self) -> Floats:
        rows, curvature = self._rows, self._rows.weight * self._curvature
        weighted = curvature[:, None] * rows.z
        self._cross, among_terms = rows.by_point(weighted), weighted.T @ rows.z
        self._among_terms = among_terms - np.diag(among_terms.diagonal())
        return np.r_[rows.by_point(curvature), among_terms.diagonal()]

    def coupled(self, vector: Floats, shares: Floats) -> Floats:
        if len(vector) == self._size:
            return shares
        values, coef = vector[: self._size], vector[self._size :]
        in_y, in_coef = shares.sum(axis=0) + self._cross @ coef, values @ self._cross + self._among_terms @ coef
        return np.concatenate([in_y, in_coef])[None]

    def progress(self) -> float:
        by_row = self._loss.progress(self._slopes, self._before.loss_slopes, self._penalty)
        return float(np.sum(self._rows.weight * by_row))

    def state(self, accepted: bool) -> LossState:
        # Only slopes that serve as multipliers have to wait. The others are the best that the lower bound can use.
        waits = not accepted and self.progress() > 0
        return LossState(self._coef.copy(), self._before.loss_slopes if waits else self._slopes)
