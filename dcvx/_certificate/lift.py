"""Bend a nearly feasible fit a little, so that every pair has some slack and few points change plane."""

import numpy as np
from scipy.optimize import brentq

from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Fit, Problem, squared_norms

_ROUNDING = 1e-9


def lift(problem: Problem, fit: Fit, cost: float) -> Fit:
    """The fit, with admissible slopes, moved towards a strictly convex one by about `cost` in the objective."""
    if cost > 0 and problem.n:
        change = _change(problem, fit)
        step = _step(problem, fit, change, cost)
        step = min(step, 1.0) if problem.slope_set.is_confined else step
        fit = Fit(fit.values + step * change.values, fit.slopes + step * change.slopes)
    slopes = problem.slope_set.admitted(fit.slopes)
    return Fit(np.einsum("ij,ij->i", slopes, problem.x) if problem.is_homogeneous else fit.values, slopes)


def _change(problem: Problem, fit: Fit) -> Fit:
    low, high, shape = problem.slope_set
    if not problem.slope_set.is_confined:
        # Adding a function whose slopes have the right signs keeps the fit's slopes in their bounds.
        bowl = _bowl(problem, np.ones(len(low)))
        zero = np.where(low > -np.inf, bowl.slopes.min(axis=0), np.average(bowl.slopes, 0, problem.weight))
        return _tilted(problem, bowl, -np.where(high < np.inf, bowl.slopes.max(axis=0), zero))
    # With bounds on both sides there is no room to add. So mix with a bowl whose slopes fill a box in the set.
    least, extent = problem.slope_set.least(), np.ptp(problem.x, axis=0)
    with np.errstate(divide="ignore"):
        reach = np.minimum(extent, (1 - np.sqrt(least**2 @ shape)) / np.sqrt(problem.n * shape))
    low, high = np.maximum(low, least - reach), np.minimum(high, least + reach)
    bowl = _bowl(problem, _ratio(high - low, extent, 0.0))
    width = np.ptp(bowl.slopes, axis=0)
    width[width <= _ROUNDING * np.abs(bowl.slopes).max(axis=0)] = 0.0  # along one ray, a cone has one slope
    factor = _ratio(high - low, width, np.inf).min()
    bowl = Fit._make(part * (factor if factor < np.inf else 0.0) for part in bowl)
    bowl = _tilted(problem, bowl, (low + high - bowl.slopes.min(axis=0) - bowl.slopes.max(axis=0)) / 2)
    return Fit(_centred(problem, bowl.values - fit.values), bowl.slopes - fit.slopes)


def _bowl(problem: Problem, curvature: Floats) -> Fit:
    """A quadratic, or in a homogeneous problem its square root, which is a cone."""
    slopes = problem.x * curvature
    squares = np.einsum("ij,ij->i", slopes, problem.x)
    if not problem.is_homogeneous:
        return Fit(0.5 * squares, slopes)
    return Fit(np.sqrt(squares), _ratio(slopes, np.sqrt(squares)[:, None], 0.0))


def _tilted(problem: Problem, fit: Fit, slope: Floats) -> Fit:
    return Fit(_centred(problem, fit.values + problem.x @ slope), fit.slopes + slope)


def _centred(problem: Problem, values: Floats) -> Floats:
    return values if problem.is_homogeneous else values - np.average(values, weights=problem.weight)


def _ratio(above: Floats, below: Floats, otherwise: float) -> Floats:
    return np.divide(above, below, out=np.full(above.shape, otherwise), where=below > 0)


def _step(problem: Problem, fit: Fit, change: Fit, cost: float) -> float:
    """The step at which the objective has changed by `cost`, in whichever direction it rises faster."""
    weight, gamma = problem.weight, problem.gamma
    rates = (fit.values - problem.target) * change.values + gamma * np.einsum("ij,ij->i", fit.slopes, change.slopes)
    linear, quadratic = abs(weight @ rates), weight @ (change.values**2 + gamma * squared_norms(change.slopes))
    if quadratic == 0:
        return 0.0
    for_squares = float(2 * cost / (linear + np.sqrt(linear**2 + 2 * quadratic * cost)))
    if problem.row_loss is None:
        return for_squares
    limit = problem.objective(fit) + cost

    def excess(log_step: float) -> float:
        steps = (sign * np.exp(log_step) for sign in (1, -1))
        moved = (Fit(fit.values + step * change.values, fit.slopes + step * change.slopes) for step in steps)
        return max(map(problem.objective, moved)) - limit

    ends = np.log(for_squares) + np.array([-20.0, 20.0])
    return float(np.exp(brentq(excess, *ends, xtol=0.01))) if excess(ends[0]) < 0 < excess(ends[1]) else 0.0
