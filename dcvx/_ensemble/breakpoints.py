"""With one feature, the best breakpoints for a convex function, by dynamic programming."""

import numpy as np

from dcvx._ensemble.sampling import Data
from dcvx._kernels.jit import Floats
from dcvx._model.sums.convex_sum import SoftMax

_CANDIDATES = 200  # at quantiles, and as many again evenly spaced


def best_segments(function: SoftMax, data: Data, count: int) -> SoftMax:
    """At most `count` lines, each the least-squares line of the function on a run of the points.

    The lines need not meet, which would let them follow noise. For a convex function they nearly do.
    """
    x, point = np.unique(data.x[:, 0], return_inverse=True)
    if len(x) < 2:
        return function
    y, weight = function.values(x[:, None]), np.bincount(point, data.weight).astype(float)
    even = np.searchsorted(x, np.linspace(x[0], x[-1], _CANDIDATES))
    ends = np.unique(np.r_[even, np.linspace(0, len(x), _CANDIDATES + 1).astype(int)])
    intercepts, slopes, errors = _lines_between(ends, x, y, weight)

    least, starts = errors[0], list[np.ndarray]()  # the least error up to each end, with one more line in each turn
    for _ in range(min(count, len(ends)) - 1):
        totals = least[:, None] + errors
        np.fill_diagonal(totals, least)  # a line need not be used
        least, starts = totals.min(axis=0), [totals.argmin(axis=0), *starts]
    cuts = [len(ends) - 1]
    for start in starts:
        cuts.append(start[cuts[-1]])
    cut = np.unique([0, *cuts])
    runs = cut[:-1], cut[1:]
    return SoftMax(intercepts[runs], slopes[runs][:, None].clip(data.low, data.high), 0.0)


def _lines_between(ends: np.ndarray, x: Floats, y: Floats, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """From each end to each later one: the intercept, the slope and the squared error."""
    running = np.cumsum(weight * np.array([np.ones(len(x)), x, y, x * x, x * y, y * y]), axis=1)
    running = np.c_[np.zeros(6), running][:, ends]
    mass, sx, sy, sxx, sxy, syy = running[:, None, :] - running[:, :, None]
    is_run = (ends - ends[:, None] >= 2) & (mass > 0)
    mass = np.where(is_run, mass, 1.0)
    covariance = sxy - sx * sy / mass
    slopes = covariance / np.maximum(sxx - sx**2 / mass, 1e-12 * mass)
    errors = np.where(is_run, (syy - sy**2 / mass - slopes * covariance).clip(0.0), np.inf)
    return (sy - slopes * sx) / mass, slopes, errors
