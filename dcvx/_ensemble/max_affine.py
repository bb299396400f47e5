"""The search for the few planes whose maximum has the least error.

The problem is not convex. With one feature, `best_broken_line` finds the breakpoints. With more, a local search starts
from the clustered slopes of a certified fit. Descent moves the planes a little, and an exchange moves the least useful
one to where it is needed. On noisy rows the planes with the least error owe their lead to the noise, so they are then
fitted to an average of smooth fits.

During the search, the points of `through` are rows of great weight, and Huber's outliers are drawn in towards a pilot
fit. The last steps pass through those points exactly, and see the true targets.
"""

import math
from functools import partial

import numpy as np

from dcvx._common.errors import InputError
from dcvx._dataflow.graph import Graph
from dcvx._ensemble.breakpoints import best_broken_line
from dcvx._ensemble.least_squares import gram
from dcvx._ensemble.members import ADDITIVE, LINE, Training
from dcvx._ensemble.planes import MOST_PARAMETERS, Planes, certified_planes, clustered, descended, polished
from dcvx._ensemble.run import Run, streamed_sums
from dcvx._ensemble.sampling import Data, Folds
from dcvx._kernels.jit import Flags, Floats
from dcvx._model.sums.convex_sum import SoftMax
from dcvx._model.sums.model import MaxAffine

_SEARCHED_ROWS = 10_000  # With several features, the other rows count only through Gauss–Newton steps.
_GAMMAS = 0.1, 0.01  # A certified fit with each of these gives a start.
_ROUNDS_IN_ONE_FEATURE = 5  # The breakpoints are sought anew as the linear term and Huber's weights change.
_WEIGHT_OF_THROUGH = 10.0  # In the search, such a point weighs this many times as much as all rows.
_PILOT_ROUNDS = 10  # The pilot of Huber's loss is refitted this often, each time to targets that are clipped about it.
_ROWS_PER_COEFFICIENT = 3  # A plane with fewer rows could be carried off by one outlier among them.

_TEMPERATURES, _STEPS = (0.3, 0.1, 0.03), 40  # The descent cools through these multiples of the typical error.
_PATIENCE, _ROWS_PER_TURN = 6, 30  # The search ends after this many vain turns, or sooner with few rows.
_LEAST_GAIN = 1e-4  # A turn that lowers the error by a smaller share is vain.
_WORTH = 3.0  # A parameter has to save this many variances of the noise, since following the noise saves up to that.
_CANDIDATES = 40  # A new plane is chosen among this many slopes of the certified fit, and as many blends.

_SMOOTH_FITS, _SMOOTH_STEPS = 10, 80
_SMOOTH_RIDGE, _SMOOTH_TEMPERATURE, _SPARE_PLANES = 6.0, 0.15, 1.5  # The last multiplies the number of planes.
_NOISE_PER_PARAMETER = 1.5  # Least squares may have gained this many variances of the noise by following it.


def fit_max_affine(run: Run) -> MaxAffine:
    sampled, data = run.sampled, run.sampled.data
    tamed = _with_outliers_drawn_in(data)
    searched = _with_heavy_rows(tamed)
    count = min(run.settings.parameters["n_planes"], searched.size)
    run.announce("searching planes", f"at most {count}")
    planes = _searched(searched, count, run)
    planes = _without_planes_of_outliers(planes, data, is_outlier=data.y > tamed.y)
    if data.through is not None:
        planes = _through_the_points(planes, data, count)
    if data.through is not None or math.isfinite(data.threshold):
        planes = polished(planes, data)
    if not sampled.is_all and len(planes.vector) <= MOST_PARAMETERS:
        planes = _stepped_on_all_rows(planes, run)
    function = planes.touching(data).function
    return MaxAffine(sampled.identity, sampled.notes, sampled.scaling, function, sampled.sample, run.seconds)


def _searched(data: Data, count: int, run: Run) -> Planes:
    seed, first, graph = run.settings.seed, data.first(_SEARCHED_ROWS), Graph()
    with run.runner() as runner:
        if data.n == 1:
            return runner.run(graph, [graph.add("search-planes", partial(_in_one_feature, data, count))])[0]
        searches = [partial(_from_certified_fit, first, count, gamma, [seed, at]) for at, gamma in enumerate(_GAMMAS)]
        found = runner.run(graph, [graph.add("search-planes", search) for search in searches])
    search = _PlaneSearch(first, found[0][1], count, np.random.default_rng(seed))
    planes = min((planes for planes, _ in found), key=search.cost)
    if data.size > first.size:
        return polished(planes, data)
    return search.denoised(planes) if planes.size > 2 else planes  # Fewer have no small corners to follow noise in.


def _in_one_feature(data: Data, count: int) -> Planes:
    planes = polished(Planes.of(LINE.to(data)), data)
    is_plain = not data.z.size and math.isinf(data.threshold)
    for _ in range(1 if is_plain else _ROUNDS_IN_ONE_FEATURE):
        weight = data.weight * data.huber_weights(data.y - planes.function.values(data.X))
        lines = best_broken_line(data._replace(y=data.y - data.z @ planes.coef, weight=weight), count)
        found = polished(Planes(lines, planes.coef), data)
        if data.error_of(found.function) >= (1 - _LEAST_GAIN) * data.error_of(planes.function):
            break
        planes = found
    return planes


def _from_certified_fit(data: Data, count: int, gamma: float, seed: list[int]) -> tuple[Planes, SoftMax]:
    """Search from one start, and give the certified fit's planes too."""
    rng = np.random.default_rng(seed)
    pilot = ADDITIVE.fit(Training(data, {}, rng))
    certified = certified_planes(data, pilot, gamma)
    search = _PlaneSearch(data, certified, count, rng)
    planes = search.settled(Planes(clustered(certified, count, rng), pilot.z_coef))
    planes = search.improved(planes, min(_PATIENCE, count - 1, data.size // _ROWS_PER_TURN))
    return min(Planes.of(LINE.to(data)), planes, key=search.cost), certified


class _PlaneSearch:
    """This is the local search in several features. A new plane has slopes from the `pool`, or blends two in use."""

    def __init__(self, data: Data, pool: SoftMax, count: int, rng: np.random.Generator) -> None:
        self._data, self._pool, self._count, self._rng = data, pool, count, rng

    def cost(self, planes: Planes) -> float:
        """Add a price for each plane to the error's logarithm, since a spare one finds noise to follow at an edge."""
        price = _WORTH * planes.size * (self._data.n + 1) / self._data.size
        return math.log(self._data.error_of(planes.function) + 1e-24) + price

    def settled(self, planes: Planes) -> Planes:
        """Descend while cooling a soft maximum, which lets a plane feel the points near its own, and then polish."""
        data, cooled = self._data, planes
        error = math.sqrt(data.error_of(planes.function)) + 1e-12
        for temperature in error * np.array(_TEMPERATURES):
            cooled = descended(cooled, data, _STEPS, temperatures=(temperature, temperature))
        cooled = cooled._replace(maximum=cooled.maximum._replace(temperature=0.0))
        return polished(min(planes, cooled, key=self.cost), data)

    def improved(self, planes: Planes, patience: int) -> Planes:
        """Add, drop and exchange planes until `patience` turns in a row are vain, or three times as many pass."""
        cost, failures = self.cost(planes), 0
        for _ in range(3 * patience):
            tries = [self._grown(planes)] if planes.size < self._count else []
            if planes.size > 1:
                fewer = self._shrunk(planes, failures)
                tries += [fewer, self._grown(fewer)]
            best = min([planes, *map(self.settled, tries)], key=self.cost)
            failures = 0 if self.cost(best) < cost - _LEAST_GAIN else failures + 1
            planes, cost = best, self.cost(best)
            if failures == patience:
                break
        return planes

    def denoised(self, planes: Planes) -> Planes:
        """Refit the planes to an average of smooth fits, unless they fit the rows better than noise can explain."""
        data, error = self._data, self._data.error_of(planes.function)
        values, temperature = np.zeros(data.size), _SMOOTH_TEMPERATURE * math.sqrt(error) + 1e-12
        for _ in range(_SMOOTH_FITS):
            start = Planes(clustered(self._pool, math.ceil(_SPARE_PLANES * self._count), self._rng), planes.coef)
            smooth = descended(start, data, _SMOOTH_STEPS, ridge=_SMOOTH_RIDGE, temperatures=(temperature, temperature))
            values += smooth.function.values(data.X) / _SMOOTH_FITS
        calmer = _PlaneSearch(data._replace(y=values), self._pool, self._count, self._rng).settled(planes)
        allowed = error * (1 + _NOISE_PER_PARAMETER * len(planes.vector) / data.size)
        return calmer if data.error_of(calmer.function) <= allowed else planes

    def _shrunk(self, planes: Planes, rank: int) -> Planes:
        """Drop the plane whose loss would cost least, or with a higher `rank` the next such."""
        heights, target = planes.maximum.heights(self._data.x), self._data.y - self._data.z @ planes.coef
        second, top = np.partition(heights, -2, axis=0)[-2:]
        harm = self._data.weight * ((target - second) ** 2 - (target - top) ** 2)
        order = np.argsort(np.bincount(heights.argmax(axis=0), harm, len(heights)), kind="stable")
        return planes.only(np.delete(order, rank % len(order)))

    def _grown(self, planes: Planes) -> Planes:
        """Add the candidate that lowers the error most once it is lifted through the function."""
        data, maximum, rng = self._data, planes.maximum, self._rng
        values = maximum.values(data.x)
        residuals = data.y - data.z @ planes.coef - values
        first, second = maximum.slopes[rng.integers(planes.size, size=(2, _CANDIDATES))]
        blend = rng.uniform(-0.5, 1.5, (_CANDIDATES, 1))
        drawn = self._pool.slopes[rng.integers(len(self._pool.slopes), size=_CANDIDATES)]
        slopes = np.vstack([drawn, blend * first + (1 - blend) * second]).clip(data.low, data.high)
        above = slopes @ data.x.T - values
        shares = np.array([0.1, 0.3, 0.7]) / (planes.size + 1)  # It is lifted until it has these shares of the points.
        intercepts = -np.quantile(above, 1 - shares, axis=1)
        gains = [_gains(np.maximum(above + level[:, None], 0.0), residuals, data.weight) for level in intercepts]
        level, best = np.unravel_index(np.argmax(gains), intercepts.shape)
        grown = np.append(maximum.intercepts, intercepts[level, best]), np.vstack([maximum.slopes, slopes[best]])
        return planes._replace(maximum=SoftMax(*grown, 0.0))


def _gains(rises: Floats, residuals: Floats, weight: Floats) -> Floats:
    """Give the root of the squared error that the best multiple of each row would save, with the multiple's sign."""
    return rises @ (weight * residuals) / np.sqrt(rises**2 @ weight + 1e-100)


def _with_outliers_drawn_in(data: Data) -> Data:
    """Clip the targets to one standard deviation beyond Huber's threshold from a robust pilot fit.

    A residual that stays beyond the threshold pulls just as hard, so the optimum stays. But the starts of the search
    are least-squares fits, which an outlier would spoil.
    """
    if math.isinf(data.threshold):
        return data
    reach, fitted = data.threshold + 1, np.full(data.size, np.median(data.y))
    for _ in range(_PILOT_ROUNDS):
        clipped = data._replace(y=data.y.clip(fitted - reach, fitted + reach))
        fitted = ADDITIVE.fit(Training(clipped, {}, np.random.default_rng(0))).values(data.X)
    return data._replace(y=data.y.clip(fitted - reach, fitted + reach))


def _without_planes_of_outliers(planes: Planes, data: Data, is_outlier: Flags) -> Planes:
    """Drop each plane that has an outlier and few other rows. On the true targets it would rise to the outlier."""
    owner = planes.maximum.heights(data.x).argmax(axis=0)
    has_outlier = np.bincount(owner, is_outlier, planes.size) > 0
    is_small = np.bincount(owner, ~is_outlier, planes.size) < _ROWS_PER_COEFFICIENT * (data.n + 1)
    is_kept = ~(has_outlier & is_small)
    return planes.only(np.flatnonzero(is_kept)) if is_kept.any() else planes


def _with_heavy_rows(data: Data) -> Data:
    """Turn the points of `through` into rows, which stand first so that every subset has them."""
    if (points := data.through) is None:
        return data
    weight = np.r_[np.full(points.size, _WEIGHT_OF_THROUGH * data.weight.sum()), data.weight]
    return data._replace(X=np.r_[points.X, data.X], y=np.r_[points.y, data.y], weight=weight, through=None)


def _through_the_points(planes: Planes, data: Data, count: int) -> Planes:
    """Make the planes pass exactly through the points that the search has only brought them near to."""
    assert data.through is not None
    owners = planes.maximum.heights(data.through.x).argmax(axis=0)
    if pinned := planes.pinned(data, owners):
        return pinned
    # With a plane of its own for each point, this fails only if no function with the shape passes through them.
    by_use = np.argsort(-np.bincount(planes.maximum.heights(data.x).argmax(axis=0), data.weight, planes.size))
    others = by_use[~np.isin(by_use, owners)][: max(count - len(owners), 0)]
    pinned = planes.only(np.r_[owners, others]).pinned(data, np.arange(len(owners)))
    if pinned is None:
        raise InputError("No function with this shape and these bounds on its slopes passes through all of through.")
    pinned = polished(pinned, data)
    if pinned.size > count:
        raise InputError(
            f"The search found no {count} plane(s) that pass through all of through. {pinned.size} would be enough."
        )
    return pinned


def _stepped_on_all_rows(planes: Planes, run: Run) -> Planes:
    """Take one Gauss–Newton step, which from so near the optimum gains nearly all that the other rows can give."""
    data, one_fold = run.sampled.data, Folds(np.zeros(0, np.int64))
    sums = streamed_sums(run, one_fold, [(0, planes.linearised)])
    assert sums is not None  # There is no deadline.
    # The planes have followed the sample's noise, so even a perfect step raises its error a little.
    allowance = 4 * len(planes.vector) / data.size
    return planes.stepped(sums[0] + gram(planes.linearised, data), data, allowance=allowance)
