"""How much of a frontier's estimates could be chance.

The function f has a plane for each firm, so with few firms or many features it follows their errors. Its residuals are
then smaller than the errors, and it cuts their tail on one side more than on the other, which looks like inefficiency.
A smooth regression with a few coefficients does neither, and its degrees of freedom can be counted. So it serves as a
second opinion on the size of the errors and on their skew. It also shows how much of each contextual variable the
features account for, since only the rest of it can reveal its effect (Robinson 1988).
"""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
import scipy

from dcvx._frontier.specification import Specification
from dcvx._kernels.jit import Floats
from dcvx._model.interface import sampled
from dcvx._model.misfit import orthonormal, standard_scores
from dcvx._problem.points import Sample

_MOST_FIRMS, _MOST_TERMS = 10_000, 70  # These keep the regressions to a tenth of a second.
_DEPENDENT = 1e-10  # The contextual variables depend on each other along a direction with less variance than this.
_FEWEST_FOR_SKEW = 8  # D'Agostino's approximation needs this many firms.


def effective_count(weight: Floats) -> float:
    """Return how many firms the weights stand for. Whole numbers count firms, and any others are only relative."""
    if (weight == np.round(weight)).all():
        return float(weight.sum())
    shares = weight / weight.sum()
    return float(1 / (shares @ shares))


def skewness_pvalue(errors: Floats, weight: Floats, count: float) -> float:
    """Return the chance that `count` normal errors are at least this skewed to the right (D'Agostino 1970)."""
    centred = errors - np.average(errors, weights=weight)
    if count < _FEWEST_FOR_SKEW or not (spread := math.sqrt(np.average(centred**2, weights=weight))):
        return 1.0
    skew, n = np.average((centred / spread) ** 3, weights=weight), min(count, 1e9)  # More would only add rounding.
    variance = 6 * (n - 2) / ((n + 1) * (n + 3))
    kurtosis = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w_squared = math.sqrt(2 * kurtosis - 2) - 1
    score = math.asinh(skew * math.sqrt((w_squared - 1) / (2 * variance))) / math.sqrt(math.log(w_squared) / 2)
    return float(scipy.special.ndtr(-score))


class SmoothRegression:
    """This regresses link(y) on z and on a polynomial of degree one or two in the features or their logarithms.

    The polynomial is chosen by generalised cross-validation. With logarithms it is the Cobb-Douglas or translog form.
    """

    def __init__(self, firms: Sample, specification: Specification) -> None:
        """Fit it to firms of positive weight, or to a sample of them."""
        self._count = effective_count(firms.weight)
        X, y, weight, _ = specification.for_least_squares(firms)
        rows, row = np.unique(np.column_stack([X, y]), axis=0, return_inverse=True)  # A repeated row equals a weight.
        drawn = sampled(len(rows), _MOST_FIRMS)
        shares = np.bincount(row.ravel(), weight / weight.sum())[drawn]
        self._sampled_count = self._count * min(shares.sum() + 1e-12, 1.0)
        self._weight = shares / shares.sum()
        self._root = np.sqrt(self._weight)[:, None]

        self._x, z, y = np.hsplit(rows[drawn], [len(specification.options.monotonic_cst), X.shape[1]])
        self._z_unit = np.where(np.ptp(z, axis=0) > 0, z.std(axis=0), 1.0)
        has_intercept = specification.returns == "variable" or specification.ignores_size
        self._z = standard_scores(z) if has_intercept else z / self._z_unit
        designs = _polynomials(self._x) if has_intercept else _polynomials_times_size(self._x)
        self._design = min(designs, key=lambda design: self._prediction_error(np.hstack([design, self._z]), y))
        residuals, self._freedom = self._left_of(np.hstack([self._design, self._z]), y)
        self._y, self._residuals = y[:, 0], residuals[:, 0]

    def error_variance(self) -> float:
        """Estimate the variance of noise and inefficiency together, or return 0 if there are too few firms."""
        if self._freedom < _DEPENDENT:
            return 0.0
        variance = self._weight @ self._residuals**2 / self._freedom
        # Where no polynomial fits, its misfit is alike at neighbouring firms, and so cancels in their differences.
        x = standard_scores(_logarithms(self._x))
        pairs = scipy.spatial.KDTree(x).query(x, k=2, eps=0.5)[1]
        differences = self._residuals[pairs[:, 0]] - self._residuals[pairs[:, 1]]
        by_neighbours = self._weight @ differences**2 / 2 / self._freedom
        return float(min(variance, by_neighbours * (1 + 2 / math.sqrt(len(x)))))  # The second is the noisier.

    def skewness_pvalue(self, side: int) -> float:
        return skewness_pvalue(side * self._residuals, self._weight, self._sampled_count)

    def coef_stderr(self, coef: Floats, variance: float) -> Floats:
        """Return the standard errors of the frontier's λ, given the errors' variance.

        A flexible f takes up part of the effect of a z that goes with size, which biases λ by more than its own spread.
        So its distance from this regression's λ counts too. A variable that the others determine gets infinity.
        """
        z, _ = self._left_of(self._design, self._z)
        spectrum, axes = np.linalg.eigh(z.T @ (self._weight[:, None] * z))
        kept = spectrum > _DEPENDENT
        inverse = axes[:, kept] / spectrum[kept] @ axes[:, kept].T
        bias = coef - inverse @ (z.T @ (self._weight * self._y)) / self._z_unit
        errors = np.hypot(np.sqrt(inverse.diagonal() * variance / self._count) / self._z_unit, bias)
        is_dependent = (axes[:, ~kept] ** 2).sum(axis=1) > _DEPENDENT
        return np.where(is_dependent | (self._freedom < _DEPENDENT), np.inf, errors)

    def _left_of(self, design: Floats, columns: Floats) -> tuple[Floats, float]:
        """Regress columns on a design. Return the residuals, and the share of the degrees of freedom that they keep."""
        basis = orthonormal(self._root * design)
        fitted = basis @ (basis.T @ (self._root * columns)) / self._root
        return columns - fitted, float(1 - self._weight @ (basis**2).sum(axis=1))

    def _prediction_error(self, design: Floats, y: Floats) -> float:
        residuals, freedom = self._left_of(design, y)
        return float(self._weight @ residuals[:, 0] ** 2) / freedom**2 if freedom > _DEPENDENT else math.inf


def _polynomials(features: Floats) -> Iterator[Floats]:
    """Yield the designs to choose from. A quadratic one may have at most one term for every three firms."""
    count, n = features.shape
    for x in standard_scores(_logarithms(features)), standard_scores(features):
        yield (plane := np.column_stack([np.ones(count), x]))
        for pairs in [(at, at) for at in range(n)], list(combinations_with_replacement(range(n), 2)):
            if 1 + n + len(pairs) <= min(count / 3, _MOST_TERMS):
                yield np.column_stack([plane, *(x[:, one] * x[:, other] for one, other in pairs)])


def _polynomials_times_size(features: Floats) -> Iterator[Floats]:
    """Yield designs with constant returns to scale: a firm's size times a polynomial in the mix of its features."""
    size = firm_size(np.abs(features))[:, None]
    mix = np.round(features / size / np.maximum(np.abs(features).mean(axis=0), np.finfo(float).tiny), 12)
    return (size * design for design in _polynomials(mix))


def firm_size(features: Floats) -> Floats:
    """Add up each firm's features, each as a multiple of its mean size."""
    means = np.abs(features).mean(axis=0)
    return features[:, means > 0] @ (1 / means[means > 0])


def _logarithms(features: Floats) -> Floats:
    """Take logarithms, up to a constant, in a way that also allows zeros and negative values."""
    least = np.where(features == 0, np.inf, np.abs(features)).min(axis=0)
    return np.arcsinh(4 * features / least)
