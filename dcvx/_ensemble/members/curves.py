"""Sums of convex splines along a few directions. Each member of this family chooses the directions its own way."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from dcvx._ensemble.data import Data
from dcvx._ensemble.evidence import ridge_penalties
from dcvx._ensemble.least_squares import convex_coefficients, jittered, table_of
from dcvx._ensemble.members.member import MOST_REGRESSORS, Fold, StreamedMember
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.sums.convex_sum import ConvexSum
from dcvx._model.sums.terms import Hinges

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
