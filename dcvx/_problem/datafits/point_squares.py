"""Least squares with no linear term, where the rows of a point merge into their mean. This is the fast path."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.datafits.datafit import Datafit, LossRows, LossState, NewtonTerm
from dcvx._problem.losses.squared import Squared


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
