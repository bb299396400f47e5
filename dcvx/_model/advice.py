"""The hints of a certified fit. Each needs evidence that an ordinary fit does not give.

They read the fit's `Figures` and a sample of its rows, so their cost does not grow with the data.

To blame the penalty and not the shape, they exhibit a rival to the fit f that the shape allows and that has a much
lower loss. The rival is

    g(x) = c + a·f(x) + Σ_k b_k · max(±(x_j − knot_k), 0),   with a ≥ 0 and b ≥ 0,

where each hinge bends one feature j in a direction that its slopes may have. Without the penalty, f would have the
least loss of all functions of the shape, so whatever g saves is lost to the penalty. And since g has few coefficients,
it cannot save much by following noise. A concave fit is treated as its negative.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from dcvx._common.errors import Hint
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.facts import FAR_TARGETS, Figures, RowScore, share_saved
from dcvx._model.interface import Observed, sampled
from dcvx._model.misfit import Linear, follows_noise, standard_scores, wrong_direction, wrong_shape
from dcvx._problem.losses import Loss
from dcvx._problem.options import Options
from dcvx._problem.scaling import ordinary_spread

SAMPLED_ROWS = 20_000  # The hints need no more rows than this.
VISIBLE_MOVE = 0.01  # A change of fewer standard deviations of y than this matters to nobody.
_UNSETTLED_GAP = 0.02  # A fit starts flat, so above this gap its errors say nothing.
_INTERPOLATES = 0.99  # A fit with a higher R² passes nearly through its rows.
_STILL_FALLING = 0.95  # The held-out error is still falling if it is below this share of that at the γ before.
_COARSE = 0.03  # Cells are too coarse if this much of R² is lost between them.
_MOST_ROWS, _MOST_FEATURES = 2000, 6  # With these, finding the rival takes a few hundredths of a second.
_TAILS = np.array([0.0, 0.003, 0.01, 0.03, 0.07, 0.15, 0.3])  # The penalty acts most at the ends, so knots crowd there.
_QUANTILES = np.r_[_TAILS, 0.5, 1 - _TAILS]
_REWEIGHTINGS = 6
_STEPS = (1.0, 0.75, 0.5, 0.25)  # The rival is mixed with the fit in these shares, until its slopes are allowed.
# The rival must save this share of the loss, by the loss's degree. Less may well be the shrinkage that was wanted.
_LEAST_SAVING = {1: 0.1, 2: 0.25}
_WORTH_A_SEARCH = 0.01  # If no one hinge saves this share, a small fit is spared the import of SciPy's optimisers.
_ABOVE_CHANCE = 4.0  # Each coefficient must save this many times what one would save by chance.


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
        if options.gamma > 0 and not fit.cv_errors:
            yield held_back_by_penalty(fit, sample, slopes)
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
    verb = "nearly interpolates" if share_saved(fit.loss, fit.constant_loss) > _INTERPOLATES else "is too flexible"
    return Hint(
        f"The fit {verb}: with {fit.report.n_points:,} points in {linear.x.shape[1]} features it can follow the noise, "
        "so its score on these rows says little about new ones.",
        "Unless the data are free of noise, raise gamma or use ConvexRegressorCV.",
        "Unless the data are free of noise, raise --gamma or use --gamma cv.",
    )


class _RivalHinges(NamedTuple):
    """These are the functions max(side·(x[feature] − knot), 0)."""

    feature: Ints
    knot: Floats
    side: Floats

    @classmethod
    def allowed(cls, X: Floats, directions: Floats) -> "_RivalHinges":
        """Lay them over the most skewed features, whose standard deviations the penalty is most misled by."""
        skew = np.abs(np.mean(standard_scores(X) ** 3, axis=0))
        found = [
            (feature, knot, side)
            for feature in np.argsort(-skew)[:_MOST_FEATURES]
            for knot in np.unique(np.quantile(X[:, feature], _QUANTILES))
            for side in ([directions[feature]] if directions[feature] else [-1.0, 1.0])
        ]
        return cls(*map(np.array, zip(*found, strict=True)))

    def values(self, X: Floats) -> Floats:
        return np.maximum(self.side * (X[:, self.feature] - self.knot), 0.0)

    def slopes(self, X: Floats, coef: Floats) -> Floats:
        """Return the slopes of their sum with these coefficients."""
        by_hinge = (self.values(X) > 0) * self.side * coef
        return by_hinge @ (self.feature[:, None] == np.arange(X.shape[1]))


def held_back_by_penalty(fit: Figures, observed: Observed, slopes: Floats) -> Hint | None:
    """Warn if a rival saves much of the loss, given the fit's slopes at the observed rows."""
    options = fit.options
    drawn = sampled(len(observed.weight), _MOST_ROWS)
    (X, fitted, residual, weight), sign = observed.take(drawn), 1.0 if options.shape == "convex" else -1.0
    if not (unit := sign * ordinary_spread(fitted + residual, weight)):
        return None
    origin = 0.0 if options.homogeneous else np.median(fitted)
    fitted, target, weight = (fitted - origin) / unit, (fitted - origin + residual) / unit, weight / weight.mean()
    loss = options.loss_function if sign > 0 else options.loss_function.mirrored()

    low, high = options.slope_limits()
    hinges = _RivalHinges.allowed(X, sign * np.where(low >= 0, 1, np.where(high <= 0, -1, 0)))
    design = np.column_stack([fitted, hinges.values(X), np.ones(len(X)), -np.ones(len(X))])
    if options.homogeneous:  # Only the fit's own multiples are sure to pass through the origin.
        design[:, 1:] = 0.0
    if loss.needs_only_means and _saved_by_one_hinge(design, target - fitted, weight) < _WORTH_A_SEARCH:
        return None
    if (coef := _least_loss(design, target, weight, loss)) is None:
        return None
    rival_slopes = coef[0] * slopes[drawn] + unit * hinges.slopes(X, coef[1:-2])
    allowed = (step for step in _STEPS if _are_allowed(step * rival_slopes + (1 - step) * slopes[drawn], options))
    change = next(allowed, 0.0) * (design @ coef - fitted)

    before, after = weight @ loss.value(fitted - target), weight @ loss.value(fitted + change - target)
    # Uneven weights leave fewer rows that count.
    n_rows, n_coef = weight.sum() ** 2 / (weight @ weight), np.count_nonzero(coef)
    is_beyond_chance = (before - after) * (n_rows - n_coef) > _ABOVE_CHANCE * n_coef * after
    whole = before + fit.loss_within_points / fit.weight / unit**2 * weight.sum()
    distance = np.abs(change).max()
    if not is_beyond_chance or before - after <= _LEAST_SAVING[loss.degree] * whole or distance < VISIBLE_MOVE:
        return None
    return Hint(
        f"The penalty gamma={options.gamma:g}, not the shape, keeps the fit from the data: another {options.shape} "
        f"function, up to {distance * abs(unit):.3g} away from it, has {int(100 * (before - after) / whole)}% less "
        f"{loss.error_name}.",
        "Use a smaller gamma, or gamma=0 for no penalty.",
        "Use a smaller --gamma, or --gamma 0 for no penalty.",
    )


def _saved_by_one_hinge(design: Floats, residual: Floats, weight: Floats) -> float:
    """Return the share of the squared residuals that the best rival with a single hinge saves."""
    columns, residual = np.sqrt(weight)[:, None] * design, np.sqrt(weight) * residual
    basis = np.linalg.qr(columns[:, [0, -1]])[0]  # It spans the fit and the constant.
    hinges = columns - basis @ (basis.T @ columns)
    by_hinge = np.maximum(residual @ hinges, 0.0) ** 2 / np.maximum((hinges**2).sum(axis=0), 1e-18)
    return float((np.sum((residual @ basis) ** 2) + by_hinge.max()) / max(residual @ residual, 1e-300))


def _least_loss(design: Floats, target: Floats, weight: Floats, loss: Loss) -> Floats | None:
    """Find coefficients of at least zero for which the columns of `design` have about the least loss."""
    sizes = np.abs(design).max(axis=0)
    sizes[sizes == 0] = 1.0
    design = design / sizes
    if loss.degree == 1:  # This is the dual linear program, whose unknowns are the rows' weighted slopes of the loss.
        bounds = np.outer(weight, loss.slope_range)
        bounds = np.clip(bounds, -2 * weight.sum(), 2 * weight.sum())  # An envelope's wall need be no higher.
        dual = scipy.optimize.linprog(target, -design.T, np.zeros(len(sizes)), bounds=bounds)
        return -dual.ineqlin.marginals / sizes if dual.success else None
    root = np.sqrt(weight)
    for _ in range(1 if loss.needs_only_means else _REWEIGHTINGS):
        try:
            coef = scipy.optimize.nnls(root[:, None] * design, root * target, maxiter=20 * len(sizes))[0]
        except RuntimeError:  # It has run out of iterations, and a hint is not worth failing a fit for.
            return None
        residual = design @ coef - target
        residual[np.abs(residual) < 1e-9] = 1e-9
        root = np.sqrt(weight * loss.value(residual)) / np.abs(residual)  # These squares equal the loss here.
    return coef / sizes


def _are_allowed(slopes: Floats, options: Options) -> bool:
    low, high = options.slope_limits()
    is_in_ball = not options.lipschitz or np.linalg.norm(slopes, axis=1).max() <= options.lipschitz
    return bool(is_in_ball and ((low <= slopes) & (slopes <= high)).all())
