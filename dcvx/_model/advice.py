"""The hints of a certified fit. Each needs evidence that an ordinary fit does not give.

Evidence that the penalty, and not the shape, is what keeps a fit from its data.

Each test exhibits a function that the shape allows and that lies much nearer to the data, without fitting again.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
import scipy

from dcvx._common.errors import Hint
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.interface import Observed
from dcvx._model.misfit import Linear, follows_noise, standard_scores, wrong_shape
from dcvx._model.row_score import coarse_cells
from dcvx._problem.options import Options
from dcvx._problem.variables import squared_norms

_STEEPER = 3  # less than this factor may well be the shrinkage that was wanted
_WORST, _RANDOM, _MOST_ROWS = 6, 10, 1000  # the rows that are probed, and those that they are compared with
_ABOVE_NOISE = 0.01  # of the targets' range
_LEFT = 0.01  # the share of the squared error that may be due to the shape


def steepening(observed: Observed, slopes: Floats, options: Options) -> float | None:
    """The factor on the fit's slopes that fits best, if it is large and removes much of the squared error.

    Without a penalty it would be 1, since the multiples of a convex function are convex.
    """
    weight, unit = observed.weight / observed.weight.sum(), np.ptp(observed.target)
    fitted = observed.fitted / unit - (0 if options.homogeneous else weight @ observed.fitted / unit)
    residual = observed.residual / unit
    squares, product = weight @ fitted**2, weight @ (fitted * residual)
    if product**2 <= 0.25 * squares * (weight @ residual**2) or squares < 1e-16:
        return None
    factor, (low, high) = 1 + product / squares, options.slope_limits()
    is_allowed = ((low <= factor * slopes) & (factor * slopes <= high)).all() and (
        not options.lipschitz or factor * np.linalg.norm(slopes, axis=1).max() <= options.lipschitz
    )
    return float(factor) if factor > _STEEPER and is_allowed else None


def data_have_the_shape(observed: Observed, options: Options) -> bool:
    """Whether the data's own convex envelope is much nearer to them than the fit is, at the worst rows and others."""
    worst = np.argsort(-abs(observed.residual))[:_WORST]
    others = np.setdiff1d(np.random.default_rng(0).permutation(len(observed.weight))[:_MOST_ROWS], worst)
    data = observed.take(np.r_[worst, np.random.default_rng(0).permutation(others)])
    x, residual = standard_scores(data.X), data.residual / np.ptp(data.target)
    # Few points in many dimensions are convex whatever their noise, and few in any with a little of it.
    if not ((_is_dense(x) and abs(residual[0]) > _ABOVE_NOISE) or _is_smooth(x, residual)):
        return False
    envelope = _Envelope(data, options)
    allowed, rows = _LEFT * _RANDOM * np.mean(residual[len(worst) :] ** 2) if len(others) else 0.0, len(x)
    for row in range(len(worst), min(len(worst) + _RANDOM, rows)):
        if (allowed := allowed - envelope.gap(row) ** 2) < 0:
            return False
    return all(envelope.gap(row) ** 2 <= _LEFT * residual[0] ** 2 for row in range(len(worst)))


def _is_dense(x: Floats) -> bool:
    return math.log(len(x) / 8, 4) >= x.any(axis=0).sum() - 1


def _is_smooth(x: Floats, residual: Floats) -> bool:
    """The bias of a penalty is alike at neighbouring points, and what a fit leaves of noise is not."""
    distances = (x**2).sum(axis=1) - 2 * x @ x.T
    np.fill_diagonal(distances, np.inf)
    nearest: Ints = distances.argmin(axis=1)
    agreement = residual * residual[nearest]
    return bool(agreement.sum() > 0.3 * residual @ residual and np.mean(agreement > 0) > 0.5 + 2 / math.sqrt(len(x)))


class _Envelope:
    """The highest function of the required shape that lies below all the data, or the lowest above for concave."""

    def __init__(self, data: Observed, options: Options) -> None:
        span = np.where((span := np.ptp(data.X, axis=0)) > 0, span, 1.0)
        unit = np.ptp(data.target) * (1 if options.shape == "convex" else -1)
        origin = (0.0, 0.0) if options.homogeneous else (data.X[0], data.target[0])
        self._x, self._y = np.c_[np.ones(len(data.X)), (data.X - origin[0]) / span], (data.target - origin[1]) / unit
        box = (options.lipschitz or np.inf) / math.sqrt(len(span))  # it lies within the ball
        limits = np.sort(np.clip(options.slope_limits(), -box, box) * span / unit, axis=0)
        self._bounds = [(0, 0) if options.homogeneous else (None, None), *limits.T]

    def gap(self, row: int) -> float:
        """How far the row lies from it, as a share of the targets' range."""
        plane = scipy.optimize.linprog(
            -self._x[row], self._x, self._y, bounds=self._bounds, options={"presolve": False}
        )
        return float(self._y[row] + plane.fun) if plane.success else math.inf


if TYPE_CHECKING:
    from dcvx._model.model import Model

FAR_TARGETS = Hint("Some targets lie very far from the rest. Clip or remove them, which changes a quantile little.")
_ORDINARY = 0.1  # the share of the objective below which far targets dominate it
_FAR_OFF = 0.02  # a fit starts flat, so above this gap its errors say nothing
_INTERPOLATES = 0.999  # R²
_MOVED = 0.01  # standard deviations of y
_STILL_FALLING = 0.95  # the held-out error at the last γ, beside that at the one before


def hints_for(model: "Model") -> list[Hint]:
    if has_far_targets(model):  # they distort the other measures
        return [] if model.shortfall() else [FAR_TARGETS]
    found, observed = [_gamma_at_an_end(model)], model.observed()
    is_settled = model.report.gap <= _FAR_OFF and not model.identity["derived_by"]
    if is_settled and len(observed.weight) > 2 and np.ptp(observed.target) > 0:
        linear, problem = Linear(observed), model.data.problem
        is_free = (problem.limits.slack(model.fit.values) > _MOVED).all()  # else the limits may explain any misfit
        found.append(
            (coarse_cells(model.row_score, observed) if model.row_score else None)
            or (_moved_by_penalty(model, observed) if is_free else None)
            or _interpolates(model, linear)
            or (wrong_shape(linear, model.options.shape) if is_free and problem.has_intercept else None)
        )
    return [hint for hint in found if hint]


def has_far_targets(model: "Model") -> bool:
    problem = model.data.problem
    return problem.datafit.ordinary_share(model.report.objective / problem.units.objective) < _ORDINARY


def _moved_by_penalty(model: "Model", observed: Observed) -> Hint | None:
    options, problem, moved = model.options, model.data.problem, np.abs(observed.residual).max()
    if options.gamma == 0 or model.identity["cross_validation"] or moved < _MOVED * problem.units.y:
        return None
    remedies = (
        "Use gamma=0 for no penalty, or let ConvexRegressorCV choose gamma.",
        "Use --gamma 0 for no penalty (gamma=0), or let --gamma cv choose it.",
    )
    slopes = model.data.scaling.user_slopes(model.fit.slopes)
    if options.loss_function.needs_only_means and (factor := steepening(observed, slopes, options)):
        return Hint(
            f"The penalty, not the shape, has flattened the fit: gamma={options.gamma:g} is so large that the same "
            f"function would fit much better if it were {factor:.3g} times as steep.",
            *remedies,
        )
    penalty = 0.5 * problem.gamma * problem.weight @ squared_norms(model.fit.slopes) * problem.units.objective
    # Noise shows in the loss, so this spares most fits the linear programs. Cells have had theirs averaged out.
    if not model.report.reduced and penalty > model.report.objective / 3 and data_have_the_shape(observed, options):
        return Hint(
            f"The penalty gamma={options.gamma:g}, not the shape, has moved the fit from the data, by up to "
            f"{moved:.3g}: the data are {options.shape} already, or nearly so.",
            *remedies,
        )
    return None


def _interpolates(model: "Model", linear: Linear) -> Hint | None:
    if model.identity["cross_validation"] or model.report.reduced or model.r_squared() <= _INTERPOLATES:
        return None
    if not follows_noise(linear):
        return None
    return Hint(
        f"The fit nearly interpolates: with {model.report.n_points:,} points in {linear.x.shape[1]} features it can "
        "follow any noise, so its score on these rows says little about new ones.",
        "Unless the data are free of noise, raise gamma or use ConvexRegressorCV.",
        "Unless the data are free of noise, raise --gamma or use --gamma cv.",
    )


def _gamma_at_an_end(model: "Model") -> Hint | None:
    if not (search := model.identity["cross_validation"]):
        return None
    gammas, first = np.unique(search["gammas"], return_index=True)
    errors = np.array(model.identity["cv_errors"])[first]
    for end, inner, further in ((0, 1, "smaller"), (-1, -2, "larger")) if len(gammas) > 1 else ():
        if model.options.gamma == gammas[end] and errors[end] < _STILL_FALLING * errors[inner]:
            return Hint(
                "The chosen gamma is at an end of the candidates, where the held-out error is still falling.",
                f"Add {further} ones to gammas.",
                f"Add {further} ones with --gammas.",
            )
    return None
