"""The objective's first term, which is a loss summed over the rows and is called the datafit.

    datafit(y, β) = constant + Σ_r w_r · loss(y[point_r] + z_r·β − target_r)

Here y has the function's values at the distinct points, and β has the coefficients of the linear terms z. This module
has what the solvers ask of a datafit, and the quick case of plain least squares. `row_loss` has the general case.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._problem.losses import Effort, Loss, Squared
from dcvx._problem.variables import NO_COEF

_MOST_NEWTON_STEPS = 30


class LossRows(NamedTuple):
    """These are the rows that a loss tells apart. Row r has the residual y[point_r] + z_r·β − target_r."""

    point: Ints
    target: Floats
    weight: Floats
    z: Floats  # Its columns are orthonormal in the weights.

    def residual(self, values: Floats, coef: Floats) -> Floats:
        return values[self.point] + self.z @ coef - self.target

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
        values = rows.by_point(rows.weight * (rows.target - rows.z @ coef)) / rows.by_point(rows.weight)
        last_curvature = NO_COEF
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
