"""From the least-squares fit to the frontier, and to each firm's score.

The fit f runs through the middle of the firms. Its residuals are split into noise and inefficiency, and f is moved by
the mean inefficiency to become the frontier. A firm's inefficiency is the expected value given its residual.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcvx._common.errors import warn
from dcvx._dataflow.graph import Runner
from dcvx._frontier.decomposition import Decomposition
from dcvx._frontier.specification import ErrorTerm, Specification
from dcvx._frontier.uncertainty import SmoothRegression, effective_count, skewness_pvalue
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.model import Model
from dcvx._model.surface import Surface
from dcvx._problem.options import Columns
from dcvx._problem.points import Sample
from dcvx._problem.scaling import mean_and_spread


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
        values = self.error_term.moved(self.f(X, runner), self.offset(X))
        if (values <= self.error_term.floor).any():
            warn(
                "The frontier is zero or negative at some of these rows, which multiplicative errors do not allow. "
                "They lie outside the firms that it was fitted to, where its planes run on, so do not use those values."
            )
        return values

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
    def counted(self) -> Ints:
        """The firms that have weight. The others get a score, but no say."""
        return np.flatnonzero(self.firms.weight)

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
        _, y, weight, _ = self.firms.take(self.counted)
        return mean_and_spread(self.specification.error_term.link(y), weight)[1]

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are no more than what the tolerance leaves."""
        least = self.specification.options.tol * self.spread
        return self.spread == 0 or self.residual_variance <= least**2

    @cached_property
    def decomposition(self) -> Decomposition:
        return Decomposition(0.0, 0.0) if self.is_exact else self.decomposed_by(self.specification.decomposition)

    def decomposed_by(self, method: str) -> Decomposition:
        errors = self.specification.side * self.residuals[self.counted]
        return Decomposition.of(errors, self.firms.weight[self.counted], method)

    @property
    def mean_inefficiency(self) -> float:
        return self.decomposition.mean_inefficiency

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
    def skewness_pvalue(self) -> float:
        """The chance of so much skew if no firm were inefficient. The smooth regression has to show it as well."""
        if self.is_exact:
            return 1.0
        side, weight = self.specification.side, self.firms.weight[self.counted]
        own = skewness_pvalue(side * self.residuals[self.counted], weight, effective_count(weight))
        return max(own, self._smooth.skewness_pvalue(side))

    @property
    def residual_variance(self) -> float:
        return self.sum_of_squares / float(self.firms.weight.sum())

    @cached_property
    def error_variance(self) -> float:
        """The variance of noise and inefficiency together, with the part that f has taken up."""
        return max(self._smooth.error_variance(), self.residual_variance)

    @cached_property
    def coef_stderr(self) -> Floats:
        """The standard errors of λ. That of a variable which the features and the others determine is infinite."""
        if not self.columns.term_labels:
            return np.zeros(0)
        return self._smooth.coef_stderr(self.surface.coef, self.error_variance)

    @cached_property
    def _smooth(self) -> SmoothRegression:
        return SmoothRegression(self.firms.take(self.counted), self.specification)

    @cached_property
    def _average(self) -> FrontierSurface:
        """The least-squares fit, which runs through the middle of the firms."""
        centre, level = self.specification.context_centre(self.firms), float(np.median(self.firms.y))
        return FrontierSurface(self.last_step.surface, self.specification.error_term, centre, 0.0, level)

    @cached_property
    def _f(self) -> Floats:
        return self._average.f(self.firms.X)
