"""What an iteration of any method gives to the certificate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.theta import Theta
from dcvx._problem.variables import NO_COEF, Fit

_LOWERING = 0.7  # of a plane's largest violation


class Candidate(NamedTuple):
    """What the certificate turns into a feasible fit."""

    fit: Fit
    coef: Floats

    def towards(self, other: "Candidate", share: float) -> "Candidate":
        pairs = zip((*self.fit, self.coef), (*other.fit, other.coef), strict=True)
        values, slopes, coef = (towards(mine, theirs, share) for mine, theirs in pairs)
        return Candidate(Fit(values, slopes), coef)


def towards(average: Floats, latest: Floats, share: float) -> Floats:
    """A running average in which the `latest` has this share. A share of one forgets even what was not finite."""
    return latest if share == 1 else average + share * (latest - average)


class Iterate(NamedTuple):
    fit: Fit  # need not be feasible, and has no slopes if there is an `average`
    theta: Theta
    lower_bound: float  # that theta proves
    violation: float  # any measure that falls in proportion to the violations; it times the certificates
    duality_gap: float  # the paper's two measures
    infeasibility: float
    working_set: int  # the pairs that the method holds a multiplier for
    coef: Floats = NO_COEF
    loss_slopes: Floats = NO_COEF  # by row, from a method that keeps rows apart
    value_multipliers: Floats = NO_COEF  # ν, of any limits on the values
    average: Callable[[], Candidate] | None = None  # fetches that of the iterates so far, if it is nearer to feasible
    block_seconds: tuple[float, ...] = ()
    worst: Floats | float = 0.0  # each plane's largest violation, from a method that knows it

    @property
    def candidate(self) -> Candidate:
        """The certificate raises the points that are below a plane. That costs less if the planes come down first."""
        if self.average:
            return self.average()
        return Candidate(Fit(self.fit.values - _LOWERING * self.worst, self.fit.slopes), self.coef)

    @property
    def is_finite(self) -> bool:
        parts = *self.fit, self.coef, self.loss_slopes, self.value_multipliers
        return all(np.isfinite(part).all() for part in parts) and not math.isnan(self.duality_gap)
