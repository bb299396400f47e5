"""The nearest slopes that keep planes below some points."""

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._kernels.planes import scratch_for
from dcvx._problem.constraints import KernelLists
from dcvx._problem.slopes.slope_set import SlopeSet

_PENALTY = 1e8
_LEAST_SQUARE = 1e-22  # of a distance


def project(slope_set: SlopeSet, seen: KernelLists, n: int, values: Floats, wanted: Floats, slopes: Floats) -> Floats:
    """Move `slopes` to the projections of `wanted` on the listed constraints, and return their multipliers."""
    (x, lists, equations), values = seen, np.pad(values, (0, len(seen.x) - len(values)))
    sigma = _PENALTY / (lists.measure(x, values, slopes)[1] + _LEAST_SQUARE)
    planes = slope_set.planes(x, n, lists, np.ones(len(slopes)), -wanted, sigma)._replace(pins=equations)
    scratch, r, grad_y, lam = scratch_for(planes), np.empty(len(lists)), np.empty(len(x)), lists.lam
    least = np.where(np.arange(len(lists)) - lists.by_entry(lists.start[:-1]) < equations, -np.inf, 0.0)
    for _ in range(3):
        slope_set.minimise(planes, scratch, values, lam, slopes, r, grad_y)
        lam = sigma * np.maximum(r, least)
    slopes[:] = slope_set.admitted(slopes)
    return lam
