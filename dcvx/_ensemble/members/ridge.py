"""Curves along the directions in which the slopes of an earlier member vary most."""

from dataclasses import dataclass

import numpy as np

from dcvx._ensemble.data import Data
from dcvx._ensemble.members.curves import Curves
from dcvx._ensemble.members.member import Fold
from dcvx._kernels.jit import Floats

_MOST_DIRECTIONS, _ROWS = 4, 5000
_LEAST_SPREAD = 0.05  # of the greatest spread


@dataclass(frozen=True)
class Ridge(Curves):
    pilot: str = ""

    def suits(self, data: Data) -> bool:
        return data.n > 1 and data.size >= 50

    def directions(self, fold: Fold) -> Floats:
        slopes = fold.earlier[self.pilot].gradients(fold.data.X[:_ROWS])
        _, spreads, axes = np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)
        return axes[spreads > _LEAST_SPREAD * spreads[0] + 1e-9][:_MOST_DIRECTIONS]
