"""A quadratic fitted to a sample of the rows, which tells how y varies inside a cell."""

from dataclasses import dataclass

import numpy as np

from dcvx._kernels.jit import Floats

_POINTS_PER_TERM = 10
_DESIGN_CELLS = 1 << 22
_MOST_CROSSED = 24  # features, beyond which the products of two different ones are left out


@dataclass(frozen=True)
class Quadratic:
    """Of the convex features, which come first in a row. The linear terms after them have only a slope."""

    slopes: Floats
    curvature: Floats  # a matrix, or only its diagonal

    @classmethod
    def zero(cls, width: int) -> "Quadratic":
        return cls(np.zeros(width), np.zeros(0))

    @classmethod
    def fitted(cls, X: Floats, y: Floats, weight: Floats, n: int) -> "Quadratic | None":
        """By least squares on the first of these points, or None if they are too few."""
        width = X.shape[1]
        is_crossed = n <= _MOST_CROSSED and len(X) >= _POINTS_PER_TERM * (1 + width + n * (n + 1) // 2)
        i, j = np.triu_indices(n) if is_crossed else (np.arange(n), np.arange(n))
        terms = 1 + width + len(i)
        X, y, weight = (part[: _DESIGN_CELLS // terms] for part in (X, y, weight))
        weight = weight / weight.max()
        if weight.sum() ** 2 / (weight @ weight) < _POINTS_PER_TERM * terms:  # a few heavy points count as few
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
