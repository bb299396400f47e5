"""Evidence that the penalty, and not the shape, is what keeps a fit from its data.

Each test exhibits a function that the shape allows and that lies much nearer to the data, without fitting again.
"""

import math

import numpy as np
import scipy

from dcvx._kernels.jit import Floats, Ints
from dcvx._model.interface import Observed
from dcvx._model.misfit import standard_scores
from dcvx._problem.options import Options

_STEEPER = 3  # less than this factor may well be the shrinkage that was wanted
_WORST, _RANDOM, _MOST_ROWS = 6, 10, 1000  # the rows that are probed, and those that they are compared with
_ABOVE_NOISE = 0.01  # of the targets' range
_LEFT = 0.01  # the share of the squared error that may be due to the shape


def steepening(observed: Observed, slopes: Floats, options: Options) -> float | None:
    """The factor on the fit's slopes that fits best, if it is large and removes much of the squared error.

    Without a penalty it would be 1, since the multiples of a convex function are convex.
    """
    weight, unit = observed.weight / observed.weight.sum(), np.ptp(observed.target)
    fitted = observed.fitted / unit - (0 if options.homogeneous else weight @ observed.fitted / unit)
    residual = observed.residual / unit
    squares, product = weight @ fitted**2, weight @ (fitted * residual)
    if product**2 <= 0.25 * squares * (weight @ residual**2) or squares < 1e-16:
        return None
    factor, (low, high) = 1 + product / squares, options.slope_limits()
    is_allowed = ((low <= factor * slopes) & (factor * slopes <= high)).all() and (
        not options.lipschitz or factor * np.linalg.norm(slopes, axis=1).max() <= options.lipschitz
    )
    return float(factor) if factor > _STEEPER and is_allowed else None


def data_have_the_shape(observed: Observed, options: Options) -> bool:
    """Whether the data's own convex envelope is much nearer to them than the fit is, at the worst rows and others."""
    worst = np.argsort(-abs(observed.residual))[:_WORST]
    others = np.setdiff1d(np.random.default_rng(0).permutation(len(observed.weight))[:_MOST_ROWS], worst)
    data = observed.take(np.r_[worst, np.random.default_rng(0).permutation(others)])
    x, residual = standard_scores(data.X), data.residual / np.ptp(data.target)
    # Few points in many dimensions are convex whatever their noise, and few in any with a little of it.
    if not ((_is_dense(x) and abs(residual[0]) > _ABOVE_NOISE) or _is_smooth(x, residual)):
        return False
    envelope = _Envelope(data, options)
    allowed, rows = _LEFT * _RANDOM * np.mean(residual[len(worst) :] ** 2) if len(others) else 0.0, len(x)
    for row in range(len(worst), min(len(worst) + _RANDOM, rows)):
        if (allowed := allowed - envelope.gap(row) ** 2) < 0:
            return False
    return all(envelope.gap(row) ** 2 <= _LEFT * residual[0] ** 2 for row in range(len(worst)))


def _is_dense(x: Floats) -> bool:
    return math.log(len(x) / 8, 4) >= x.any(axis=0).sum() - 1


def _is_smooth(x: Floats, residual: Floats) -> bool:
    """The bias of a penalty is alike at neighbouring points, and what a fit leaves of noise is not."""
    distances = (x**2).sum(axis=1) - 2 * x @ x.T
    np.fill_diagonal(distances, np.inf)
    nearest: Ints = distances.argmin(axis=1)
    agreement = residual * residual[nearest]
    return bool(agreement.sum() > 0.3 * residual @ residual and np.mean(agreement > 0) > 0.5 + 2 / math.sqrt(len(x)))


class _Envelope:
    """The highest function of the required shape that lies below all the data, or the lowest above for concave."""

    def __init__(self, data: Observed, options: Options) -> None:
        span = np.where((span := np.ptp(data.X, axis=0)) > 0, span, 1.0)
        unit = np.ptp(data.target) * (1 if options.shape == "convex" else -1)
        origin = (0.0, 0.0) if options.homogeneous else (data.X[0], data.target[0])
        self._x, self._y = np.c_[np.ones(len(data.X)), (data.X - origin[0]) / span], (data.target - origin[1]) / unit
        box = (options.lipschitz or np.inf) / math.sqrt(len(span))  # it lies within the ball
        limits = np.sort(np.clip(options.slope_limits(), -box, box) * span / unit, axis=0)
        self._bounds = [(0, 0) if options.homogeneous else (None, None), *limits.T]

    def gap(self, row: int) -> float:
        """How far the row lies from it, as a share of the targets' range."""
        plane = scipy.optimize.linprog(
            -self._x[row], self._x, self._y, bounds=self._bounds, options={"presolve": False}
        )
        return float(self._y[row] + plane.fun) if plane.success else math.inf
