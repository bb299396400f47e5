"""Prediction intervals: a model of the noise's size, times quantiles of the held-out residuals in units of that."""

from typing import NamedTuple

import numpy as np

from dcvx._dataflow.graph import Runner
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.sums.convex_sum import SumSurface, standard_rows


class Spread(NamedTuple):
    """The mean absolute residual. Its logarithm is a sum of broken lines, which are flat beyond their knots."""

    columns: Ints  # those of X that it depends on
    knots: Floats  # a row for each of them, and one for the fitted value
    levels: Floats  # of the lines there

    def values(self, X: Floats, fitted: Floats) -> Floats:
        lines = zip([*X.T[self.columns], fitted], self.knots, self.levels, strict=True)
        spread: Floats = np.exp(sum(np.interp(*line) for line in lines))
        return spread


class Intervals(NamedTuple):
    spread: Spread
    scores: Floats  # the held-out residuals over their spread, in rising order
    weights: Floats

    @property
    def most_coverage(self) -> float:
        """The chance that a new score lies between the least and the greatest."""
        return 1 - 2 / (self._count + 1)

    def ends(self, surface: SumSurface, coverage: float, X: Floats, runner: Runner | None = None) -> Floats:
        """The low and the high one, of shape (rows, 2), in the user's units."""
        # A new score is as likely to fall in any of the gaps between the old ones, or beyond either end.
        ranks = (np.cumsum(self.weights) - self.weights / 2) / self.weights.sum() * self._count + 0.5
        tail = (1 - coverage) / 2 * (self._count + 1)
        scaling, values = surface.scaling, surface.values(X, runner)
        offsets = np.sort(scaling.y_scale * np.interp([tail, self._count + 1 - tail], ranks, self.scores))
        spread = self.spread.values(standard_rows(scaling, X), (values - scaling.y_centre) / scaling.y_scale)
        return values[:, None] + spread[:, None] * offsets

    @property
    def _count(self) -> float:
        """Kish's effective number of rows."""
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights))
