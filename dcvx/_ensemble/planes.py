"""Fitting a maximum of planes, max_k (a_k + b_k·x), or a soft maximum, with every b_k in a box.

The squared error is not convex in the planes, so a good start matters. `certified_planes` gives a plane for each point,
and `clustered` cuts those down to a few. `descended` then improves a soft maximum by L-BFGS on rows in memory.
`Planes.stepped` takes a Gauss–Newton step, which needs only sums over the rows. For a plain maximum that step refits
each plane to the points where it is highest, as in Magnani and Boyd, Convex piecewise-linear fitting (2009).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq
from scipy.optimize import fmin_l_bfgs_b

from dcvx._dataflow.graph import Runner
from dcvx._ensemble.least_squares import SLACK, gram, jittered, minimise_quadratic
from dcvx._ensemble.sampling import Data
from dcvx._fitting.solving import solving
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.linalg import pad_columns
from dcvx._kernels.order import kd_order
from dcvx._model.sums.convex_sum import ConvexSum, Hinges, SoftMax
from dcvx._problem.datafits import PointSquares
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import slope_set_of
from dcvx._problem.variables import row_dots
from dcvx._solvers.loop import Limits

_LIMITS = Limits(tol=0.05, max_iter=30)  # The held-out error settles long before the gap.
_BLOCK_SIZE = 256
CERTIFIED_ROWS = 2000  # A certified fit to more rows would take most of an ensemble's time.
_ROUNDS_OF_K_MEANS = 8
_TEMPERATURES = 1e-4, 30.0  # A fitted temperature stays between these, in standard deviations of y.
_ROUNDED = 1e-4  # This is added to the square of a norm, so that the norm has a gradient at zero.
_DAMPING = 1.0  # A Gauss–Newton step is held back as if by this many rows, so a plane with few points moves little.
MOST_PARAMETERS = 1500  # With more, a Gauss–Newton step would take too long.
_POLISHING_STEPS, _SETTLED = 40, 1e-5  # Polishing ends sooner if a step lowers the error by a smaller share.
_TOUCHING = 1e-7  # Heights that differ by less, in standard deviations of y, differ by rounding.
_SLACK_OF_POINTS = 1e-12  # An equation is two inequalities, which are loosened so that they have an interior.


def certified_planes(data: Data, pilot: ConvexSum, gamma: float) -> SoftMax:
    """Solve the convex regression problem roughly on the first rows, and give a plane for each distinct point.

    The penalty draws the slopes towards the mean slope of a pilot fit, whose linear term is taken as given.
    """
    data = data.first(CERTIFIED_ROWS)
    trend = np.average(pilot.gradients(data.X), axis=0, weights=data.weight).clip(data.low, data.high)
    left = data.y - data.x @ trend - data.z @ pilot.z_coef
    x, point = np.unique(data.x, axis=0, return_inverse=True)
    weight = np.bincount(point, data.weight)
    target, order = np.bincount(point, data.weight * left) / weight, kd_order(x, _BLOCK_SIZE)
    x, target, weight = x[order], target[order], weight[order] / weight.mean()

    level, unit = target.mean(), target.std() or 1.0
    box = slope_set_of((data.low - trend) / unit, (data.high - trend) / unit)
    datafit = PointSquares((target - level) / unit, weight)
    problem = Problem(pad_columns(x), data.n, weight, datafit, box, gamma, _BLOCK_SIZE)
    with solving(problem, Runner(1)) as loop:
        loop.run(_LIMITS)
    values, slopes = level + unit * loop.bounds.fit.values, unit * loop.bounds.fit.slopes[:, : data.n]
    intercepts = values - row_dots(slopes, x)
    return SoftMax(intercepts, (trend + slopes).clip(data.low, data.high), 0.0)


def clustered(planes: SoftMax, count: int, rng: np.random.Generator) -> SoftMax:
    """Average the planes in each of at most `count` clusters of the slopes, by k-means from a k-means++ start."""
    slopes = planes.slopes - planes.slopes.mean(axis=0)
    chosen = [rng.integers(len(slopes))]
    distances = np.sum((slopes - slopes[chosen[0]]) ** 2, axis=1)
    while len(chosen) < count and (running := np.cumsum(distances))[-1] > 1e-20:
        chosen.append(np.searchsorted(running, rng.random() * running[-1]))
        distances = np.minimum(distances, np.sum((slopes - slopes[chosen[-1]]) ** 2, axis=1))
    centres = slopes[chosen]
    for _ in range(_ROUNDS_OF_K_MEANS):
        cluster = vq(slopes, centres, check_finite=False)[0]
        is_member = cluster == np.unique(cluster)[:, None]
        means = is_member / is_member.sum(axis=1, keepdims=True)
        centres = means @ slopes
    least, most = planes.slope_ranges()
    return SoftMax(means @ planes.intercepts, (means @ planes.slopes).clip(least, most), planes.temperature)


class Planes(NamedTuple):
    """These are a soft maximum and the coefficients of the linear terms. `vector` has all but the temperature."""

    maximum: SoftMax
    coef: Floats

    @classmethod
    def of(cls, function: ConvexSum) -> "Planes":
        """Convert a sum that has no hinges and at most one maximum, which takes in the affine part."""
        n = function.n
        flat = SoftMax(np.zeros(1), np.zeros((1, n)), 0.0)
        intercepts, slopes, temperature = function.maxima[0] if function.maxima else flat
        return cls(SoftMax(intercepts + function.intercept, slopes + function.coef[:n], temperature), function.z_coef)

    @property
    def function(self) -> ConvexSum:
        n = self.maximum.slopes.shape[1]
        return ConvexSum(0.0, np.r_[np.zeros(n), self.coef], Hinges.none(n), (self.maximum,))

    @property
    def size(self) -> int:
        return len(self.maximum.intercepts)

    def only(self, kept: Ints) -> "Planes":
        return Planes(SoftMax(self.maximum.intercepts[kept], self.maximum.slopes[kept], 0.0), self.coef)

    @property
    def vector(self) -> Floats:
        return np.concatenate([self.maximum.intercepts, self.maximum.slopes.ravel(), self.coef])

    def with_vector(self, vector: Floats, temperature: float) -> "Planes":
        count, n = self.maximum.slopes.shape
        end = count * (n + 1)
        return Planes(SoftMax(vector[:count], vector[count:end].reshape(count, n), temperature), vector[end:])

    def box(self, data: Data) -> tuple[Floats, Floats]:
        """Give the lower and the upper bounds on `vector`."""
        count = self.size
        before, after = np.full(count, np.inf), np.full(len(self.coef), np.inf)
        return np.r_[-before, np.tile(data.low, count), -after], np.r_[before, np.tile(data.high, count), after]

    def linearised(self, data: Data) -> Floats:
        """Give the table for `gram` that has the values' derivatives in `vector`, and then the residuals."""
        values, shares = self.maximum.values_and_shares(data.x)
        count, end = len(shares), len(shares) * (data.n + 1)
        table = np.empty((end + len(self.coef) + 1, data.size))
        table[:count], table[end:-1], table[-1] = shares, data.z.T, data.y - values - data.z @ self.coef
        np.multiply(shares[:, None, :], data.x.T.copy(), out=table[count:end].reshape(count, data.n, data.size))
        factors = np.sqrt(data.huber_weights(table[-1]))
        table[:, factors < 1] *= factors[factors < 1]
        return table

    def stepped(self, sums: Floats, judge: Data, damping: float = _DAMPING, allowance: float = 0.0) -> "Planes":
        """Take the Gauss–Newton step, shortened until the error on `judge` rises by at most the share `allowance`."""
        step, allowed = self._step(sums, judge, damping), (1 + allowance) * judge.error_of(self.function)
        for length in (1.0, 0.3, 0.1):
            moved = self._moved(length * step, judge)
            if moved._passes_through(judge) and judge.error_of(moved.function) <= allowed:
                return moved
        return self

    def pinned(self, data: Data, owners: Ints) -> "Planes | None":
        """Take a whole step that puts each point of `through` on the plane in `owners`. Give None if there is none."""
        with np.errstate(all="ignore"):  # Inequalities that contradict each other give a step of infinite length.
            moved = self._moved(self._step(gram(self.linearised, data), data, _DAMPING, owners), data)
            return moved if moved._passes_through(data) else None

    def touching(self, data: Data) -> "Planes":
        """Remove what rounding and the slack have left between the planes and the points of `through`."""
        if data.through is None:
            return self
        gaps = self._gaps(data.through).min(axis=1)
        intercepts = self.maximum.intercepts + np.where(gaps < 10 * _TOUCHING, gaps, 0.0)
        return self._replace(maximum=self.maximum._replace(intercepts=intercepts))

    def _step(self, sums: Floats, data: Data, damping: float, owners: Ints | None = None) -> Floats:
        """Solve for the change of `vector` that keeps the slopes in their box, and the function through its points."""
        (low, high), vector, unit = self.box(data), self.vector, np.eye(len(sums) - 1)
        rows, floors = [unit, -unit], [low - vector - SLACK, vector - high - SLACK]
        if (points := data.through) is not None:
            # No plane may rise above a point, and the point's owner may not fall below it.
            gaps, planes = self._gaps(points), np.eye(self.size)
            owners = gaps.argmin(axis=0) if owners is None else owners
            for x, z, gap, owner in zip(points.x, points.z, gaps.T, owners, strict=True):
                rises = np.hstack([planes, np.kron(planes, x), np.tile(z, (self.size, 1))])
                rows += [-rises, rises[[owner]]]
                floors += [-gap - _SLACK_OF_POINTS, gap[[owner]] - _SLACK_OF_POINTS]
        hessian = jittered(sums[:-1, :-1] + damping * unit)
        return minimise_quadratic(hessian, sums[:-1, -1], np.vstack(rows), np.concatenate(floors))

    def _moved(self, step: Floats, data: Data) -> "Planes":
        return self.with_vector((self.vector + step).clip(*self.box(data)), self.maximum.temperature)

    def _gaps(self, points: Data) -> Floats:
        """Give how far each plane, in a row, lies below each point, in a column."""
        return points.y - points.z @ self.coef - self.maximum.heights(points.x)

    def _passes_through(self, data: Data) -> bool:
        return data.through is None or bool(np.all(abs(self._gaps(data.through).min(axis=0)) < _TOUCHING))


def polished(planes: Planes, data: Data) -> Planes:
    """Refit each plane to the points where it is highest until the error rests, and drop those that add nothing."""
    error = data.error_of(planes.function)
    for _ in range(_POLISHING_STEPS if len(planes.vector) <= MOST_PARAMETERS else 0):
        planes = planes.stepped(gram(planes.linearised, data), data, damping=1e-6)
        before, error = error, data.error_of(planes.function)
        if before - error <= _SETTLED * min(before, 1.0):  # An outlier can add any constant to Huber's loss.
            break
    heights = planes.maximum.heights(data.x if data.through is None else np.r_[data.x, data.through.x])
    is_highest = heights >= heights.max(axis=0) - _TOUCHING
    rivals, kept = is_highest.sum(axis=0), []
    for plane, owned in enumerate(is_highest):
        if np.any(rivals[owned] == 1):
            kept.append(plane)
        else:
            rivals -= owned
    return planes.only(np.array(kept))


def descended(
    start: Planes,
    data: Data,
    steps: int,
    sparsity: float = 0.0,
    ridge: float = 0.0,
    temperatures: tuple[float, float] = _TEMPERATURES,
) -> Planes:
    """Lower the root of the error plus two penalties on the slopes' spread. The temperature is fitted too.

    With the root, the penalties need no estimate of the noise. `sparsity` favours slopes that vary in few features
    and few directions, and `ridge` those that vary little.
    """
    x, z, share = np.ascontiguousarray(data.x), data.z, data.weight / data.weight.sum()
    count = start.size
    sparsity, ridge = sparsity / math.sqrt(data.size), ridge / data.size

    def objective(vector: Floats) -> tuple[float, Floats]:
        maximum, coef = start.with_vector(vector[:-1], math.exp(vector[-1]))
        values, shares = maximum.values_and_shares(x)
        residuals = values + z @ coef - data.y
        pulls = residuals.clip(-data.threshold, data.threshold)
        error = math.sqrt(share @ (pulls * (2 * residuals - pulls)) + 1e-20)
        spread = maximum.slopes - maximum.slopes.mean(axis=0)
        factor = 1 + ridge * np.vdot(spread, spread) / 2
        in_values = share * pulls * (factor / error)
        shares *= in_values
        in_intercepts, in_slopes = shares.sum(axis=1), shares @ x
        # The soft maximum is homogeneous in its planes and its temperature together, which gives the last derivative.
        in_temperature = in_values @ values - in_intercepts @ maximum.intercepts - np.vdot(in_slopes, maximum.slopes)
        norms, in_norms = _norms(spread / math.sqrt(count)) if sparsity else (0.0, 0.0)
        in_slopes += error * ridge * spread + sparsity / math.sqrt(count) * in_norms
        gradient = np.concatenate([in_intercepts, in_slopes.ravel(), in_values @ z, [in_temperature]])
        return error * factor + sparsity * norms, gradient

    low, high = (np.append(side, math.log(end)) for side, end in zip(start.box(data), temperatures, strict=True))
    first = np.append(start.vector, math.log(max(start.maximum.temperature, temperatures[0]))).clip(low, high)
    last = fmin_l_bfgs_b(objective, first, bounds=np.c_[low, high], maxiter=steps, maxfun=2 * steps, factr=1e9)[0]
    return start.with_vector(last[:-1], math.exp(last[-1]))


def _norms(spread: Floats) -> tuple[float, Floats]:
    """Add up the columns' norms and the singular values, and give the gradient of that sum too."""
    by_feature = np.sqrt(np.einsum("ij,ij->j", spread, spread) + _ROUNDED)
    left, singular, right = np.linalg.svd(spread, full_matrices=False)
    rounded = np.sqrt(singular**2 + _ROUNDED)
    return float(by_feature.sum() + rounded.sum()), spread / by_feature + (left * (singular / rounded)) @ right
