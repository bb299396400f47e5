"""A certified fit to a subset of the rows, and a few planes that stand for its many."""

import math

import numpy as np
from scipy.cluster.vq import vq

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Runner
from dcvx._ensemble.data import Data
from dcvx._kernels.linalg import pad_columns
from dcvx._kernels.order import kd_order
from dcvx._model.sums.convex_sum import ConvexSum
from dcvx._model.sums.terms import SoftMax
from dcvx._problem.datafits import PointSquares
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import slope_set_of
from dcvx._solvers.loop import Limits, Loop
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.solver import Tuning
from dcvx._store.temporary import Temporary

_LIMITS = Limits(tol=0.05, max_iter=30, deadline=math.inf)  # the held-out error settles long before the gap does
_BLOCK_SIZE = 256
_ROUNDS_OF_K_MEANS = 8


def certified_planes(data: Data, pilot: ConvexSum, gamma: float) -> SoftMax:
    """A plane for each distinct point. The penalty draws the slopes towards the mean slope of a pilot fit.

    The pilot's linear term is taken as given.
    """
    trend = np.average(pilot.gradients(data.X), axis=0, weights=data.weight).clip(data.low, data.high)
    left = data.y - data.x @ trend - data.z @ pilot.coef[data.n :]
    x, point = np.unique(data.x, axis=0, return_inverse=True)
    weight = np.bincount(point, data.weight)
    target, order = np.bincount(point, data.weight * left) / weight, kd_order(x, _BLOCK_SIZE)
    x, target, weight = x[order], target[order], weight[order] / weight.mean()

    level, unit = target.mean(), target.std() or 1.0
    box = slope_set_of((data.low - trend) / unit, (data.high - trend) / unit)
    datafit, runner = PointSquares((target - level) / unit, weight), Runner(1)
    problem = Problem(pad_columns(x), data.n, weight, datafit, box, gamma, _BLOCK_SIZE)
    loop = Loop(Flow.of(problem, runner), AlccNewton, Temporary(problem, runner, on_disk=False), Tuning(), None)
    loop.run(_LIMITS, lambda: None)
    values, slopes = level + unit * loop.bounds.fit.values, unit * loop.bounds.fit.slopes[:, : data.n]
    intercepts = values - np.einsum("ij,ij->i", slopes, x)
    return SoftMax(intercepts, (trend + slopes).clip(data.low, data.high), 0.0)


def clustered(planes: SoftMax, count: int, rng: np.random.Generator) -> SoftMax:
    """The mean planes of at most `count` clusters of the slopes, by k-means from a k-means++ start."""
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
