"""The local search. Descent moves planes a little, and an exchange moves the least useful one to where it is needed."""

import math

import numpy as np

from dcvx._ensemble.data import Data
from dcvx._ensemble.least_squares import gram
from dcvx._ensemble.plane_descent import Planes, descended
from dcvx._kernels.jit import Floats
from dcvx._model.sums.terms import SoftMax

MOST_PARAMETERS = 1500  # for a Gauss–Newton step
_TEMPERATURES = 0.3, 0.1, 0.03  # times the root mean squared error
_STEPS, _NEWTON_STEPS = 40, 20
_SETTLED = 1e-5  # of the error
_WORTH = 3.0  # what a parameter has to save, in variances of the noise. One that follows noise saves up to that


class Search:
    def __init__(self, data: Data, pool: SoftMax, count: int, rng: np.random.Generator) -> None:
        """New planes come from the `pool`, or are tilted copies of those in use."""
        self._data, self._pool, self._count, self._rng = data, pool, count, rng

    def cost(self, planes: Planes) -> float:
        """With several features a spare plane finds noise to follow at the edge of the data, so each has a price."""
        parameters = planes.maximum.slopes.size + len(planes.maximum.intercepts)
        price = _WORTH * parameters / self._data.size if self._data.n > 1 else 0.0
        return math.log(self._data.error_of(planes.function) + 1e-24) + price

    def settled(self, planes: Planes) -> Planes:
        """A soft maximum lets a plane feel the points near its own, so the descent cools one down."""
        data, cooled = self._data, planes
        error = math.sqrt(data.error_of(planes.function)) + 1e-12
        for temperature in error * np.array(_TEMPERATURES):
            cooled = descended(cooled, data, _STEPS, temperatures=(temperature, temperature))
        cooled = cooled._replace(maximum=cooled.maximum._replace(temperature=0.0))
        return polished(min(planes, cooled, key=self.cost), data)

    def improved(self, planes: Planes, patience: int) -> Planes:
        """Until that many turns in a row bring nothing, or three times as many have passed."""
        cost, failures = self.cost(planes), 0
        for _ in range(3 * patience):
            size = len(planes.maximum.intercepts)
            tries = [self._grown(planes)] if size < self._count else []
            if size > 1:
                fewer = self._shrunk(planes, failures)
                tries += [fewer, self._grown(fewer)] if self._data.n > 1 else [self._grown(fewer)]
            best = min([planes, *map(self.settled, tries)], key=self.cost)
            failures = 0 if self.cost(best) < cost - 10 * _SETTLED else failures + 1
            planes, cost = best, self.cost(best)
            if failures == patience:
                break
        return planes

    def _shrunk(self, planes: Planes, rank: int) -> Planes:
        """Without the plane whose loss would cost least, or the next such, by `rank`."""
        heights, target = planes.maximum.heights(self._data.x), self._target(planes)
        second, top = np.partition(heights, -2, axis=0)[-2:]
        harm = self._data.weight * ((target - second) ** 2 - (target - top) ** 2)
        order = np.argsort(np.bincount(heights.argmax(axis=0), harm, len(heights)), kind="stable")
        return _only(planes, np.delete(order, rank % len(order)))

    def _grown(self, planes: Planes) -> Planes:
        """With the candidate that lowers the error most once it is lifted through the function."""
        data, maximum = self._data, planes.maximum
        values, parents = maximum.values(data.x), self._rng.integers(len(maximum.slopes), size=(2, 40))
        residuals = self._target(planes) - values
        blend = self._rng.uniform(-0.5, 1.5, (40, 1))
        blends = blend * maximum.slopes[parents[0]] + (1 - blend) * maximum.slopes[parents[1]]
        drawn = self._pool.slopes[self._rng.integers(len(self._pool.slopes), size=40)]
        slopes = np.vstack([drawn, blends]).clip(data.low, data.high)
        above = slopes @ data.x.T - values
        shares = np.array([0.1, 0.3, 0.7]) / (len(maximum.slopes) + 1)  # of the points, for the new plane
        intercepts = -np.quantile(above, 1 - shares, axis=1)
        gains = [_gains(np.maximum(above + level[:, None], 0.0), residuals, data.weight) for level in intercepts]
        level, best = np.unravel_index(np.argmax(gains), intercepts.shape)
        grown = np.append(maximum.intercepts, intercepts[level, best]), np.vstack([maximum.slopes, slopes[best]])
        return planes._replace(maximum=SoftMax(*grown, 0.0))

    def _target(self, planes: Planes) -> Floats:
        return self._data.y - self._data.z @ planes.coef


def polished(planes: Planes, data: Data) -> Planes:
    """Each plane is refitted to the points where it is highest, until the error rests. Those with none are dropped."""
    error = data.error_of(planes.function)
    for _ in range(_NEWTON_STEPS if len(planes.vector) <= MOST_PARAMETERS else 0):
        planes = planes.stepped(gram(planes.linearised, data), data, damping=1e-6)
        before, error = error, data.error_of(planes.function)
        if error >= (1 - _SETTLED) * before:
            break
    return _only(planes, np.unique(planes.maximum.heights(data.x).argmax(axis=0)))


def _gains(rises: Floats, residuals: Floats, weight: Floats) -> Floats:
    """The root of the squared error that the best multiple of each row would save, with the multiple's sign."""
    return rises @ (weight * residuals) / np.sqrt(rises**2 @ weight + 1e-100)


def _only(planes: Planes, kept: np.ndarray) -> Planes:
    return planes._replace(maximum=SoftMax(planes.maximum.intercepts[kept], planes.maximum.slopes[kept], 0.0))
