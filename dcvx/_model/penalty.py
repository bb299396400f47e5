"""Evidence that the penalty, and not the shape, is what keeps a fit f from its data.

The evidence is a rival function that the shape allows and that has a much lower loss. The rival is

    g(x) = c + a·f(x) + Σ_k b_k · max(±(x_j − knot_k), 0),   with a ≥ 0 and b ≥ 0,

where each hinge bends one feature j in a direction that its slopes may have. Without the penalty, f would have the
least loss of all functions of the shape, so whatever g saves is lost to the penalty. And since g has few coefficients,
it cannot save much by following noise. A concave fit is treated as its negative.
"""

from typing import NamedTuple

import numpy as np
import scipy

from dcvx._kernels.jit import Floats, Ints
from dcvx._model.interface import Observed, sampled
from dcvx._model.misfit import standard_scores
from dcvx._problem.losses import Loss
from dcvx._problem.options import Options
from dcvx._problem.scaling import ordinary_spread

_MOST_ROWS, _MOST_FEATURES = 2000, 6  # With these, finding the rival takes a few hundredths of a second.
_TAILS = np.array([0.0, 0.003, 0.01, 0.03, 0.07, 0.15, 0.3])  # The penalty acts most at the ends, so knots crowd there.
_QUANTILES = np.r_[_TAILS, 0.5, 1 - _TAILS]
_REWEIGHTINGS = 6
_STEPS = (1.0, 0.75, 0.5, 0.25)  # The rival is mixed with the fit in these shares, until its slopes are allowed.
# The rival must save this share of the loss, by the loss's degree. Less may well be the shrinkage that was wanted.
_LEAST_SAVING = {1: 0.1, 2: 0.25}
_ABOVE_CHANCE = 4.0  # Each coefficient must save this many times what one would save by chance.


class Rival(NamedTuple):
    saving: float  # the share of the fit's loss that it saves
    distance: float  # its greatest distance from the fit at the rows, in the units of y


class _Hinges(NamedTuple):
    """The functions max(side·(x[feature] − knot), 0)."""

    feature: Ints
    knot: Floats
    side: Floats

    @classmethod
    def allowed(cls, X: Floats, directions: Floats) -> "_Hinges":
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


def better_rival(observed: Observed, slopes: Floats, options: Options, hidden_loss: float) -> Rival | None:
    """Look for a rival that saves much of the loss, given the fit's slopes at the observed rows.

    Where those are the means of merged rows, `hidden_loss` is the mean loss of the rows about them.
    """
    drawn = sampled(len(observed.weight), _MOST_ROWS)
    (X, fitted, residual, weight), sign = observed.take(drawn), 1.0 if options.shape == "convex" else -1.0
    if not (unit := sign * ordinary_spread(fitted + residual, weight)):
        return None
    origin = 0.0 if options.homogeneous else np.median(fitted)
    fitted, target, weight = (fitted - origin) / unit, (fitted - origin + residual) / unit, weight / weight.mean()
    loss = options.loss_function if sign > 0 else options.loss_function.mirrored()

    low, high = options.slope_limits()
    hinges = _Hinges.allowed(X, sign * np.where(low >= 0, 1, np.where(high <= 0, -1, 0)))
    design = np.column_stack([fitted, hinges.values(X), np.ones(len(X)), -np.ones(len(X))])
    if options.homogeneous:  # Only the fit's own multiples are sure to pass through the origin.
        design[:, 1:] = 0.0
    if (coef := _least_loss(design, target, weight, loss)) is None:
        return None
    rival_slopes = coef[0] * slopes[drawn] + unit * hinges.slopes(X, coef[1:-2])
    allowed = (step for step in _STEPS if _are_allowed(step * rival_slopes + (1 - step) * slopes[drawn], options))
    change = next(allowed, 0.0) * (design @ coef - fitted)

    before, after = weight @ loss.value(fitted - target), weight @ loss.value(fitted + change - target)
    # Uneven weights leave fewer rows that count.
    n_rows, n_coef = weight.sum() ** 2 / (weight @ weight), np.count_nonzero(coef)
    is_beyond_chance = (before - after) * (n_rows - n_coef) > _ABOVE_CHANCE * n_coef * after
    whole = before + hidden_loss / unit**2 * weight.sum()
    if not is_beyond_chance or before - after <= _LEAST_SAVING[loss.degree] * whole:
        return None
    return Rival(float((before - after) / whole), float(np.abs(unit * change).max()))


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
