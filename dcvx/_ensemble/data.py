"""Rows in standard units, where the function to fit is convex, and the box that its slopes must stay in."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Flags, Floats, Ints
from dcvx._model.sums.convex_sum import ConvexSum, standard_rows
from dcvx._problem.points import Sample
from dcvx._problem.scaling import Scaling


class Data(NamedTuple):
    X: Floats  # the convex features and then the linear terms
    y: Floats
    weight: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, sample: Sample, scaling: Scaling) -> "Data":
        limits = scaling.slope_limits
        limits = np.where(abs(limits) == np.finfo(float).max, np.copysign(np.inf, limits), limits)
        low, high = np.sort(limits * (scaling.scale / scaling.y_scale) + 0.0, axis=0)
        y = (sample.y - scaling.y_centre) / scaling.y_scale
        return cls(standard_rows(scaling, sample.X), y, sample.weight / scaling.weight_scale, low, high)

    @property
    def n(self) -> int:
        return len(self.low)

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def x(self) -> Floats:
        return self.X[:, : self.n]

    @property
    def z(self) -> Floats:
        return self.X[:, self.n :]

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def take(self, rows: Ints | Flags | slice) -> "Data":
        return self._replace(X=self.X[rows], y=self.y[rows], weight=self.weight[rows])

    def first(self, count: int) -> "Data":
        """The rows are in random order, so these are a uniform sample."""
        return self.take(slice(count))

    def mean_square(self, residuals: Floats) -> float:
        return float(self.weight @ residuals**2 / self.weight.sum())

    def error_of(self, function: ConvexSum) -> float:
        return self.mean_square(self.y - function.values(self.X))
