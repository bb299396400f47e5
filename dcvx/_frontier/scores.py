"""From the least-squares fit to the frontier, and to each firm's score.

The fit f runs through the middle of the firms. Its residuals are split into noise and inefficiency, and f is moved by
the mean inefficiency to become the frontier. A firm's inefficiency is the expected value given its residual.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcvx._dataflow.graph import Runner
from dcvx._frontier.decomposition import Decomposition
from dcvx._frontier.specification import ErrorTerm, Specification
from dcvx._kernels.jit import Floats
from dcvx._model.model import Model
from dcvx._model.surface import Surface
from dcvx._problem.options import Columns
from dcvx._problem.points import Sample
from dcvx._problem.scaling import mean_and_spread

_DEPENDENT = 1e-10  # The contextual variables depend on each other along a direction with less variance than this.


@dataclass(frozen=True)
class FrontierSurface:
    """The frontier as a function of a firm's features x and its context z: f(x), moved by (z − centre)·λ + shift."""

    last_step: Surface
    error_term: ErrorTerm
    centre: Floats
    shift: float
    level: float

    @property
    def nbytes(self) -> int:
        return self.last_step.nbytes

    @property
    def coef(self) -> Floats:
        return self.last_step.scaling.user_coef(self.last_step.coef)

    def values(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.error_term.moved(self.f(X, runner), self.offset(X))

    def gradients(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.error_term.moved_slopes(self.last_step.gradients(X, runner), self.offset(X))

    def f(self, X: Floats, runner: Runner | None = None) -> Floats:
        """Evaluate f without the last step's own linear term, whose columns under logarithms are f·z."""
        return self.last_step.values(np.where(np.arange(X.shape[1]) < self._n, X, 0.0), runner)

    def offset(self, X: Floats) -> Floats:
        return (X[:, self._n :] - self.centre) @ self.coef + self.shift

    @property
    def _n(self) -> int:
        return self.last_step.scaling.n_features


@dataclass(frozen=True)
class FrontierScores:
    """What follows from the firms and the last least-squares step."""

    specification: Specification
    last_step: Model  # Its status is that of the whole fit.
    firms: Sample

    @property
    def columns(self) -> Columns:
        return self.last_step.columns

    @cached_property
    def surface(self) -> FrontierSurface:
        return replace(self._average, shift=-self.specification.side * self.decomposition.mean_inefficiency)

    @cached_property
    def residuals(self) -> Floats:
        """The residuals of least squares. That of a firm without weight is huge if f is not positive there."""
        link, floor = self.specification.error_term.link, np.nextafter(self.specification.error_term.floor, 1)
        return link(self.firms.y) - link(np.maximum(self._f, floor)) - self._average.offset(self.firms.X)

    @property
    def sum_of_squares(self) -> float:
        return float(self.firms.weight @ self.residuals**2)

    @cached_property
    def spread(self) -> float:
        """The standard deviation of link(y)."""
        counted = self.firms.weight > 0
        return mean_and_spread(self.specification.error_term.link(self.firms.y[counted]), self.firms.weight[counted])[1]

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are no more than what the tolerance leaves."""
        least = self.specification.options.tol * self.spread
        return self.spread == 0 or self.sum_of_squares <= least**2 * float(self.firms.weight.sum())

    @cached_property
    def decomposition(self) -> Decomposition:
        return Decomposition(0.0, 0.0) if self.is_exact else self.decomposed_by(self.specification.decomposition)

    def decomposed_by(self, method: str) -> Decomposition:
        counted = self.firms.weight > 0
        return Decomposition.of(self.specification.side * self.residuals[counted], self.firms.weight[counted], method)

    @cached_property
    def frontier(self) -> Floats:
        """The frontier's value at each firm."""
        return self.specification.error_term.moved(self._f, self.surface.offset(self.firms.X))

    @cached_property
    def inefficiency(self) -> Floats:
        return self.decomposition.inefficiency(self.specification.side * self.residuals)

    @cached_property
    def efficiency(self) -> Floats:
        return self.specification.error_term.efficiency(self.frontier, self.inefficiency, self.specification.side)

    @property
    def mean_efficiency(self) -> float:
        return float(np.average(self.efficiency, weights=self.firms.weight))

    @cached_property
    def coef_stderr(self) -> Floats:
        """The standard errors of a regression of link(y) − link(f) on z and a constant (Johnson and Kuosmanen 2012).

        A variable that is constant, or that depends on the others, has an infinite one.
        """
        X, _, weight, _ = self.firms.take(np.flatnonzero(self.firms.weight))
        if not (z := X[:, len(self.columns.convex) :]).size:
            return np.zeros(0)
        centre, spread = np.array([mean_and_spread(column, weight) for column in z.T]).T
        spread[spread == 0] = 1.0
        z = (z - centre) / spread
        spectrum, axes = np.linalg.eigh(z.T @ (weight[:, None] * z) / weight.sum())
        kept = spectrum > _DEPENDENT
        if (freedom := weight.sum() - kept.sum() - 1) <= 0:
            return np.full(len(spread), np.inf)
        variance = axes[:, kept] ** 2 @ (1 / spectrum[kept]) * self.sum_of_squares / freedom / weight.sum()
        return np.where((axes[:, ~kept] ** 2).sum(axis=1) > _DEPENDENT, np.inf, np.sqrt(variance) / spread)

    @cached_property
    def _average(self) -> FrontierSurface:
        """The least-squares fit, which runs through the middle of the firms."""
        centre, level = self.specification.context_centre(self.firms), float(np.median(self.firms.y))
        return FrontierSurface(self.last_step.surface, self.specification.error_term, centre, 0.0, level)

    @cached_property
    def _f(self) -> Floats:
        return self._average.f(self.firms.X)
