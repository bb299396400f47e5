"""A linear term under P-APG. Its coefficients β join all points, so the driver has to hold the whole problem.

The least value of datafit(y, β) + a·y is finite only where a is orthogonal to the linear terms. So β is held near a
centre by a proximal term, and the centre follows β, as in the proximal method of multipliers.
"""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem
from dcvx._problem.variables import NO_COEF

_LEAST_RIDGE = 0.01  # The proximal term is at least this share of the datafit's curvature in β.


class Minimum(NamedTuple):
    """The least value of datafit + a·y, with the β and the loss's slopes at which it is taken."""

    value: float
    coef: Floats = NO_COEF
    loss_slopes: Floats = NO_COEF
    proximal_part: float = 0.0  # This much of the value is the proximal term's.


class LinearTerm:
    def __init__(self, problem: Problem) -> None:
        self._datafit, least = problem.datafit, problem.datafit.loss.least_curvature
        self._least_ridge = _LEAST_RIDGE * least * float(problem.weight.sum())
        self._unexplained = least * _unexplained_gram(problem)

    def minimum(self, grad_y: Floats, centre: Floats, ridge_factor: float) -> Minimum:
        ridge = self._unexplained + ridge_factor * self._least_ridge * np.eye(len(centre))
        values, (coef, loss_slopes, _) = self._datafit.minimiser(grad_y, centre, ridge)
        proximal = 0.5 * float((coef - centre) @ ridge @ (coef - centre))
        value = self._datafit.at(coef).value(values) + float(grad_y @ values) + proximal
        return Minimum(value, coef, loss_slopes, proximal)


def _unexplained_gram(problem: Problem) -> Floats:
    """Return the Gram matrix of what a quadratic in x leaves of the linear terms.

    The convex function can make up for the rest of them, so in those directions β has far to move, and is held loosely.
    """
    rows = problem.datafit.rows
    x, root = problem.x[rows.point, : problem.n], np.sqrt(rows.weight)[:, None]
    design = root * (np.column_stack([x, x**2, np.ones(len(x))]) if problem.has_intercept else x)
    left = root * rows.z - design @ np.linalg.lstsq(design, root * rows.z)[0]
    return np.asarray(left.T @ left)
