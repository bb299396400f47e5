"""The hints of a certified fit. Each needs evidence that an ordinary fit does not give.

They read the fit's `Figures` and a sample of its rows, so their cost does not grow with the data. To blame the penalty,
they exhibit a function that the shape allows and that lies much nearer to the data, without fitting again.
"""

import math

import numpy as np
import scipy

from dcvx._common.errors import Hint
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.facts import FAR_TARGETS, Figures, RowScore
from dcvx._model.interface import Observed
from dcvx._model.misfit import Linear, follows_noise, standard_scores, wrong_shape
from dcvx._problem.options import Options
from dcvx._problem.scaling import mean_and_spread

SAMPLED_ROWS = 20_000  # The hints need no more rows than this.
VISIBLE_MOVE = 0.01  # A change of fewer standard deviations of y than this matters to nobody.
_UNSETTLED_GAP = 0.02  # A fit starts flat, so above this gap its errors say nothing.
_INTERPOLATES = 0.999  # A fit with a higher R² passes nearly through its rows.
_STILL_FALLING = 0.95  # The held-out error is still falling if it is below this share of that at the γ before.
_COARSE = 0.03  # Cells are too coarse if this much of R² is lost between them.
_STEEPER = 3  # A smaller factor may well be the shrinkage that was wanted.
_WORST, _RANDOM, _MOST_ROWS = 6, 10, 1000  # the rows that are probed, and those that they are compared with
_ABOVE_NOISE = 0.01  # A residual below this share of the targets' range may be noise.
_LEFT = 0.01  # This share of the squared error may be due to the shape.


def hints_for(fit: Figures, sample: Observed, slopes: Floats) -> list[Hint]:
    """Return the hints about a fit, given a uniform sample of its rows and its slopes at them."""
    if fit.has_far_targets:  # They distort the other measures.
        return [] if fit.shortfall() else [Hint(FAR_TARGETS)]
    found = [_gamma_at_an_end(fit)]
    is_settled = fit.report.gap <= _UNSETTLED_GAP and not fit.derived_by
    if is_settled and len(sample.weight) > 2 and np.ptp(sample.target) > 0:
        linear, is_free = Linear(sample), not fit.touches_limits  # Limits may explain any misfit.
        found.append(
            (_coarse_cells(fit.row_score, sample, fit.report.n_points) if fit.row_score else None)
            or (_moved_by_penalty(fit, sample, slopes) if is_free else None)
            or _interpolates(fit, linear)
            or (wrong_shape(linear, fit.options.shape) if is_free and not fit.options.homogeneous else None)
        )
    return [hint for hint in found if hint]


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


def _interpolates(fit: Figures, linear: Linear) -> Hint | None:
    if fit.cv_errors or fit.report.reduced or fit.share_saved(fit.loss) <= _INTERPOLATES or not follows_noise(linear):
        return None
    return Hint(
        f"The fit nearly interpolates: with {fit.report.n_points:,} points in {linear.x.shape[1]} features it can "
        "follow any noise, so its score on these rows says little about new ones.",
        "Unless the data are free of noise, raise gamma or use ConvexRegressorCV.",
        "Unless the data are free of noise, raise --gamma or use --gamma cv.",
    )


def _moved_by_penalty(fit: Figures, sample: Observed, slopes: Floats) -> Hint | None:
    options, moved = fit.options, np.abs(sample.residual).max()
    if options.gamma == 0 or fit.cv_errors or moved < VISIBLE_MOVE * mean_and_spread(sample.target, sample.weight)[1]:
        return None
    remedies = (
        "Use gamma=0 for no penalty, or let ConvexRegressorCV choose gamma.",
        "Use --gamma 0 for no penalty (gamma=0), or let --gamma cv choose it.",
    )
    if options.loss_function.needs_only_means and (factor := steepening(sample, slopes, options)):
        return Hint(
            f"The penalty, not the shape, has flattened the fit: gamma={options.gamma:g} is so large that the same "
            f"function would fit much better if it were {factor:.3g} times as steep.",
            *remedies,
        )
    # Noise shows in the loss, so this spares most fits the linear programs. Cells have had theirs averaged out.
    if not fit.report.reduced and fit.loss < 2 / 3 * fit.report.objective and data_have_the_shape(sample, options):
        return Hint(
            f"The penalty gamma={options.gamma:g}, not the shape, has moved the fit from the data, by up to "
            f"{moved:.3g}: the data are {options.shape} already, or nearly so.",
            *remedies,
        )
    return None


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
