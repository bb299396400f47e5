"""The split of residuals into normal noise v and half-normal inefficiency u.

The errors here are v + u, so those of a production function come with their sign changed. Least squares takes up the
mean of u, so a residual is v + u − E[u]. Only u is skewed, which is what tells the two apart.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from dcvx._kernels.jit import Floats

# These are the mean and the central moments of |N(0, 1)|.
_MEAN, _VARIANCE = math.sqrt(2 / math.pi), 1 - 2 / math.pi
_THIRD_MOMENT = _MEAN * (4 / math.pi - 1)
_LOG_RATIOS = np.linspace(-7.0, 7.0, 57)  # The search for ln(σ_u/σ_v) starts on this grid.
_NO_LIKELIER = 1e-12  # A smaller difference of mean log-likelihoods is rounding.


class Decomposition(NamedTuple):
    """The scale of inefficiency, and the standard deviation of the noise."""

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
