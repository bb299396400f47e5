"""What an iteration of any method gives to the certificate."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.theta import Theta
from dcvx._problem.variables import NO_COEF, Fit


class Candidate(NamedTuple):
    """What the certificate turns into a feasible fit."""

    fit: Fit
    coef: Floats

    def towards(self, other: "Candidate", share: float) -> "Candidate":
        if share == 1:  # even from values that are not finite
            return other
        values, slopes, coef = (
            a + share * (b - a) for a, b in zip((*self.fit, self.coef), (*other.fit, other.coef), strict=True)
        )
        return Candidate(Fit(values, slopes), coef)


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
    value_multipliers: Floats = NO_COEF  # ν, of any limits on the values
    average: Candidate | None = None  # of the iterates so far, from a method whose average is nearer to feasible
    block_seconds: tuple[float, ...] = ()

    @property
    def candidate(self) -> Candidate:
        return self.average or Candidate(self.fit, self.coef)

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (*self.fit, self.coef, self.loss_slopes, self.value_multipliers))
