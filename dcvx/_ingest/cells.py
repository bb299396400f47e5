"""The reduction of `max_points`: each row goes to a cell, and each cell becomes the weighted mean of its rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcvx._kernels.cell_tree import Cells, find_cells, grow_cells
from dcvx._kernels.jit import Floats
from dcvx._problem.points import Points, Sample, row_hashes
from dcvx._problem.scaling import mean_and_spread


@dataclass(frozen=True)
class Partition:
    cells: Cells
    centre: Floats  # of the features, then of y
    scale: Floats

    @classmethod
    def adapted_to(cls, points: Points, count: int) -> "Partition":
        even = np.ones(points.size)
        centre, spread = np.array([mean_and_spread(column, even) for column in (*points.X.T, points.y)]).T
        scale = np.where(spread > 0, spread, 1.0)
        return cls(grow_cells((points.X - centre[:-1]) / scale[:-1], count), centre, scale)

    def sums(self, samples: Iterator[Sample]) -> Floats:
        """For each cell, the weighted sums of the features and of y, and the weight. Last, their sums of squares."""
        count = len(self.cells.left) + 1
        sums = np.zeros((len(self.centre) + 1, count + 1))
        for X, y, weight, _ in samples:
            points, cell = np.ascontiguousarray((X - self.centre[:-1]) / self.scale[:-1]), np.empty(len(y), np.int64)
            find_cells(self.cells, points, cell)
            for total, column in zip(sums, (*points.T, (y - self.centre[-1]) / self.scale[-1], 1.0), strict=True):
                weighted = weight * column
                total[:-1] += np.bincount(cell, weighted, count)
                total[-1] += np.sum(weighted * column)
        return sums

    def spread(self, sums: Floats) -> Floats:
        """The rows' standard deviations. In a feature that was never cut, the cells' own would be mere noise."""
        mean, mean_square = sums[:-2, :-1].sum(axis=1) / sums[-1, -1], sums[:-2, -1] / sums[-1, -1]
        return self.scale[:-1] * np.sqrt(np.maximum(mean_square - mean**2, 0.0))

    def means(self, sums: Floats) -> Points:
        """The reduced problem has the cells for its rows, so the scatter within them is no part of it."""
        sums = sums[:, np.flatnonzero(sums[-1, :-1])]
        means = self.centre + self.scale * (sums[:-1] / sums[-1]).T
        sample = Sample(means[:, :-1], means[:, -1], sums[-1])
        return Points.of(sample, row_hashes(sample.X))
