"""What every member of the ensemble does.

The straight line, which the ensemble falls back on where no curve helps.

Sums of convex splines along a few directions. Each member of this family chooses the directions its own way.

A curve in each feature.

One curve of one weighted sum of the features.

Curves along the axes of a quadratic fit. With one piece each, they are a convex quadratic.

Curves along the directions in which the slopes of an earlier member vary most.

A certified fit, which can take any convex shape. It is cut down to a few planes and smoothed.

A soft maximum of a few planes, which start from the slopes of a certified fit and are then fitted to the rows.

The members of the ensemble. Those of a stage are fitted side by side, and may build on earlier stages.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dcvx._ensemble.least_squares import convex_coefficients, gram, jittered, refitted_around, ridge_penalties, table_of
from dcvx._ensemble.planes import Planes, certified_planes, clustered, descended
from dcvx._ensemble.sampling import Data
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.sums.convex_sum import ConvexSum, Hinges

MOST_REGRESSORS = 600  # of a member whose Gram matrix is summed, unless the columns alone are nearly as many


class Fold(NamedTuple):
    """What a member may learn from."""

    data: Data  # the training rows
    earlier: Mapping[str, ConvexSum]  # the members of earlier stages, fitted to the same rows
    rng: np.random.Generator


class Member(ABC):
    """A kind of convex function. Its slopes stay in the data's box everywhere."""

    name: str

    def suits(self, data: Data) -> bool:
        """Whether it is worth fitting to a sample of this size."""
        return True

    @abstractmethod
    def fit(self, fold: Fold) -> ConvexSum: ...


class StreamedMember(Member):
    """One that can go on to learn from any number of rows, as it needs only the sums of products of a table."""

    @abstractmethod
    def table(self, function: ConvexSum, data: Data) -> Floats:
        """A row for each regressor, and the target in the last."""

    @abstractmethod
    def refit(self, function: ConvexSum, sums: Floats, judge: Data) -> ConvexSum:
        """From the `gram` of the table. The rows of `judge` may choose the length of a step."""

    def fitted(self, function: ConvexSum, data: Data) -> ConvexSum:
        """The same for rows in memory."""
        return self.refit(function, gram(partial(self.table, function), data), data)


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


_ROWS_FOR_KNOTS = 20_000
_REACH = 3.0  # of a parabola beyond each end of the data, in times their range
_SHORTEST = 1e-6  # interval between knots, in standard deviations


@dataclass(frozen=True)
class Curves(StreamedMember):
    """The penalties draw each curve towards a parabola, and the parabola and each linear term towards nothing."""

    name: str
    pieces: int = 8  # of each spline. One is a parabola
    has_kinks: bool = False  # whether the curves are drawn straight towards lines instead

    @abstractmethod
    def directions(self, fold: Fold) -> Floats:
        """One in each row."""

    def fit(self, fold: Fold) -> ConvexSum:
        return self.along(self.directions(fold), fold.data)

    def along(self, directions: Floats, data: Data) -> ConvexSum:
        directions = directions * (data.low < data.high)  # no curve may change a slope that is fixed
        lengths = np.linalg.norm(directions, axis=1)
        directions = directions[lengths > 0] / lengths[lengths > 0, None]
        pieces = min(self.pieces, 1 + data.size // 10, max(1, MOST_REGRESSORS // (len(directions) + 1)))
        splines = [Hinges.between(_knots(data, direction, pieces), direction) for direction in directions]
        hinges = self._continued(Hinges.joined([Hinges.none(data.n), *splines]), data)
        return self.fitted(ConvexSum.of(hinges, data.X.shape[1]), data)

    def table(self, function: ConvexSum, data: Data) -> Floats:
        return table_of(self._within_data(function).basis(data.x), data)

    def refit(self, function: ConvexSum, sums: Floats, judge: Data) -> ConvexSum:
        hinges = self._within_data(function)
        change, groups = self._grouped(hinges, sums, judge)
        penalties, back = ridge_penalties(change.T @ jittered(sums) @ change, groups), np.linalg.inv(change)
        penalised = sums + (back.T * np.r_[penalties, 0.0]) @ back
        intercept, coef, weights = convex_coefficients(penalised, hinges.slope_ranges(), judge)
        return ConvexSum(intercept, coef, self._continued(hinges._replace(weights=weights), judge))

    def _continued(self, hinges: Hinges, data: Data) -> Hinges:
        """A spline goes on straight beyond the data. A parabola bends on for a while, where no bound forbids it.

        With heavy tails either can be far better than the other, and the held-out rows decide.
        """
        if self.pieces > 1:
            return hinges
        starts, slopes = np.r_[hinges.intercepts - 1, -hinges.intercepts], np.r_[hinges.slopes, -hinges.slopes]
        is_free = np.all(np.isinf(np.where(slopes > 0, data.high, data.low)) | (slopes == 0), axis=1)
        beyond = Hinges(starts / _REACH, slopes / _REACH, _REACH**2 * np.tile(hinges.weights, 2) * is_free)
        return Hinges.joined([hinges, beyond])

    def _within_data(self, function: ConvexSum) -> Hinges:
        count = len(function.hinges.weights) // (1 if self.pieces > 1 else 3)
        return Hinges._make(part[:count] for part in function.hinges)

    def _grouped(self, hinges: Hinges, sums: Floats, data: Data) -> tuple[Floats, Ints]:
        """The change of regressors after which the penalties are plain ridges, and the groups that share one."""
        first, features = 1 + data.X.shape[1], slice(1, 1 + data.n)
        change, groups = np.eye(len(sums)), np.minimum(np.arange(len(sums) - 1), 1 + data.n)
        covariance = sums - np.outer(sums[0], sums[0]) / sums[0, 0]
        steepness = np.linalg.norm(hinges.slopes, axis=1)
        directions = hinges.slopes / steepness[:, None]
        starts = 1 + np.flatnonzero(abs(np.diff(directions, axis=0)).max(axis=1) > 1e-9)
        for curve in filter(len, np.split(np.arange(len(steepness)), starts)):
            at, direction, lengths = first + curve, directions[curve[0]], 1 / steepness[curve]
            trends = direction @ covariance[features, at] / (direction @ covariance[features, features] @ direction)
            change[features, at], groups[at] = -np.outer(direction, trends), at[0]
            if self.has_kinks:
                change[:, at] *= lengths  # a unit is then the same rise in slope for every hinge
            else:  # the mean curvature, and its steps from each piece to the next
                steps = np.tri(len(at))
                steps[:, 1:] -= steps[:, 1:].mean(axis=0)
                change[:, at], groups[at[1:]] = change[:, at] * lengths**2 @ steps, at[-1]
        return change, groups


def _knots(data: Data, direction: Floats, pieces: int) -> Floats:
    along = data.x @ direction
    knots = np.r_[along.min(), np.quantile(along[:_ROWS_FOR_KNOTS], np.arange(1, pieces) / pieces), along.max()]
    return knots[np.r_[True, np.diff(knots) > _SHORTEST]]


class Additive(Curves):
    def directions(self, fold: Fold) -> Floats:
        return np.eye(fold.data.n)


class Index(Curves):
    def suits(self, data: Data) -> bool:
        return data.n > 1

    def directions(self, fold: Fold) -> Floats:
        return fold.earlier["line"].coef[None, : fold.data.n]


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


STAGES: list[list[Member]] = [
    [Line()],
    [
        Additive("parabolas", pieces=1),
        Additive("additive"),
        Additive("additive with kinks", pieces=12, has_kinks=True),
        Quadratic("quadratic", pieces=1),
        Quadratic("sparse quadratic", is_sparse=True),
        Index("index"),
    ],
    [Certified("certified 0.1", gamma=0.1), Certified("certified 0.01", gamma=0.01, least_rows=50)],
    [
        FewPlanes("6 planes", count=6, temperature=0.1, sparsity=0.5, ridge=0.03),
        FewPlanes("12 planes", count=12, temperature=0.3, sparsity=0.15, ridge=1.0, least_rows=50),
        FewPlanes("24 planes", count=24, temperature=0.3, sparsity=0.1, ridge=0.2, least_rows=50),
    ],
    [Ridge("ridge", pilot="12 planes")],
]
