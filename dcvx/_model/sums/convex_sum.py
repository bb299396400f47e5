"""An affine function plus convex terms, which is the form of an ensemble and of a few planes.

    f(x, z) = intercept + coef·(x, z) + Σ weight·h(a + b·x) + Σ T·log Σ_k exp((a_k + b_k·x)/T)

The first sum is `Hinges`, and each term of the second is a `SoftMax`. Their arrays have a row for each affine function
a + b·x and a column for each point, so that sums over the functions run along memory.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcvx._common.errors import InputError
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.runners import one_blas_thread
from dcvx._kernels.jit import Flags, Floats
from dcvx._model.surface import OVERFLOW, in_parallel
from dcvx._problem.scaling import Scaling

_LEAST_EXPONENT = -60.0  # This is below rounding, and far from the slow underflows of exp.
_CELLS_IN_CACHE, _LEAST_ROWS = 1 << 15, 64  # A term is evaluated in batches that stay in the processor's cache.
_ROWS_PER_TASK = 20_000


class Hinges(NamedTuple):
    """This term is Σ weight·h(intercept + slope·x), where h(t) is 0 up to t = 0, then t²/2, and linear from t = 1."""

    intercepts: Floats
    slopes: Floats
    weights: Floats  # None is negative.

    @classmethod
    def none(cls, n: int) -> "Hinges":
        return cls(np.zeros(0), np.zeros((0, n)), np.zeros(0))

    @classmethod
    def between(cls, knots: Floats, direction: Floats) -> "Hinges":
        """Make a hinge for each interval of direction·x. With any weights they are a convex quadratic spline."""
        lengths = np.diff(knots)
        return cls(-knots[:-1] / lengths, direction / lengths[:, None], np.zeros(len(lengths)))

    @classmethod
    def joined(cls, parts: Sequence["Hinges"]) -> "Hinges":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Flags | slice) -> "Hinges":
        return Hinges._make(part[rows] for part in self)

    def basis(self, x: Floats) -> Floats:
        """Give the value of each hinge, without its weight."""
        t = _heights(self.intercepts, self.slopes, x)
        ramp = t.clip(0.0, 1.0)
        t -= 0.5 * ramp
        t *= ramp
        return t

    def values(self, x: Floats) -> Floats:
        return self.weights @ self.basis(x)

    def gradients(self, x: Floats) -> Floats:
        return _heights(self.intercepts, self.slopes, x).clip(0.0, 1.0).T @ (self.weights[:, None] * self.slopes)

    def slope_ranges(self) -> tuple[Floats, Floats]:
        """Give the least and the greatest slopes of each row of `basis`."""
        return np.minimum(self.slopes, 0.0), np.maximum(self.slopes, 0.0)


class SoftMax(NamedTuple):
    """This term is T·log Σ exp(plane/T), whose slope is an average of the planes'. At T = 0 it is their maximum."""

    intercepts: Floats
    slopes: Floats
    temperature: float

    def scaled(self, factor: float) -> "SoftMax":
        return SoftMax(factor * self.intercepts, factor * self.slopes, factor * self.temperature)

    def heights(self, x: Floats) -> Floats:
        return _heights(self.intercepts, self.slopes, x)

    def values(self, x: Floats) -> Floats:
        return self._exponentials(x)[0] if self.temperature else self.heights(x).max(axis=0)

    def values_and_shares(self, x: Floats) -> tuple[Floats, Floats]:
        """Give the value at each point, and the weight that each plane has in the slope there."""
        if not self.temperature:
            heights = self.heights(x)
            is_highest = heights.argmax(axis=0) == np.arange(len(heights))[:, None]
            return heights.max(axis=0), is_highest.astype(float)
        values, shares, total = self._exponentials(x)
        shares *= 1 / total
        return values, shares

    def gradients(self, x: Floats) -> Floats:
        return self.values_and_shares(x)[1].T @ self.slopes

    def slope_ranges(self) -> tuple[Floats, Floats]:
        return self.slopes.min(axis=0, keepdims=True), self.slopes.max(axis=0, keepdims=True)

    def _exponentials(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Give the values, each plane's exponential relative to the highest plane's, and the sums of those."""
        work = _heights(self.intercepts / self.temperature, self.slopes / self.temperature, x)
        top = work.max(axis=0)
        work -= top
        np.exp(work.clip(_LEAST_EXPONENT, 0.0, out=work), out=work)
        total = work.sum(axis=0)
        return self.temperature * (top + np.log(total)), work, total


def _heights(intercepts: Floats, slopes: Floats, x: Floats) -> Floats:
    heights: Floats = np.dot(slopes, x.T)
    heights += intercepts[:, None]
    return heights


class ConvexSum(NamedTuple):
    """This is the function in standard units. A row of X is the convex features x and then the linear terms z."""

    intercept: float
    coef: Floats  # There is one for each column of X.
    hinges: Hinges
    maxima: tuple[SoftMax, ...] = ()

    @classmethod
    def of(cls, hinges: Hinges, width: int) -> "ConvexSum":
        return cls(0.0, np.zeros(width), hinges)

    @classmethod
    def weighted(cls, parts: Sequence["ConvexSum"], weights: Sequence[float]) -> "ConvexSum":
        pairs = [(part, weight) for part, weight in zip(parts, weights, strict=True) if weight > 0]
        hinges = Hinges.joined([part.hinges._replace(weights=weight * part.hinges.weights) for part, weight in pairs])
        return cls(
            float(sum(weight * part.intercept for part, weight in pairs)),
            np.sum([weight * part.coef for part, weight in pairs], axis=0),
            hinges.take(hinges.weights > 0),
            tuple(maximum.scaled(weight) for part, weight in pairs for maximum in part.maxima),
        )

    @property
    def n(self) -> int:
        return int(self.hinges.slopes.shape[1])

    @property
    def z_coef(self) -> Floats:
        return self.coef[self.n :]

    @property
    def terms(self) -> list[Hinges | SoftMax]:
        return [self.hinges, *self.maxima]

    def values(self, X: Floats) -> Floats:
        return self._plus_terms(self.intercept + X @ self.coef, X, lambda term, x: term.values(x))

    def gradients(self, X: Floats) -> Floats:
        return self._plus_terms(np.tile(self.coef[: self.n], (len(X), 1)), X, lambda term, x: term.gradients(x))

    def _plus_terms(self, total: Floats, X: Floats, evaluate: Callable[[Hinges | SoftMax, Floats], Floats]) -> Floats:
        x = np.ascontiguousarray(X[:, : self.n])
        for term in self.terms:
            if size := len(term.intercepts):
                step = max(_CELLS_IN_CACHE // size, _LEAST_ROWS)
                for start in range(0, len(x), step):
                    total[start : start + step] += evaluate(term, x[start : start + step])
        return total


@dataclass(frozen=True)
class SumSurface:
    """This evaluates a `ConvexSum` in the user's units."""

    scaling: Scaling
    function: ConvexSum
    bounds: tuple[float, float] = -np.inf, np.inf  # The values are clipped to these.

    @property
    def nbytes(self) -> int:
        return 2 * sum(term.slopes.nbytes for term in self.function.terms)

    def values(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.scaling.user_values(self._evaluate(self.function.values, X, runner)).clip(*self.bounds)

    def gradients(self, X: Floats, runner: Runner | None = None) -> Floats:
        slopes = self.scaling.user_slopes(self._evaluate(self.function.gradients, X, runner))
        if np.isfinite(self.bounds).any():
            slopes[np.isin(self.values(X, runner), self.bounds)] = 0.0
        return slopes

    def _evaluate(self, function: Callable[[Floats], Floats], X: Floats, runner: Runner | None) -> Floats:
        def work(rows: Floats) -> Floats:
            with np.errstate(over="ignore", invalid="ignore"):
                return function(standard_rows(self.scaling, rows))

        with one_blas_thread():
            result = in_parallel(work, X, runner, _ROWS_PER_TASK)
        if not np.isfinite(result).all():
            raise InputError(OVERFLOW)
        return result


def standard_rows(scaling: Scaling, X: Floats) -> Floats:
    return np.hstack([(X[:, : scaling.n_features] - scaling.centre) / scaling.scale, scaling.terms(X)])
