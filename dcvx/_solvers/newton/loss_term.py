"""The loss as Newton's method sees it. Its unknowns are y, and then β if there is a linear term."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.losses import RowLoss
from dcvx._problem.problem import NO_COEF, Problem

_KINK_PENALTY = 50.0  # times √σ


class LossState(NamedTuple):
    """What a row loss carries from round to round."""

    coef: Floats = NO_COEF
    loss_slopes: Floats = NO_COEF  # by row


class Effort(NamedTuple):
    """How far a round minimises. The thresholds are for the squared gradient over Σ (Δλ)²/σ."""

    steps: int = 6
    accurate: float = 1.0
    acceptable: float = 10.0  # an update from further off can diverge


# A kinked loss has almost no curvature, so a small gradient can be far from the minimum.
_EFFORT_AT_A_KINK = Effort(steps=20, accurate=1e-3, acceptable=1e-2)


class LossTerm:
    """Least squares at each point."""

    effort = Effort()

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.metric = problem.weight  # about the curvature in each unknown

    def unknowns(self, values: Floats) -> Floats:
        return values

    def evaluate(self, unknowns: Floats) -> tuple[float, Floats]:
        """Move there, and return the value and the gradient."""
        residual = unknowns - self._problem.target
        weighted = self._problem.weight * residual
        return 0.5 * float(weighted @ residual), weighted

    def diagonal(self) -> Floats:
        """Make the Hessian, and return its diagonal."""
        return self._problem.weight

    def coupled(self, vector: Floats, shares: Floats) -> Floats:
        """The planes' shares of a product, with what lies off this Hessian's diagonal added."""
        return shares

    def progress(self) -> float:
        """As `Terms.progress`, for the loss's own multipliers."""
        return 0.0

    def loss_state(self, accepted: bool) -> LossState:
        return LossState()


class RowLossTerm(LossTerm):
    def __init__(self, problem: Problem, rows: RowLoss, loss_state: LossState, sigma: float) -> None:
        self._size, self._rows, self._before, self._penalty = problem.size, rows, loss_state, _KINK_PENALTY * sigma**0.5
        self.effort = Effort() if rows.loss.degree == 2 else _EFFORT_AT_A_KINK
        self.metric = np.r_[problem.weight, np.full(problem.n_terms, problem.weight.sum())]

    def unknowns(self, values: Floats) -> Floats:
        return np.r_[values, self._before.coef]

    def evaluate(self, unknowns: Floats) -> tuple[float, Floats]:
        rows, (values, self._coef) = self._rows, np.split(unknowns, [self._size])
        residual = rows.residual(values, self._coef)
        value, self._slopes, self._curvature = rows.loss.smoothed(residual, self._before.loss_slopes, self._penalty)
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
        if self._rows.loss.degree == 2:
            return 0.0
        return float(self._rows.weight @ (self._slopes - self._before.loss_slopes) ** 2 / self._penalty)

    def loss_state(self, accepted: bool) -> LossState:
        return LossState(self._coef.copy(), self._slopes if accepted else self._before.loss_slopes)


def loss_term_of(problem: Problem, loss_state: LossState, sigma: float) -> LossTerm:
    return LossTerm(problem) if problem.row_loss is None else RowLossTerm(problem, problem.row_loss, loss_state, sigma)


def first_guess(problem: Problem) -> tuple[Floats, LossState]:
    """Values that fit the targets, once β is taken from a regression beside a rough bowl."""
    rows = problem.row_loss
    if rows is None:
        return problem.target.copy(), LossState()
    x, root = problem.x[rows.point, : problem.n], np.sqrt(rows.weight)
    design = np.column_stack([rows.z, x] if problem.is_homogeneous else [rows.z, x, x**2, np.ones(len(x))])
    coef = (
        np.linalg.lstsq(root[:, None] * design, root * rows.target)[0][: problem.n_terms]
        if problem.n_terms
        else NO_COEF
    )
    values = rows.by_point(rows.weight * (rows.target - rows.z @ coef)) / problem.weight
    return values, LossState(coef, np.zeros(len(rows.target)))
