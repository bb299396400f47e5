"""What an iteration of any method gives to the certificate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.theta import Theta
from dcvx._problem.variables import NO_COEF, Fit

_LOWERING = 0.7  # of a plane's largest violation


class Iterate(NamedTuple):
    fit: Fit  # need not be feasible, and has no slopes if the planes have to be fetched
    theta: Theta
    lower_bound: float  # that theta proves
    violation: float  # any measure that falls in proportion to the violations; it times the certificates
    duality_gap: float  # the paper's two measures
    infeasibility: float
    working_set: int  # the pairs that the method holds a multiplier for
    coef: Floats = NO_COEF
    loss_slopes: Floats = NO_COEF  # by row, from a method that keeps rows apart
    value_multipliers: Floats = NO_COEF  # ν, of any limits on the values
    fetch_fit: Callable[[], Fit] | None = None  # from a method that leaves its planes on the workers
    block_seconds: tuple[float, ...] = ()
    worst: Floats | float = 0.0  # each plane's largest violation, from a method that knows it

    @property
    def candidate(self) -> Fit:
        """The certificate raises the points that are below a plane. That costs less if the planes come down first."""
        values, slopes = self.fetch_fit() if self.fetch_fit else self.fit
        return Fit(values - _LOWERING * self.worst, slopes)

    @property
    def is_finite(self) -> bool:
        parts = *self.fit, self.coef, self.loss_slopes, self.value_multipliers
        return all(np.isfinite(part).all() for part in parts) and not math.isnan(self.duality_gap)
