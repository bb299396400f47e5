"""The hints of a certified fit. Each needs evidence that an ordinary fit does not give.

They read the fit's `Figures` and a sample of its rows, so their cost does not grow with the data.
"""

import math
from collections.abc import Iterator

import numpy as np

from dcvx._common.errors import Hint
from dcvx._kernels.jit import Floats
from dcvx._model.facts import FAR_TARGETS, Figures, RowScore
from dcvx._model.interface import Observed
from dcvx._model.misfit import Linear, follows_noise, wrong_direction, wrong_shape
from dcvx._model.penalty import better_rival
from dcvx._problem.scaling import ordinary_spread

SAMPLED_ROWS = 20_000  # The hints need no more rows than this.
VISIBLE_MOVE = 0.01  # A change of fewer standard deviations of y than this matters to nobody.
_UNSETTLED_GAP = 0.02  # A fit starts flat, so above this gap its errors say nothing.
_INTERPOLATES = 0.99  # A fit with a higher R² passes nearly through its rows.
_STILL_FALLING = 0.95  # The held-out error is still falling if it is below this share of that at the γ before.
_COARSE = 0.03  # Cells are too coarse if this much of R² is lost between them.


def hints_for(fit: Figures, sample: Observed, slopes: Floats) -> list[Hint]:
    """Return the hints about a fit, given a uniform sample of its rows and its slopes at them."""
    if fit.has_far_targets:  # They distort the other measures.
        return [] if fit.shortfall() else [Hint(FAR_TARGETS)]
    found = [_gamma_at_an_end(fit)]
    is_settled = fit.report.gap <= _UNSETTLED_GAP and not fit.derived_by
    if is_settled and len(sample.weight) > 2 and np.ptp(sample.target) > 0:
        found.append(next(filter(None, _explanations(fit, sample, slopes)), None))
    return [hint for hint in found if hint]


def _explanations(fit: Figures, sample: Observed, slopes: Floats) -> Iterator[Hint | None]:
    """Try each reason for a poor fit in turn. One fault sets off the tests after its own, so only the first counts."""
    options, linear = fit.options, Linear(sample)
    if fit.row_score:
        yield _coarse_cells(fit.row_score, sample, fit.report.n_points)
    yield wrong_direction(linear, options.monotonic_cst, fit.columns.convex_labels)
    yield _follows_noise(fit, linear)
    if not fit.touches_limits:  # Limits on the values may explain any misfit.
        yield _held_back_by_penalty(fit, sample, slopes)
        if not options.homogeneous:
            yield wrong_shape(linear, options.shape)


def _gamma_at_an_end(fit: Figures) -> Hint | None:
    if len(gammas := sorted(fit.cv_errors)) < 2:
        return None
    for end, inner, further in ((gammas[0], gammas[1], "smaller"), (gammas[-1], gammas[-2], "larger")):
        if fit.options.gamma == end and fit.cv_errors[end] < _STILL_FALLING * fit.cv_errors[inner]:
            return Hint(
                "The chosen gamma is at an end of the candidates, where the held-out error is still falling.",
                f"Add {further} ones to gammas.",
                f"Add {further} ones with --gammas.",
            )
    return None


def _coarse_cells(score: RowScore, cells: Observed, count: int) -> Hint | None:
    """Warn if much of the error on the rows arises between the cells of `max_points`."""
    # The noise and the misfit at the cells would stay with finer ones.
    lost = score.error - score.noise - np.average(cells.residual**2, weights=cells.weight)
    if score.variance <= 0 or lost <= _COARSE * score.variance:
        return None
    return Hint(
        f"The cells are too coarse: with {count:,} of them in {cells.X.shape[1]} feature(s), R-squared on the rows is "
        f"{score.r_squared:.2f}, and finer ones could reach about {score.r_squared + lost / score.variance:.2f}.",
        "Raise max_points, or leave out features, or move those that act linearly to linear_features.",
        "Raise --max-points, or leave out features, or move those that act linearly to --linear.",
    )


def _follows_noise(fit: Figures, linear: Linear) -> Hint | None:
    if fit.cv_errors or fit.report.reduced or not follows_noise(linear):
        return None
    verb = "nearly interpolates" if fit.share_saved(fit.loss) > _INTERPOLATES else "is too flexible"
    return Hint(
        f"The fit {verb}: with {fit.report.n_points:,} points in {linear.x.shape[1]} features it can follow the noise, "
        "so its score on these rows says little about new ones.",
        "Unless the data are free of noise, raise gamma or use ConvexRegressorCV.",
        "Unless the data are free of noise, raise --gamma or use --gamma cv.",
    )


def _held_back_by_penalty(fit: Figures, sample: Observed, slopes: Floats) -> Hint | None:
    options = fit.options
    if options.gamma == 0 or fit.cv_errors:
        return None
    rival = better_rival(sample, slopes, options, fit.loss_within_points / fit.weight)
    if not rival or rival.distance < VISIBLE_MOVE * ordinary_spread(sample.target, sample.weight):
        return None
    return Hint(
        f"The penalty gamma={options.gamma:g}, not the shape, keeps the fit from the data: another {options.shape} "
        f"function, up to {rival.distance:.3g} away from it, has {math.floor(100 * rival.saving)}% less "
        f"{options.loss_function.error_name}.",
        "Use a smaller gamma, or gamma=0 for no penalty.",
        "Use a smaller --gamma, or --gamma 0 for no penalty.",
    )
