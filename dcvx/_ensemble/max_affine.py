"""The search for the few planes whose maximum has the least squared error.

The problem is not convex, so this is a local search from the clustered slopes of a certified fit. Descent moves the
planes a little, and an exchange moves the least useful one to where it is needed. With several features and noisy rows,
the planes with the least error owe their lead to the noise, so they are last fitted to an average of smooth fits.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from dcvx._dataflow.graph import Graph
from dcvx._ensemble.breakpoints import best_segments
from dcvx._ensemble.least_squares import gram
from dcvx._ensemble.members import ADDITIVE, LINE, Training
from dcvx._ensemble.planes import Planes, certified_planes, clustered, descended
from dcvx._ensemble.run import Run, streamed_sums
from dcvx._ensemble.sampling import Data, Folds
from dcvx._kernels.jit import Floats
from dcvx._model.sums.convex_sum import SoftMax
from dcvx._model.sums.model import MaxAffine

_SEARCHED_ROWS = 10_000
_GAMMAS = 0.1, 0.01  # of the certified fits, each of which gives a start
_GAMMA_FOR_ONE_FEATURE = 1e-6
_PATIENCE, _ROWS_PER_TURN = 6, 30


class _Found(NamedTuple):
    cost: float
    planes: Planes
    certified: SoftMax  # that they started from


def fit_max_affine(run: Run) -> MaxAffine:
    sampled, data, seed = run.sampled, run.sampled.data, run.settings.seed
    searched, count = data.first(_SEARCHED_ROWS), min(sampled.identity.settings["n_planes"], data.size)
    run.announce("searching planes", f"at most {count}")
    with run.runner() as runner:
        graph = Graph()
        tasks = [
            graph.add("search-planes", partial(_searched, searched, count, gamma, [seed, at]))
            for at, gamma in enumerate(_GAMMAS if data.n > 1 else [_GAMMA_FOR_ONE_FEATURE])
        ]
        found = runner.run(graph, tasks)
    planes = min(found, key=lambda one: one.cost).planes
    if data.size > searched.size:
        planes = polished(planes, data)
    elif data.n > 1 and len(planes.maximum.intercepts) > 2:  # fewer have no choice of small corners to follow noise in
        planes = denoised(planes, data, found[0].certified, count, np.random.default_rng(seed))
    if not sampled.is_all and len(planes.vector) <= MOST_PARAMETERS:
        planes = _stepped_on_all_rows(planes, run)
    return MaxAffine(sampled.identity, sampled.notes, sampled.scaling, planes.function, sampled.sample, run.seconds)


def _searched(data: Data, count: int, gamma: float, seed: list[int]) -> _Found:
    rng = np.random.default_rng(seed)
    pilot = ADDITIVE.fit(Training(data, {}, rng))
    certified = certified_planes(data, pilot, gamma)
    start = clustered(certified, count, rng) if data.n > 1 else best_segments(certified, data, count)
    search = PlaneSearch(data, certified, count, rng)
    planes = search.settled(Planes(start, pilot.coef[data.n :]))
    planes = search.improved(planes, min(_PATIENCE, count - 1, data.size // _ROWS_PER_TURN))
    planes = min(Planes.of(LINE.to(data)), planes, key=search.cost)
    return _Found(search.cost(planes), planes, certified)


def _stepped_on_all_rows(planes: Planes, run: Run) -> Planes:
    """From so near the optimum, one Gauss–Newton step gains nearly all that the other rows can give."""
    data, one_fold = run.sampled.data, Folds(np.zeros(0, np.int64))
    sums = streamed_sums(run, one_fold, [(0, planes.linearised)])
    assert sums is not None  # there is no deadline
    # The planes have followed the sample's noise, so even a perfect step raises its error a little.
    allowance = 4 * len(planes.vector) / data.size
    return planes.stepped(sums[0] + gram(planes.linearised, data), data, allowance=allowance)


MOST_PARAMETERS = 1500  # for a Gauss–Newton step
_TEMPERATURES = 0.3, 0.1, 0.03  # times the root mean squared error
_STEPS, _NEWTON_STEPS = 40, 20
_SETTLED = 1e-5  # of the error
_WORTH = 3.0  # what a parameter has to save, in variances of the noise. One that follows noise saves up to that


class PlaneSearch:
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


_FITS, _SMOOTH_STEPS, _RIDGE = 10, 80, 6.0
_SPARE_PLANES = 1.5  # times as many as are wanted
_TEMPERATURE = 0.15  # times the root mean squared error
_NOISE_PER_PARAMETER = 1.5  # the variances of the noise that the least-squares planes may have gained by following it


def denoised(planes: Planes, data: Data, pool: SoftMax, count: int, rng: np.random.Generator) -> Planes:
    """The planes stay as they are if they fit better than the noise can explain."""
    error, values = data.error_of(planes.function), np.zeros(data.size)
    temperature = _TEMPERATURE * math.sqrt(error) + 1e-12
    for _ in range(_FITS):
        start = Planes(clustered(pool, math.ceil(_SPARE_PLANES * count), rng), planes.coef)
        smooth = descended(start, data, _SMOOTH_STEPS, ridge=_RIDGE, temperatures=(temperature, temperature))
        values += smooth.function.values(data.X) / _FITS
    calmer = PlaneSearch(data._replace(y=values), pool, count, rng).settled(planes)
    allowed = error * (1 + _NOISE_PER_PARAMETER * len(planes.vector) / data.size)
    return calmer if data.error_of(calmer.function) <= allowed else planes
