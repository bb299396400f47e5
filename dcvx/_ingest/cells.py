"""The reduction of `max_points`: each row goes to a cell, and each cell becomes one weighted point.

The mean of a cell's y lies above a convex function at the mean of its X. So a quadratic q is fitted to a sample, and
a cell's target at a place p is q(p) plus the mean of y − q over its rows. The place is the mean of its X while cells
are small. The means of large cells huddle inside the data, so there the place moves out to one of the cell's rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.order import Cells, find_cells, grow_cells
from dcvx._problem.points import Points, Sample, row_hashes
from dcvx._problem.scaling import mean_and_spread

_POINTS_PER_TERM = 10  # With fewer, the quadratic would add more noise than it removes bias.
_DESIGN_NUMBERS = 1 << 22  # Its design matrix is kept to 32 MiB.
_MOST_CROSSED = 24  # With more features than this, the products of two different ones are left out.
_CELLS_PER_FEATURE = 4  # With fewer the fit cannot bend, and plain means serve it best.
# A cell's place begins to move when this share of the features' variance lies within cells, and has moved at this one.
_SMALL, _LARGE = 0.03, 0.12


@dataclass(frozen=True)
class Quadratic:
    """The quadratic q. It bends in the convex features, which come first in a row, and not in the linear terms."""

    slopes: Floats
    curvature: Floats  # It is a matrix, or only its diagonal.

    @classmethod
    def zero(cls, width: int) -> "Quadratic":
        return cls(np.zeros(width), np.zeros(0))

    @classmethod
    def fitted(cls, X: Floats, y: Floats, weight: Floats, n: int) -> "Quadratic | None":
        """Fit it by least squares to the first of these points, or return None if they are too few."""
        width = X.shape[1]
        is_crossed = n <= _MOST_CROSSED and len(X) >= _POINTS_PER_TERM * (1 + width + n * (n + 1) // 2)
        i, j = np.triu_indices(n) if is_crossed else (np.arange(n), np.arange(n))
        terms = 1 + width + len(i)
        X, y, weight = (part[: _DESIGN_NUMBERS // terms] for part in (X, y, weight))
        weight = weight / weight.max()
        if weight.sum() ** 2 / (weight @ weight) < _POINTS_PER_TERM * terms:  # A few heavy points count as few.
            return None
        root = np.sqrt(weight)
        design = root[:, None] * np.column_stack([np.ones(len(X)), X, X[:, i] * X[:, j]])
        slopes, products = np.split(np.linalg.lstsq(design, root * y, rcond=1e-8)[0][1:], [width])
        if not is_crossed:
            return cls(slopes, products)
        curvature = np.zeros((n, n))
        curvature[i, j] = products
        return cls(slopes, curvature)

    def __call__(self, X: Floats) -> Floats:
        x = X[:, : len(self.curvature)]
        bent = x @ self.curvature if self.curvature.ndim == 2 else x * self.curvature
        return X @ self.slopes + np.einsum("ij,ij->i", bent, x)


@dataclass(frozen=True)
class Partition:
    """The cells and the quadratic, both in standard units. `centre` and `scale` are of the features and then of y."""

    cells: Cells
    centre: Floats
    scale: Floats
    quadratic: Quadratic

    @classmethod
    def adapted_to(cls, points: Points, grown_on: int, count: int, n: int) -> "Partition":
        """Grow `count` cells on the first of the sampled `points`, whose first `n` columns are the convex features."""
        first = points.take(slice(grown_on))
        even = np.ones(first.size)
        centre, spread = np.array([mean_and_spread(column, even) for column in (*first.X.T, first.y)]).T
        scale = np.where(spread > 0, spread, 1.0)
        X, y = (points.X - centre[:-1]) / scale[:-1], (points.y - centre[-1]) / scale[-1]
        quadratic = Quadratic.fitted(X, y, points.weight, n) if count > _CELLS_PER_FEATURE * (n + 1) else None
        return cls(grow_cells(X[:grown_on], count), centre, scale, quadratic or Quadratic.zero(X.shape[1]))

    def sums(self, samples: Iterator[Sample]) -> Floats:
        """Sum a piece's rows by cell, with their weights.

        The result has a row for each feature, one for y − q and one for the constant 1. It has a column for each
        cell, and a last one with the sums of squares over all cells.
        """
        count = len(self.cells.left) + 1
        sums = np.zeros((len(self.centre) + 1, count + 1))
        for sample in samples:
            points, cell = self._located(sample.X)
            residual = (sample.y - self.centre[-1]) / self.scale[-1] - self.quadratic(points)
            for total, column in zip(sums, (*points.T, residual, 1.0), strict=True):
                weighted = sample.weight * column
                total[:-1] += np.bincount(cell, weighted, count)
                total[-1] += np.sum(weighted * column)
        return sums

    def spread(self, sums: Floats) -> Floats:
        """Return the rows' standard deviations. In a feature that was never cut, the cells' own would be noise."""
        return self.scale[:-1] * np.sqrt(_variances(sums)[:-1])

    def noise(self, sums: Floats) -> float:
        """Return the variance of y that neither the cells nor the quadratic explain."""
        return float(self.scale[-1] ** 2 * _within_cells(sums)[-1])

    def points(self, sums: Floats, sampled: Floats) -> Points:
        """Make a point of each filled cell. The scatter within cells is no part of the reduced problem."""
        filled, n = np.flatnonzero(sums[-1, :-1]), len(self.quadratic.curvature)
        means = (sums[:-1, filled] / sums[-1, filled]).T
        places, variances = means[:, :-1], _variances(sums)[:n]
        if (is_varying := variances > 0).any():
            coarseness = np.mean(_within_cells(sums)[:n][is_varying] / variances[is_varying])
            points, cell = self._located(sampled)
            cells, first = np.unique(cell, return_index=True)
            at = np.searchsorted(filled, cells)
            places[at, :n] += np.interp(coarseness, [_SMALL, _LARGE], [0, 1]) * (points[first, :n] - places[at, :n])
        table = self.centre + self.scale * np.column_stack([places, means[:, -1] + self.quadratic(places)])
        sample = Sample(table[:, :-1], table[:, -1], sums[-1, filled])
        return Points.of(sample, row_hashes(sample.X))

    def _located(self, X: Floats) -> tuple[Floats, Ints]:
        """Return the rows in standard units, and the cell of each."""
        points, cell = np.ascontiguousarray((X - self.centre[:-1]) / self.scale[:-1]), np.empty(len(X), np.int64)
        find_cells(self.cells, points, cell)
        return points, cell


def _variances(sums: Floats) -> Floats:
    """Return the variance over all rows of each feature, and of y − q."""
    mean, mean_square = sums[:-1, :-1].sum(axis=1) / sums[-1, -1], sums[:-1, -1] / sums[-1, -1]
    return np.maximum(mean_square - mean**2, 0.0)


def _within_cells(sums: Floats) -> Floats:
    """Return the part of each of those variances that lies within the cells."""
    filled = sums[:, np.flatnonzero(sums[-1, :-1])]
    between = (filled[:-1] * (filled[:-1] / filled[-1])).sum(axis=1)
    return np.maximum(sums[:-1, -1] - between, 0.0) / sums[-1, -1]
