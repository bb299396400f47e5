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
from dcvx._ensemble.least_squares import SLACK, jittered, minimise_quadratic
from dcvx._ensemble.sampling import Data
from dcvx._fitting.solving import solving
from dcvx._kernels.jit import Floats
from dcvx._kernels.linalg import pad_columns
from dcvx._kernels.order import kd_order
from dcvx._model.sums.convex_sum import ConvexSum, Hinges, SoftMax
from dcvx._problem.datafits import PointSquares
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import slope_set_of
from dcvx._solvers.loop import Limits

_LIMITS = Limits(tol=0.05, max_iter=30)  # The held-out error settles long before the gap.
_BLOCK_SIZE = 256
CERTIFIED_ROWS = 2000  # A certified fit to more rows would take most of an ensemble's time.
_ROUNDS_OF_K_MEANS = 8
_TEMPERATURES = 1e-4, 30.0  # A fitted temperature stays between these, in standard deviations of y.
_ROUNDED = 1e-4  # This is added to the square of a norm, so that the norm has a gradient at zero.
_DAMPING = 1.0  # A Gauss–Newton step is held back as if by this many rows, so a plane with few points moves little.


def certified_planes(data: Data, pilot: ConvexSum, gamma: float) -> SoftMax:
    """Solve the convex regression problem roughly on the first rows, and give a plane for each distinct point.

    The penalty draws the slopes towards the mean slope of a pilot fit, whose linear term is taken as given.
    """
    data = data.first(CERTIFIED_ROWS)
    trend = np.average(pilot.gradients(data.X), axis=0, weights=data.weight).clip(data.low, data.high)
    left = data.y - data.x @ trend - data.z @ pilot.coef[data.n :]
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
    intercepts = values - np.einsum("ij,ij->i", slopes, x)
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
        return cls(SoftMax(intercepts + function.intercept, slopes + function.coef[:n], temperature), function.coef[n:])

    @property
    def function(self) -> ConvexSum:
        n = self.maximum.slopes.shape[1]
        return ConvexSum(0.0, np.r_[np.zeros(n), self.coef], Hinges.none(n), (self.maximum,))

    @property
    def vector(self) -> Floats:
        return np.concatenate([self.maximum.intercepts, self.maximum.slopes.ravel(), self.coef])

    def with_vector(self, vector: Floats, temperature: float) -> "Planes":
        count, n = self.maximum.slopes.shape
        end = count * (n + 1)
        return Planes(SoftMax(vector[:count], vector[count:end].reshape(count, n), temperature), vector[end:])

    def box(self, data: Data) -> tuple[Floats, Floats]:
        """Give the lower and the upper bounds on `vector`."""
        count = len(self.maximum.intercepts)
        before, after = np.full(count, np.inf), np.full(len(self.coef), np.inf)
        return np.r_[-before, np.tile(data.low, count), -after], np.r_[before, np.tile(data.high, count), after]

    def linearised(self, data: Data) -> Floats:
        """Give the table for `gram` that has the values' derivatives in `vector`, and then the residuals."""
        values, shares = self.maximum.values_and_shares(data.x)
        count, end = len(shares), len(shares) * (data.n + 1)
        table = np.empty((end + len(self.coef) + 1, data.size))
        table[:count], table[end:-1], table[-1] = shares, data.z.T, data.y - values - data.z @ self.coef
        np.multiply(shares[:, None, :], data.x.T.copy(), out=table[count:end].reshape(count, data.n, data.size))
        return table

    def stepped(self, sums: Floats, judge: Data, damping: float = _DAMPING, allowance: float = 0.0) -> "Planes":
        """Take the Gauss–Newton step, shortened until the error on `judge` rises by at most the share `allowance`."""
        (low, high), vector, unit = self.box(judge), self.vector, np.eye(len(sums) - 1)
        hessian, floors = jittered(sums[:-1, :-1] + damping * unit), np.r_[low - vector, vector - high] - SLACK
        step = minimise_quadratic(hessian, sums[:-1, -1], np.vstack([unit, -unit]), floors)
        allowed = (1 + allowance) * judge.error_of(self.function)
        for length in (1.0, 0.3, 0.1):
            moved = self.with_vector((vector + length * step).clip(low, high), self.maximum.temperature)
            if judge.error_of(moved.function) <= allowed:
                return moved
        return self


def descended(
    start: Planes,
    data: Data,
    steps: int,
    sparsity: float = 0.0,
    ridge: float = 0.0,
    temperatures: tuple[float, float] = _TEMPERATURES,
) -> Planes:
    """Lower the root mean squared error plus two penalties on the slopes' spread. The temperature is fitted too.

    With the root, the penalties need no estimate of the noise. `sparsity` favours slopes that vary in few features
    and few directions, and `ridge` those that vary little.
    """
    x, z, share = np.ascontiguousarray(data.x), data.z, data.weight / data.weight.sum()
    count = len(start.maximum.intercepts)
    sparsity, ridge = sparsity / math.sqrt(data.size), ridge / data.size

    def objective(vector: Floats) -> tuple[float, Floats]:
        maximum, coef = start.with_vector(vector[:-1], math.exp(vector[-1]))
        values, shares = maximum.values_and_shares(x)
        residuals = values + z @ coef - data.y
        error = math.sqrt(share @ residuals**2 + 1e-20)
        spread = maximum.slopes - maximum.slopes.mean(axis=0)
        factor = 1 + ridge * np.vdot(spread, spread) / 2
        in_values = share * residuals * (factor / error)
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
