"""The straight line, which the ensemble falls back on where no curve helps."""

from dcvx._ensemble.data import Data
from dcvx._ensemble.least_squares import convex_coefficients, table_of
from dcvx._ensemble.members.member import Fold, StreamedMember
from dcvx._kernels.jit import Floats
from dcvx._model.sums.convex_sum import ConvexSum
from dcvx._model.sums.terms import Hinges


class Line(StreamedMember):
    name = "line"

    def fit(self, fold: Fold) -> ConvexSum:
        flat = ConvexSum.of(Hinges.none(fold.data.n), fold.data.X.shape[1])
        return self.fitted(flat, fold.data)

    def table(self, function: ConvexSum, data: Data) -> Floats:
        return table_of(function.hinges.basis(data.x), data)

    def refit(self, function: ConvexSum, sums: Floats, judge: Data) -> ConvexSum:
        intercept, coef, _ = convex_coefficients(sums, function.hinges.slope_ranges(), judge)
        return function._replace(intercept=intercept, coef=coef)
