"""Curves along the axes of a quadratic fit. With one piece each, they are a convex quadratic."""

from dataclasses import dataclass

import numpy as np

from dcvx._ensemble.data import Data
from dcvx._ensemble.evidence import ridge_penalties
from dcvx._ensemble.least_squares import gram, jittered, table_of
from dcvx._ensemble.members.curves import Curves
from dcvx._ensemble.members.member import Fold
from dcvx._kernels.jit import Floats

_MOST_FEATURES = 20
_LEAST_CURVATURE = 1e-3  # of the greatest curvature


@dataclass(frozen=True)
class Quadratic(Curves):
    is_sparse: bool = False  # whether each product of two features has a penalty of its own

    def suits(self, data: Data) -> bool:
        return data.n > 1

    def directions(self, fold: Fold) -> Floats:
        data = fold.data
        curved = _most_curved(data, data.y - fold.earlier["line"].values(data.X))
        i, j = curved[np.array(np.triu_indices(len(curved)))]
        sums, first = gram(lambda part: table_of(part.X.T[i] * part.X.T[j], part), data), 1 + data.X.shape[1]
        groups = np.r_[np.zeros(first, int), 1 + (np.arange(len(i)) if self.is_sparse else i == j)]
        penalised = jittered(sums[:-1, :-1]) + np.diag(ridge_penalties(sums, groups))
        hessian = np.zeros((data.n, data.n))
        hessian[i, j] = np.linalg.solve(penalised, sums[:-1, -1])[first:]
        curvatures, axes = np.linalg.eigh(hessian + hessian.T)
        return axes.T[curvatures > _LEAST_CURVATURE * abs(curvatures).max()]


def _most_curved(data: Data, residuals: Floats) -> np.ndarray:
    """The features whose products go best with the residuals from the line."""
    moments = (data.x.T * (data.weight * residuals)) @ data.x
    return np.sort(np.argsort(-abs(moments).max(axis=0), kind="stable")[:_MOST_FEATURES])
