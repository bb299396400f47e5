"""The hints of a certified fit. Each needs evidence that an ordinary fit does not give."""

from typing import TYPE_CHECKING

import numpy as np

from dcvx._common.hints import Hint
from dcvx._model.interface import Observed
from dcvx._model.misfit import Linear, follows_noise, wrong_shape
from dcvx._model.penalty import data_have_the_shape, steepening
from dcvx._model.row_score import coarse_cells
from dcvx._problem.variables import squared_norms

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
    if options.loss == "squared" and (factor := steepening(observed, slopes, options)):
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
