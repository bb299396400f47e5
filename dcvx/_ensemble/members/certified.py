"""A certified fit, which can take any convex shape. It is cut down to a few planes and smoothed."""

from dataclasses import dataclass

import numpy as np

from dcvx._ensemble.certified_planes import certified_planes, clustered
from dcvx._ensemble.data import Data
from dcvx._ensemble.least_squares import refitted_around
from dcvx._ensemble.members.member import Fold, Member
from dcvx._model.sums.convex_sum import ConvexSum

_MOST_POINTS, _PLANES = 2000, 48
_TEMPERATURES = 0.0, 0.03, 0.1, 0.3  # times the spread of the fit about a plane


@dataclass(frozen=True)
class Certified(Member):
    name: str
    gamma: float
    least_rows: int = 0

    def suits(self, data: Data) -> bool:
        return data.size >= self.least_rows

    def fit(self, fold: Fold) -> ConvexSum:
        subset = fold.data.first(_MOST_POINTS)
        planes = clustered(certified_planes(subset, fold.earlier["additive"], self.gamma), _PLANES, fold.rng)
        spread = np.std(planes.values(subset.x) - subset.x @ planes.slopes.mean(axis=0))
        tries = [refitted_around(planes._replace(temperature=t * spread), fold.data) for t in _TEMPERATURES]
        return min(tries, key=fold.data.error_of)
