"""What an iteration of any method gives to the certificate."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.theta import Theta
from dcvx._problem.variables import NO_COEF, Fit


class Iterate(NamedTuple):
    fit: Fit  # need not be feasible
    theta: Theta
    lower_bound: float  # that theta proves
    violation: float  # any measure that falls in proportion to the violations; it times the certificates
    duality_gap: float  # the paper's two measures
    infeasibility: float
    working_set: int  # the pairs that the method holds a multiplier for
    coef: Floats = NO_COEF
    loss_slopes: Floats = NO_COEF  # by row, from a method that keeps rows apart

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (*self.fit, self.coef, self.loss_slopes))
