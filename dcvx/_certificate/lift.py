"""Bend a nearly feasible fit a little, so that every pair has some slack and few points change plane."""

from functools import partial

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem
from dcvx._problem.variables import Fit, row_dots, squared_norms

_UNDOING = 4.0  # times the least that it can cost to bring the lifted values back within their limits


def lift(problem: Problem, fit: Fit, cost: float) -> Fit:
    """The fit, moved towards a strictly convex one by about `cost` in the objective, and then made admissible."""
    if cost > 0 and problem.n:
        change, longest_step = problem.slope_set.lift_direction(problem.x, problem.weight, fit, partial(_bowl, problem))
        # Moving a value that is at a limit costs |ν| to undo.
        limited, prices = problem.limits.point, np.abs(problem.limits.multipliers)
        if problem.has_intercept:
            level = np.average(change.values, weights=problem.weight)
            level = np.average(change.values[limited], weights=prices) if prices.any() else level
            change = Fit(change.values - level, change.slopes)
        if undoing := _UNDOING * float(prices @ np.abs(change.values[limited])):
            longest_step = min(longest_step, cost / undoing)
        fit = fit.plus(change, min(_step(problem, fit, change, cost), longest_step))
    fit = Fit(fit.values, problem.slope_set.admitted(fit.slopes))
    for constraint in problem.constraints:
        fit = constraint.enforced(problem.x, fit)
    return problem.within_limits(fit) or problem.flattest_fit()


def _bowl(problem: Problem, curvature: Floats) -> Fit:
    slopes = problem.x * curvature
    bowl = Fit(0.5 * row_dots(slopes, problem.x), slopes)
    for constraint in problem.constraints:
        bowl = constraint.bowl(bowl)
    return bowl


def _step(problem: Problem, fit: Fit, change: Fit, cost: float) -> float:
    """The step at which the objective has changed by `cost`, in whichever direction it rises faster."""
    weight, gamma = problem.weight, problem.gamma
    linear = abs(weight @ ((fit.values - problem.target) * change.values + gamma * row_dots(fit.slopes, change.slopes)))
    quadratic = weight @ (change.values**2 + gamma * squared_norms(change.slopes))
    if quadratic == 0:
        return 0.0
    before = problem.objective(fit)

    def rise(step: float) -> float:
        return max(problem.objective(fit.plus(change, sign * step)) for sign in (1, -1)) - before

    return problem.datafit.step_for(cost, float(2 * cost / (linear + np.sqrt(linear**2 + 2 * quadratic * cost))), rise)
