"""The members of the ensemble, each of which is a way to fit a convex function whose slopes stay in a box.

There are three families beside the line. `Curves` are sums Σ_d g_d(u_d·x) of convex splines g_d along a few directions
u_d. `Certified` is a solution of the convex regression problem, which can take any convex shape. `FewPlanes` is a soft
maximum of planes that is fitted by descent. `STAGES`, at the end, lists those that an ensemble fits.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dcvx._ensemble.least_squares import convex_coefficients, gram, jittered, refitted_around, ridge_penalties, table_of
from dcvx._ensemble.planes import CERTIFIED_ROWS, Planes, certified_planes, clustered, descended
from dcvx._ensemble.sampling import Data
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.sums.convex_sum import ConvexSum, Hinges

_MOST_REGRESSORS = 600  # This bounds a Gram matrix, unless the columns alone are nearly as many.
_ROWS_FOR_KNOTS, _ROWS_FOR_SLOPES, _ROWS_FOR_DESCENT = 20_000, 5000, 5000  # More would cost time and change little.
_REACH = 3.0  # A parabola bends on beyond each end of the data for this many times their range.
_SHORTEST = 1e-6  # Knots are at least this many standard deviations apart.


class Training(NamedTuple):
    """A member learns from the rows outside one fold, and from the earlier members' fits to the same rows."""

    data: Data
    earlier: Mapping[str, ConvexSum]
    rng: np.random.Generator


@dataclass(frozen=True)
class Member(ABC):
    """A member is fitted only to a sample that has enough rows and features to make it worth while."""

    name: str
    least_rows: int = 0
    least_features: int = 0

    def suits(self, data: Data) -> bool:
        return data.size >= self.least_rows and data.n >= self.least_features

    @abstractmethod
    def fit(self, training: Training) -> ConvexSum: ...


class StreamedMember(Member):
    """Such a member can go on to learn from any number of rows, as it needs only the Gram matrix of a table."""

    @abstractmethod
    def table(self, function: ConvexSum, data: Data) -> Floats:
        """Give a row for each of the function's regressors, and the target in the last."""

    @abstractmethod
    def refit(self, function: ConvexSum, sums: Floats, judge: Data) -> ConvexSum:
        """Fit the function again from the `gram` of its table. The rows of `judge` may choose the length of a step."""

    def fitted(self, function: ConvexSum, data: Data) -> ConvexSum:
        """Fit the function again to rows that are in memory."""
        return self.refit(function, gram(partial(self.table, function), data), data)


class Line(StreamedMember):
    """The ensemble falls back on least squares where no curve helps."""

    def fit(self, training: Training) -> ConvexSum:
        return self.to(training.data)

    def to(self, data: Data) -> ConvexSum:
        return self.fitted(ConvexSum.of(Hinges.none(data.n), data.X.shape[1]), data)

    def table(self, function: ConvexSum, data: Data) -> Floats:
        return table_of(function.hinges.basis(data.x), data)

    def refit(self, function: ConvexSum, sums: Floats, judge: Data) -> ConvexSum:
        intercept, coef, _ = convex_coefficients(sums, function.hinges.slope_ranges(), judge)
        return function._replace(intercept=intercept, coef=coef)


@dataclass(frozen=True)
class Curves(StreamedMember):
    """This member adds up convex splines along some directions, which are the features unless a subclass has others.

    Ridge penalties draw each spline towards a parabola, and the parabola and each linear term towards zero.
    """

    pieces: int = 8  # A spline of one piece is a parabola.
    has_kinks: bool = False  # If so, the penalties draw the splines straight towards lines.

    def directions(self, training: Training) -> Floats:
        """Give a direction in each row."""
        return np.eye(training.data.n)

    def fit(self, training: Training) -> ConvexSum:
        data = training.data
        directions = self.directions(training) * (data.low < data.high)  # No curve may change a slope that is fixed.
        lengths = np.linalg.norm(directions, axis=1)
        directions = directions[lengths > 0] / lengths[lengths > 0, None]
        pieces = min(self.pieces, 1 + data.size // 10, max(1, _MOST_REGRESSORS // (len(directions) + 1)))
        splines = [Hinges.between(_knots(data, direction, pieces), direction) for direction in directions]
        hinges = self._continued(Hinges.joined([Hinges.none(data.n), *splines]), data)
        return self.fitted(ConvexSum.of(hinges, data.X.shape[1]), data)

    def table(self, function: ConvexSum, data: Data) -> Floats:
        return table_of(self._within_data(function).basis(data.x), data)

    def refit(self, function: ConvexSum, sums: Floats, judge: Data) -> ConvexSum:
        hinges = self._within_data(function)
        change, groups = self._ridge_coordinates(hinges, sums, judge)
        penalties = ridge_penalties(change.T @ jittered(sums) @ change, groups)
        back = np.linalg.inv(change)
        penalised = sums + (back.T * np.r_[penalties, 0.0]) @ back
        intercept, coef, weights = convex_coefficients(penalised, hinges.slope_ranges(), judge)
        return ConvexSum(intercept, coef, self._continued(hinges._replace(weights=weights), judge))

    def _continued(self, hinges: Hinges, data: Data) -> Hinges:
        """Add a hinge at each end of a parabola, so that it bends on beyond the data where no bound forbids it.

        A spline goes on straight. With heavy tails either can be far better, and the held-out rows decide.
        """
        if self.pieces > 1:
            return hinges
        starts, slopes = np.r_[hinges.intercepts - 1, -hinges.intercepts], np.r_[hinges.slopes, -hinges.slopes]
        is_free = np.all(np.isinf(np.where(slopes > 0, data.high, data.low)) | (slopes == 0), axis=1)
        beyond = Hinges(starts / _REACH, slopes / _REACH, _REACH**2 * np.tile(hinges.weights, 2) * is_free)
        return Hinges.joined([hinges, beyond])

    def _within_data(self, function: ConvexSum) -> Hinges:
        """Leave out the hinges that `_continued` added, which are two thirds of the parabolas' hinges."""
        count = len(function.hinges.weights) // (1 if self.pieces > 1 else 3)
        return function.hinges.take(slice(count))

    def _ridge_coordinates(self, hinges: Hinges, sums: Floats, data: Data) -> tuple[Floats, Ints]:
        """Give the change of regressors after which the penalties are plain ridges, and the groups that share one."""
        first, features = 1 + data.X.shape[1], slice(1, 1 + data.n)
        change = np.eye(len(sums))
        groups = np.minimum(np.arange(len(sums) - 1), 1 + data.n)  # Each feature has its own. Linear terms share one.
        covariance = sums - np.outer(sums[0], sums[0]) / sums[0, 0]
        steepness = np.linalg.norm(hinges.slopes, axis=1)
        directions = hinges.slopes / steepness[:, None]
        starts = 1 + np.flatnonzero(abs(np.diff(directions, axis=0)).max(axis=1) > 1e-9)
        for curve in filter(len, np.split(np.arange(len(steepness)), starts)):
            at, direction, lengths = first + curve, directions[curve[0]], 1 / steepness[curve]
            # Each hinge loses its trend along the curve, so that only its bend is penalised.
            trends = direction @ covariance[features, at] / (direction @ covariance[features, features] @ direction)
            change[features, at] = -np.outer(direction, trends)
            groups[at] = at[0]
            if self.has_kinks:
                change[:, at] *= lengths  # A unit is then the same rise in slope for every hinge.
            else:  # The regressors become the mean curvature, and its steps from each piece to the next.
                steps = np.tri(len(at))
                steps[:, 1:] -= steps[:, 1:].mean(axis=0)
                change[:, at] = change[:, at] * lengths**2 @ steps
                groups[at[1:]] = at[-1]
        return change, groups


def _knots(data: Data, direction: Floats, pieces: int) -> Floats:
    along = data.x @ direction
    knots = np.r_[along.min(), np.quantile(along[:_ROWS_FOR_KNOTS], np.arange(1, pieces) / pieces), along.max()]
    return knots[np.r_[True, np.diff(knots) > _SHORTEST]]


class SingleIndex(Curves):
    """This member has one curve, along the slope of the line."""

    def directions(self, training: Training) -> Floats:
        return training.earlier["line"].coef[None, : training.data.n]


@dataclass(frozen=True)
class QuadraticAxes(Curves):
    """This member has curves along the axes in which a quadratic fit bends upwards."""

    is_sparse: bool = False  # If so, each product of two features has a penalty of its own.
    most_features: int = 20  # The products grow as the square of their number.
    least_curvature: float = 1e-3  # An axis needs this share of the greatest curvature.

    def directions(self, training: Training) -> Floats:
        data = training.data
        # The quadratic is in the features whose products go best with the residuals from the line.
        residuals = data.y - training.earlier["line"].values(data.X)
        moments = (data.x.T * (data.weight * residuals)) @ data.x
        curved = np.sort(np.argsort(-abs(moments).max(axis=0), kind="stable")[: self.most_features])
        i, j = curved[np.array(np.triu_indices(len(curved)))]
        sums, first = gram(lambda part: table_of(part.X.T[i] * part.X.T[j], part), data), 1 + data.X.shape[1]
        of_products = np.arange(len(i)) if self.is_sparse else i == j
        penalties = ridge_penalties(sums, groups=np.r_[np.zeros(first, int), 1 + of_products])
        hessian = np.zeros((data.n, data.n))
        hessian[i, j] = np.linalg.solve(jittered(sums[:-1, :-1]) + np.diag(penalties), sums[:-1, -1])[first:]
        curvatures, axes = np.linalg.eigh(hessian + hessian.T)
        return axes.T[curvatures > self.least_curvature * abs(curvatures).max()]


@dataclass(frozen=True)
class RidgeFunctions(Curves):
    """This member has curves along the directions in which the slopes of an earlier member vary most."""

    pilot: str = "12 planes"
    most_directions: int = 4
    least_spread: float = 0.05  # A direction needs this share of the greatest spread.

    def directions(self, training: Training) -> Floats:
        slopes = training.earlier[self.pilot].gradients(training.data.X[:_ROWS_FOR_SLOPES])
        _, spreads, axes = np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)
        return axes[spreads > self.least_spread * spreads[0] + 1e-9][: self.most_directions]


@dataclass(frozen=True, kw_only=True)
class Certified(Member):
    """This member is a certified fit that is cut down to a few planes, and smoothed as much as lowers its error."""

    gamma: float
    count: int = 48
    temperatures: tuple[float, ...] = (0.0, 0.03, 0.1, 0.3)  # These multiply the spread of the fit about a plane.

    def fit(self, training: Training) -> ConvexSum:
        data, earlier, rng = training
        planes = clustered(certified_planes(data, earlier["additive"], self.gamma), self.count, rng)
        x = data.x[:CERTIFIED_ROWS]
        spread = np.std(planes.values(x) - x @ planes.slopes.mean(axis=0))
        tries = [refitted_around(planes._replace(temperature=t * spread), data) for t in self.temperatures]
        return min(tries, key=data.error_of)


@dataclass(frozen=True, kw_only=True)
class FewPlanes(StreamedMember):
    """This member is a soft maximum of planes, which start from a certified fit and are then fitted to the rows."""

    count: int
    temperature: float  # The descent starts from it.
    sparsity: float
    ridge: float
    steps: int = 100

    def fit(self, training: Training) -> ConvexSum:
        data, earlier, rng = training
        maximum, coef = Planes.of(earlier["certified 0.1"])
        count = min(self.count, max(2, _MOST_REGRESSORS // (data.n + 1)))
        planes = Planes(clustered(maximum, count, rng)._replace(temperature=self.temperature), coef)
        planes = descended(planes, data.first(_ROWS_FOR_DESCENT), min(self.steps, data.size), self.sparsity, self.ridge)
        if data.size > _ROWS_FOR_DESCENT:
            planes = descended(planes, data, self.steps // 3, self.sparsity, self.ridge)
        return refitted_around(planes.maximum, data)

    def table(self, function: ConvexSum, data: Data) -> Floats:
        return Planes.of(function).linearised(data)

    def refit(self, function: ConvexSum, sums: Floats, judge: Data) -> ConvexSum:
        return Planes.of(function).stepped(sums, judge).function


LINE, ADDITIVE = Line("line"), Curves("additive")

# The members of a stage are fitted side by side, and may build on those of earlier stages.
STAGES: list[list[Member]] = [
    [LINE],
    [
        Curves("parabolas", pieces=1),
        ADDITIVE,
        Curves("additive with kinks", pieces=12, has_kinks=True),
        QuadraticAxes("quadratic", pieces=1, least_features=2),
        QuadraticAxes("sparse quadratic", is_sparse=True, least_features=2),
        SingleIndex("index", least_features=2),
    ],
    [Certified("certified 0.1", gamma=0.1), Certified("certified 0.01", gamma=0.01, least_rows=50)],
    [
        FewPlanes("6 planes", count=6, temperature=0.1, sparsity=0.5, ridge=0.03),
        FewPlanes("12 planes", count=12, temperature=0.3, sparsity=0.15, ridge=1.0, least_rows=50),
        FewPlanes("24 planes", count=24, temperature=0.3, sparsity=0.1, ridge=0.2, least_rows=50),
    ],
    [RidgeFunctions("ridge", least_rows=50, least_features=2)],
]
