"""What the solvers, the certificate and the store ask of the objective's first term.

Least squares with no linear term, where the rows of a point merge into their mean. This is the fast path.

A loss summed over the data: the first term of the objective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._problem.losses import Effort, Loss, Squared
from dcvx._problem.variables import NO_COEF

_MOST_NEWTON_STEPS = 30


class LossRows(NamedTuple):
    """The rows that a loss tells apart. Row r has the residual y[point_r] + z_r·β − target_r."""

    point: Ints
    target: Floats
    weight: Floats
    z: Floats  # with columns that are orthonormal in the weights

    def residual(self, values: Floats, coef: Floats) -> Floats:
        return values[self.point] + self.z @ coef - self.target

    def by_point(self, by_row: Floats) -> Floats:
        """Sums of a vector, or of each column. Every point has a row."""
        if by_row.ndim == 1:
            return np.bincount(self.point, by_row).astype(float, copy=False)
        sums = [np.bincount(self.point, column) for column in by_row.T]
        return np.reshape(sums, (len(sums), self.point.max() + 1)).T


class LossState(NamedTuple):
    """What a datafit carries from one round of Newton steps to the next."""

    coef: Floats = NO_COEF
    loss_slopes: Floats = NO_COEF  # by row
    value_multipliers: Floats = NO_COEF  # ν, of any limits on the values


class NewtonTerm(ABC):
    """A datafit as Newton's method sees it. Its unknowns are y, and then β if there is a linear term."""

    effort: Effort
    metric: Floats  # about the curvature in each unknown

    @abstractmethod
    def unknowns(self, values: Floats) -> Floats: ...

    @abstractmethod
    def evaluate(self, unknowns: Floats) -> tuple[float, Floats]:
        """Move there, and return the value and the gradient."""

    @abstractmethod
    def diagonal(self) -> Floats:
        """Make the Hessian, and return its diagonal."""

    def coupled(self, vector: Floats, shares: Floats) -> Floats:
        """The planes' shares of a product, with what lies off this Hessian's diagonal added."""
        return shares

    def progress(self) -> float:
        """Σ (Δλ)²/σ over the loss's own multipliers."""
        return 0.0

    def state(self, accepted: bool) -> LossState:
        """For the next round, with the multipliers updated if this one was `accepted`."""
        return LossState()


class Datafit(ABC):
    """constant + Σ_r w_r · loss(residual_r), as a function of the values y at the points and of β."""

    loss: Loss
    rows: LossRows
    target: Floats  # each point's weighted mean
    constant: float  # the spread of the targets within merged rows, which no fit can explain
    n_terms: int  # the length of β

    @abstractmethod
    def value(self, values: Floats) -> float:
        """At β = 0."""

    @abstractmethod
    def at(self, coef: Floats) -> Self:
        """With β fixed."""

    @abstractmethod
    def first_guess(self, x: Floats, has_intercept: bool) -> tuple[Floats, LossState]:
        """Values that fit the targets at the points x, for a solver to start from."""

    @abstractmethod
    def newton_term(self, state: LossState, sigma: float) -> NewtonTerm: ...

    @abstractmethod
    def dual_value(self, grad_y: Floats, loss_slopes: Floats) -> float:
        """A lower bound on the least value with grad_y·y added. It needs the datafit to be strongly convex.

        The nearer `loss_slopes` are to those of the rows at the minimum, the tighter it is.
        """

    @abstractmethod
    def constant_loss(self) -> float:
        """The least value for a constant, with no linear term."""

    @abstractmethod
    def step_for(self, cost: float, quadratic_step: float, rise: Callable[[float], float]) -> float:
        """The step at which the objective's `rise` is `cost`, given the step at which it is under least squares."""

    @property
    def is_strongly_convex(self) -> bool:
        """In y, with β minimised out. Then every θ ≥ 0 has a finite dual value."""
        return self.loss.least_curvature > 0 and not self.n_terms

    def minimiser(self, grad_y: Floats, centre: Floats, ridge: Floats) -> tuple[Floats, LossState]:
        """Of the value plus grad_y·y + ½‖β − centre‖² in the matrix `ridge`, for a strongly convex loss."""
        rows, coef = self.rows, centre
        values = rows.by_point(rows.weight * (rows.target - rows.z @ coef)) / rows.by_point(rows.weight)
        curvature = NO_COEF
        for _ in range(_MOST_NEWTON_STEPS):
            before, (_, slopes, curvature) = (
                curvature,
                self.loss.newton_terms(rows.residual(values, coef), NO_COEF, 0.0),
            )
            if np.array_equal(curvature, before):  # the last step stayed on one quadratic piece, so it was exact
                break
            weighted = (rows.weight * curvature)[:, None] * rows.z
            diagonal, cross = rows.by_point(rows.weight * curvature), rows.by_point(weighted)
            step = (rows.by_point(rows.weight * slopes) + grad_y) / diagonal
            schur = weighted.T @ rows.z - cross.T @ (cross / diagonal[:, None]) + ridge
            change = np.linalg.solve(schur, (rows.weight * slopes) @ rows.z + ridge @ (coef - centre) - step @ cross)
            values, coef = values - step + cross @ change / diagonal, coef - change
        return values, LossState(coef, slopes)

    def levelled(self, values: Floats) -> Floats:
        """The values plus a constant that lowers the loss, where one is known."""
        return values

    @property
    def spread(self) -> float:
        """The standard deviation of the targets that are not far out. Penalty parameters are relative to it."""
        return 1.0

    def slope_limits(self, slopes: Floats) -> tuple[Floats, Floats]:
        """How far the lower bound may change each row's slope. It loses the change times the row's residual."""
        low, high = self.loss.slope_range
        return np.full(len(slopes), low), np.full(len(slopes), high)

    def ordinary_share(self, objective: float) -> float:
        """By which a relative tolerance has to shrink for the rows that are not far out to be fitted well."""
        return 1.0

    def stored_rows(self) -> LossRows | None:
        """The rows, unless the points stand for them."""
        return self.rows


class PointSquares(Datafit):
    """constant + ½ Σ_i w_i (y_i − ȳ_i)²"""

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

    def first_guess(self, x: Floats, has_intercept: bool) -> tuple[Floats, LossState]:
        return self.target.copy(), LossState()

    def newton_term(self, state: LossState, sigma: float) -> NewtonTerm:
        return _Term(self)

    def dual_value(self, grad_y: Floats, loss_slopes: Floats) -> float:
        return float(grad_y @ (self.target - 0.5 * grad_y / self.weight)) + self.constant

    def constant_loss(self) -> float:
        return self.value(self.levelled(np.zeros(len(self.target))))

    def step_for(self, cost: float, quadratic_step: float, rise: Callable[[float], float]) -> float:
        return quadratic_step

    def minimiser(self, grad_y: Floats, centre: Floats, ridge: Floats) -> tuple[Floats, LossState]:
        return self.target - grad_y / self.weight, LossState()

    def levelled(self, values: Floats) -> Floats:
        return values - np.average(values - self.target, weights=self.weight)

    def stored_rows(self) -> None:
        return None


class _Term(NewtonTerm):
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


__all__ = ["Datafit", "LossRows", "LossState", "NewtonTerm", "PointSquares"]
