"""From the least-squares fit to the frontier, and to each firm's score.

The fit f runs through the middle of the firms. Its residuals are split into normal noise v and half-normal
inefficiency u, and f is moved by the mean of u to become the frontier. A firm's inefficiency is the expected value
given its residual.

The errors here are v + u, so those of a production function come with their sign changed. Least squares takes up the
mean of u, so a residual is v + u − E[u]. Only u is skewed, which is what tells the two apart.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from dcvx._common.errors import warn
from dcvx._dataflow.graph import Runner
from dcvx._frontier.specification import ErrorTerm, Specification
from dcvx._frontier.uncertainty import SmoothRegression, effective_count, skewness_pvalue
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.model import Model
from dcvx._model.surface import Surface
from dcvx._problem.options import Columns
from dcvx._problem.points import Sample
from dcvx._problem.scaling import mean_and_spread
from dcvx._problem.variables import ratio

# These are the mean and the central moments of |N(0, 1)|.
_MEAN, _VARIANCE = math.sqrt(2 / math.pi), 1 - 2 / math.pi
_THIRD_MOMENT = _MEAN * (4 / math.pi - 1)
_LOG_RATIOS = np.linspace(-7.0, 7.0, 57)  # The search for ln(σ_u/σ_v) starts on this grid.
_NO_LIKELIER = 1e-12  # A smaller difference of mean log-likelihoods is rounding.


class Decomposition(NamedTuple):
    """These are the scale of inefficiency, and the standard deviation of the noise."""

    sigma_u: float
    sigma_v: float

    @classmethod
    def of(cls, residuals: Floats, weight: Floats, method: str) -> "Decomposition":
        centred = residuals - np.average(residuals, weights=weight)
        spread = math.sqrt(np.average(centred**2, weights=weight))
        if spread == 0:
            return cls(0.0, 0.0)
        sigma_u, sigma_v = METHODS[method](centred / spread, weight)
        return cls(spread * sigma_u, spread * sigma_v)

    @property
    def mean_inefficiency(self) -> float:
        return _MEAN * self.sigma_u

    def inefficiency(self, residuals: Floats) -> Floats:
        """Return E[u | v + u] for each residual, by the formula of Jondrow, Lovell, Materov and Schmidt (1982)."""
        errors = residuals + self.mean_inefficiency
        if self.sigma_u == 0:
            return np.zeros(len(errors))
        if self.sigma_v == 0:
            return np.maximum(errors, 0.0)
        sigma = math.hypot(*self)
        # Given the error, u is a normal variable cut at zero. This is its mode, in its own standard deviations.
        mode = errors / sigma * (self.sigma_u / self.sigma_v)
        mills = _MEAN / scipy.special.erfcx(-mode / math.sqrt(2))  # This form of φ/Φ does not underflow.
        return self.sigma_u / sigma * self.sigma_v * np.maximum(mode + mills, 0.0)

    def log_density(self, residuals: Floats) -> Floats:
        """Return the logarithm of the density of each residual (Aigner, Lovell and Schmidt 1977)."""
        sigma = math.hypot(*self)
        errors = (residuals + self.mean_inefficiency) / sigma
        if self.sigma_v:
            tail = scipy.special.log_ndtr(errors * self.sigma_u / self.sigma_v)
        else:
            tail = np.where(errors < 0, -np.inf, 0.0)
        return math.log(_MEAN / sigma) - errors**2 / 2 + tail


def _by_moments(residuals: Floats, weight: Floats) -> Decomposition:
    """Take σ_u from the third moment, to which noise adds nothing, and give noise the variance that is left."""
    sigma_u = math.cbrt(max(np.average(residuals**3, weights=weight), 0.0) / _THIRD_MOMENT)
    left = 1 - _VARIANCE * sigma_u**2
    return Decomposition(sigma_u, math.sqrt(left)) if left > 0 else Decomposition(_VARIANCE**-0.5, 0.0)


def _by_quasi_likelihood(residuals: Floats, weight: Floats) -> Decomposition:
    """Find the likeliest split among those that have the residuals' variance (Fan, Li and Weersink 1996)."""

    def split(log_ratio: float) -> Decomposition:
        sigma_v = (1 + _VARIANCE * math.exp(2 * log_ratio)) ** -0.5
        return Decomposition(sigma_v * math.exp(log_ratio), sigma_v)

    def cost(log_ratio: float) -> float:
        return -float(np.average(split(log_ratio).log_density(residuals), weights=weight))

    best = int(np.argmin([cost(log_ratio) for log_ratio in _LOG_RATIOS]))  # There can be several local minima.
    around = _LOG_RATIOS.take([best - 1, best + 1], mode="clip")
    found = scipy.optimize.minimize_scalar(cost, bounds=around, options={"xatol": 1e-8})
    # Noise alone is always a stationary point, but even with a slightly wrong skew it need not be the likeliest.
    return split(found.x) if found.fun < cost(-math.inf) - _NO_LIKELIER else split(-math.inf)


# Each takes residuals of mean 0 and variance 1.
METHODS: dict[str, Callable[[Floats, Floats], Decomposition]] = {
    "moments": _by_moments,
    "quasi-likelihood": _by_quasi_likelihood,
}


@dataclass(frozen=True)
class FrontierSurface:
    """This gives the frontier at a firm's features x and context z, which is f(x) moved by (z − centre)·λ + shift."""

    last_step: Surface
    error_term: ErrorTerm
    centre: Floats
    shift: float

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
        slopes = self.last_step.gradients(X, runner)
        return slopes if self.error_term.is_linear else slopes * np.exp(self.offset(X))[:, None]

    def f(self, X: Floats, runner: Runner | None = None) -> Floats:
        """Evaluate f without the last step's own linear term, whose columns under logarithms are f·z."""
        n = self.last_step.scaling.n_features
        return self.last_step.values(np.where(np.arange(X.shape[1]) < n, X, 0.0), runner)

    def offset(self, X: Floats) -> Floats:
        return (X[:, self.last_step.scaling.n_features :] - self.centre) @ self.coef + self.shift


@dataclass(frozen=True)
class FrontierScores:
    """This works out the estimates and the scores from the firms and the last least-squares step."""

    specification: Specification
    last_step: Model  # Its status is that of the whole fit.
    firms: Sample

    @property
    def columns(self) -> Columns:
        return self.last_step.columns

    @cached_property
    def counted(self) -> Ints:
        """List the firms that have weight. The others get a score, but no say."""
        return np.flatnonzero(self.firms.weight)

    @cached_property
    def surface(self) -> FrontierSurface:
        return replace(self._average, shift=-self.specification.side * self.decomposition.mean_inefficiency)

    @cached_property
    def residuals(self) -> Floats:
        """Give the residuals of least squares. That of a firm without weight is huge if f is not positive there."""
        link, floor = self.specification.error_term.link, np.nextafter(self.specification.error_term.floor, 1)
        return link(self.firms.y) - link(np.maximum(self._f, floor)) - self._average.offset(self.firms.X)

    @property
    def sum_of_squares(self) -> float:
        return float(self.firms.weight @ self.residuals**2)

    @cached_property
    def is_exact(self) -> bool:
        """Tell whether the residuals are no more than what the tolerance leaves."""
        _, y, weight, _ = self.firms.take(self.counted)
        spread = mean_and_spread(self.specification.error_term.link(y), weight)[1]
        return spread == 0 or self.residual_variance <= (self.specification.options.tol * spread) ** 2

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
        """Give the frontier's value at each firm."""
        return self.specification.error_term.moved(self._f, self.surface.offset(self.firms.X))

    @cached_property
    def inefficiency(self) -> Floats:
        return self.decomposition.inefficiency(self.specification.side * self.residuals)

    @cached_property
    def efficiency(self) -> Floats:
        """Give the lesser of the frontier and a firm's value without noise, as a share of the greater."""
        if not self.specification.error_term.is_linear:
            return np.exp(-self.inefficiency)
        lesser, greater = np.sort([self.frontier, self.frontier + self.specification.side * self.inefficiency], axis=0)
        return np.where(self.inefficiency > 0, ratio(np.maximum(lesser, 0.0), greater, 0.0), 1.0)

    @property
    def mean_efficiency(self) -> float:
        return float(np.average(self.efficiency, weights=self.firms.weight))

    @cached_property
    def skewness_pvalue(self) -> float:
        """Give the chance of so much skew if no firm were inefficient. The smooth regression has to show it as well."""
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
        """Estimate the variance of noise and inefficiency together, with the part that f has taken up."""
        return max(self._smooth.error_variance(), self.residual_variance)

    @cached_property
    def coef_stderr(self) -> Floats:
        """Give the standard errors of λ. That of a variable which the features and the others determine is infinite."""
        coef = self.surface.coef
        return self._smooth.coef_stderr(coef, self.error_variance) if len(coef) else coef

    @cached_property
    def _smooth(self) -> SmoothRegression:
        return SmoothRegression(self.firms.take(self.counted), self.specification)

    @cached_property
    def _average(self) -> FrontierSurface:
        """Give the least-squares fit, which runs through the middle of the firms."""
        centre = self.specification.context_centre(self.firms)
        return FrontierSurface(self.last_step.surface, self.specification.error_term, centre, 0.0)

    @cached_property
    def _f(self) -> Floats:
        return self._average.f(self.firms.X)
