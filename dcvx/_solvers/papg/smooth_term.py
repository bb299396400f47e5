"""The one term of the dual in which the blocks meet: the least value of datafit(y) + a·y, as a function of a.

With a linear term that value is finite only where a is orthogonal to z. So β is held near a centre by a proximal term,
and the centre follows β, as in the proximal method of multipliers.
"""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem

_PROXIMAL_WEIGHT = 1.0  # of β's term, beside the datafit's least curvature in β


class Minimum(NamedTuple):
    values: Floats
    coef: Floats
    loss_slopes: Floats
    value: float
    proximal_part: float  # of the value


class SmoothTerm:
    def __init__(self, problem: Problem, centre: Floats) -> None:
        self._datafit, self.centre = problem.datafit, centre
        least = problem.datafit.loss.least_curvature * problem.weight
        self._ridge = _PROXIMAL_WEIGHT * float(least.sum())
        # The reciprocal of a bound on the term's curvature at each point.
        self.curvature = least / (1 + 1 / _PROXIMAL_WEIGHT) if len(centre) else least

    def minimum(self, grad_y: Floats) -> Minimum:
        values, (coef, loss_slopes, _) = self._datafit.minimiser(grad_y, self.centre, self._ridge)
        proximal = 0.5 * self._ridge * float(np.sum((coef - self.centre) ** 2))
        value = self._datafit.at(coef).value(values) + float(grad_y @ values) + proximal
        return Minimum(values, coef, loss_slopes, value, proximal)
