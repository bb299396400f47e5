"""An affine function plus convex terms, and the same in the user's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcvx._dataflow.graph import Runner
from dcvx._dataflow.runners import one_blas_thread
from dcvx._kernels.jit import Floats
from dcvx._model.sums.terms import Hinges, SoftMax
from dcvx._model.surface import OVERFLOW, in_parallel
from dcvx._problem.scaling import Scaling

_CELLS_IN_CACHE, _LEAST_ROWS = 1 << 15, 64
_ROWS_PER_TASK = 20_000


class ConvexSum(NamedTuple):
    """In standard units. A row of X is the convex features x and then the linear terms."""

    intercept: float
    coef: Floats  # of all columns
    hinges: Hinges
    maxima: tuple[SoftMax, ...] = ()

    @classmethod
    def of(cls, hinges: Hinges, width: int) -> "ConvexSum":
        return cls(0.0, np.zeros(width), hinges)

    @classmethod
    def weighted(cls, parts: Sequence["ConvexSum"], weights: Sequence[float]) -> "ConvexSum":
        pairs = [(part, weight) for part, weight in zip(parts, weights, strict=True) if weight > 0]
        return cls(
            float(sum(weight * part.intercept for part, weight in pairs)),
            np.sum([weight * part.coef for part, weight in pairs], axis=0),
            Hinges.joined([part.hinges.scaled(weight) for part, weight in pairs]).in_use(),
            tuple(maximum.scaled(weight) for part, weight in pairs for maximum in part.maxima),
        )

    @property
    def n(self) -> int:
        return int(self.hinges.slopes.shape[1])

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
                for start in range(0, len(x), step := max(_CELLS_IN_CACHE // size, _LEAST_ROWS)):
                    total[start : start + step] += evaluate(term, x[start : start + step])
        return total


@dataclass(frozen=True)
class SumSurface:
    scaling: Scaling
    function: ConvexSum

    @property
    def level(self) -> float:
        return self.scaling.y_centre

    @property
    def nbytes(self) -> int:
        return 2 * sum(term.slopes.nbytes for term in self.function.terms)

    def values(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.scaling.user_values(self._evaluate(self.function.values, X, runner))

    def gradients(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.scaling.user_slopes(self._evaluate(self.function.gradients, X, runner))

    def _evaluate(self, function: Callable[[Floats], Floats], X: Floats, runner: Runner | None) -> Floats:
        def work(rows: Floats) -> Floats:
            with np.errstate(over="ignore", invalid="ignore"):
                return function(standard_rows(self.scaling, rows))

        with one_blas_thread():
            result = in_parallel(work, X, runner, _ROWS_PER_TASK)
        if not np.isfinite(result).all():
            raise ValueError(OVERFLOW)
        return result


def standard_rows(scaling: Scaling, X: Floats) -> Floats:
    return np.hstack([(X[:, : scaling.n_features] - scaling.centre) / scaling.scale, scaling.terms(X)])
