"""The one term of the dual in which the blocks meet: the least value of datafit(y) + a·y, as a function of a.

With a linear term that value is finite only where a is orthogonal to z. So β is held near a centre by a proximal term,
and the centre follows β, as in the proximal method of multipliers.
"""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem

_LEAST_RIDGE = 0.01  # beside the datafit's curvature in β


class Minimum(NamedTuple):
    values: Floats
    coef: Floats
    loss_slopes: Floats
    value: float
    proximal_part: float  # of the value


class SmoothTerm:
    def __init__(self, problem: Problem, centre: Floats) -> None:
        self._datafit, self.centre, self.ridge_factor = problem.datafit, centre, 1.0
        least = problem.datafit.loss.least_curvature
        self._total = least * float(problem.weight.sum())
        self._unexplained = least * _unexplained_gram(problem) if len(centre) else np.zeros((0, 0))
        # The reciprocal of a bound on the term's curvature for a point of unit weight. β takes half of that, which is
        # sure to be enough only under a ridge as strong as the datafit's curvature. The fall backs raise it that far.
        self.curvature = least / (2 if len(centre) else 1)

    def minimum(self, grad_y: Floats) -> Minimum:
        ridge = self._unexplained + self.ridge_factor * _LEAST_RIDGE * self._total * np.eye(len(self.centre))
        values, (coef, loss_slopes, _) = self._datafit.minimiser(grad_y, self.centre, ridge)
        proximal = 0.5 * float((coef - self.centre) @ ridge @ (coef - self.centre))
        value = self._datafit.at(coef).value(values) + float(grad_y @ values) + proximal
        return Minimum(values, coef, loss_slopes, value, proximal)


def _unexplained_gram(problem: Problem) -> Floats:
    """Of what a bowl in x leaves of z. The convex function can make up for the rest, so there β has far to move."""
    rows = problem.datafit.rows
    x, root = problem.x[rows.point, : problem.n], np.sqrt(rows.weight)[:, None]
    design = root * (np.column_stack([x, x**2, np.ones(len(x))]) if problem.has_intercept else x)
    left = root * rows.z - design @ np.linalg.lstsq(design, root * rows.z)[0]
    return np.asarray(left.T @ left)
