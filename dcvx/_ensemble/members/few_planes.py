"""A soft maximum of a few planes, which start from the slopes of a certified fit and are then fitted to the rows."""

from dataclasses import dataclass

from dcvx._ensemble.certified_planes import clustered
from dcvx._ensemble.data import Data
from dcvx._ensemble.least_squares import refitted_around
from dcvx._ensemble.members.member import MOST_REGRESSORS, Fold, StreamedMember
from dcvx._ensemble.plane_descent import Planes, descended
from dcvx._kernels.jit import Floats
from dcvx._model.sums.convex_sum import ConvexSum

_FIRST_ROWS = 5000  # on which most of the steps are taken


@dataclass(frozen=True)
class FewPlanes(StreamedMember):
    name: str
    count: int
    temperature: float  # to start from
    sparsity: float
    ridge: float
    start: str = "certified 0.1"
    steps: int = 100
    least_rows: int = 0

    def suits(self, data: Data) -> bool:
        return data.size >= self.least_rows

    def fit(self, fold: Fold) -> ConvexSum:
        data, (maximum, coef) = fold.data, Planes.of(fold.earlier[self.start])
        count = min(self.count, max(2, MOST_REGRESSORS // (data.n + 1)))
        planes = Planes(clustered(maximum, count, fold.rng)._replace(temperature=self.temperature), coef)
        planes = descended(planes, data.first(_FIRST_ROWS), min(self.steps, data.size), self.sparsity, self.ridge)
        if data.size > _FIRST_ROWS:
            planes = descended(planes, data, self.steps // 3, self.sparsity, self.ridge)
        return refitted_around(planes.maximum, data)

    def table(self, function: ConvexSum, data: Data) -> Floats:
        return Planes.of(function).linearised(data)

    def refit(self, function: ConvexSum, sums: Floats, judge: Data) -> ConvexSum:
        return Planes.of(function).stepped(sums, judge).function
