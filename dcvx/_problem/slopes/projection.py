"""The nearest slopes that keep planes below some points."""

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.constraints import KernelLists
from dcvx._problem.slopes.plane_group import PlaneGroup
from dcvx._problem.slopes.slope_set import SlopeSet

_PENALTY = 1e8
_LEAST_SQUARE = 1e-22  # of a distance


def project(slope_set: SlopeSet, seen: KernelLists, n: int, values: Floats, wanted: Floats, slopes: Floats) -> Floats:
    """Move `slopes` to the projections of `wanted` on the listed constraints, and return their multipliers."""
    values = np.pad(values, (0, len(seen.x) - len(values)))
    sigma = _PENALTY / (seen.lists.measure(seen.x, values, slopes)[1] + _LEAST_SQUARE)
    group = PlaneGroup(slope_set, seen, n, np.ones(len(slopes)), -wanted, sigma, slopes)
    for _ in range(3):
        group.evaluate(values)
        group.update_multipliers()
    slopes[:] = slope_set.admitted(group.slopes())
    return group.multipliers()
