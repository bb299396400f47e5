"""Evidence, from the observations alone, that a model does not suit them."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from dcvx._common.errors import Hint, listing
from dcvx._kernels.jit import Floats
from dcvx._model.interface import Observed

_MOST_ROWS, _MOST_WORK = 20_000, 2e7  # These limit a regression, which costs rows × features².
_LEAST_GAIN = 0.05  # A curve must save this share of a plane's squared error to be worth a hint.
_FLAT = 0.25  # A fit is flat if its squared distance from a plane is below this share of that gain.
_SCORE = 3  # The score test asks for this many standard errors.
_SCORE_OF_DIRECTION, _SCORE_IF_CONSTANT = 4.5, 2.5  # A wrong direction must show by this many standard errors.
_LEAST_CORRELATION = 0.15  # A weaker trend against the direction explains too little to matter.
_CONSTANT = 1e-3  # A fit is a constant if it varies by less than this share of the targets' range.
_MUCH_NEARER = 0.5  # A fit with less than this share of a plane's squared error owes much to its flexibility.
_MOST_PROBES = 200  # This many points are tested for being vertices.
_MANY_VERTICES = 1 / 3  # This share of the points is many, since the test finds about half of the true vertices.


class Linear:
    """It fits planes by weighted least squares, to a sample of the observations."""

    def __init__(self, observed: Observed) -> None:
        n = observed.X.shape[1]
        self.data = data = observed.sample(int(np.clip(_MOST_WORK / n**2, _MOST_PROBES, _MOST_ROWS)))
        self.x = standard_scores(data.X)
        self._root_weight = np.sqrt(data.weight / data.weight.max())
        self._basis = orthonormal(self._root_weight[:, None] * np.c_[np.ones(len(self.x)), self.x])
        self.leverage = np.sum(self._basis**2, axis=1)
        self.unit = float(np.ptp(data.target)) or 1.0
        self.target = (data.target - data.target[0]) / self.unit

    def weighted(self, values: Floats) -> Floats:
        """Multiply a vector, or each column of a matrix, by the roots of the weights."""
        return (self._root_weight * values.T).T

    def left_of(self, values: Floats) -> Floats:
        """Return the weighted residuals of the plane that fits these values best."""
        weighted = self.weighted(values)
        return weighted - self._basis @ (self._basis.T @ weighted)


def wrong_shape(linear: Linear, shape: str) -> Hint | None:
    """Warn if the fit is nearly a plane while the data bend the other way, as linear data would not."""
    x, left = linear.x, linear.left_of(linear.target)
    if len(x) < 4 * (x.shape[1] + 1) or left @ left < 1e-20 * len(x):
        return None
    bend = np.sum(linear.left_of((linear.data.fitted - linear.data.fitted[0]) / linear.unit) ** 2)
    if bend >= _FLAT * (left @ left):  # No curve can gain more than all that is left.
        return None
    other, sign = ("concave", -1) if shape == "convex" else ("convex", 1)
    trend = standard_scores((x @ np.linalg.lstsq(x, linear.target - linear.target.mean())[0])[:, None])
    parabolas = _without_rounding(linear.left_of(sign * np.c_[x, trend] ** 2))
    curve = parabolas @ scipy.optimize.lsq_linear(parabolas, left, (0, np.inf), method="bvls").x
    gain = curve @ curve
    if not (gain > _LEAST_GAIN * (left @ left) and bend < _FLAT * gain):
        return None
    # Two t-tests that allow for uneven noise: Wald's with the jackknife's variance (HC3) is the sharper, and the
    # score test cannot be passed by a few far rows.
    errors = (left - curve) / np.maximum(1 - linear.leverage - curve**2 / gain, 1e-6)
    needed = (16 + 2 * x.shape[1]) * (1 + 20 / len(x))
    if gain**2 < max(needed * np.sum((curve * errors) ** 2), _SCORE**2 * np.sum((curve * left) ** 2)):
        return None
    return Hint(
        f"The {shape} fit is nearly flat, that is, one plane, because the data bend the other way: a {other} "
        f"quadratic has {math.floor(100 * gain / (left @ left))}% less squared error than a plane.",
        f'Try shape="{other}".',
        f"Try --shape {other}.",
    )


def wrong_direction(linear: Linear, directions: Sequence[int], labels: Sequence[str]) -> Hint | None:
    """Warn if the targets move against the sign of `monotonic_cst` in a feature, and the residuals do so too.

    It compares ranks, so that neither a skewed feature nor a few far targets decide.
    """
    if not any(directions):
        return None
    data, weight = linear.data, linear.data.weight / linear.data.weight.sum()
    *features, target, residual = (rank_scores(column, weight) for column in (*data.X.T, data.target, data.residual))
    design = linear.weighted(np.column_stack(features))
    trends = np.linalg.lstsq(design, linear.weighted(target))[0]
    against = -np.array(directions) * (np.array(features) @ (weight * residual))  # These are rank correlations.
    # This is Fisher's z. A constant fit needs less evidence, since it is of no use whatever the reason.
    scores = np.arctanh(np.clip(against, 0, 0.99)) * math.sqrt(max(1 / (weight @ weight) - 2, 0))
    needed = _SCORE_IF_CONSTANT if np.ptp(data.fitted) < _CONSTANT * linear.unit else _SCORE_OF_DIRECTION
    is_wrong = (scores > needed) & (against > _LEAST_CORRELATION) & (directions * trends < 0)
    if not is_wrong.any():
        return None
    wrong = np.flatnonzero(is_wrong).tolist()
    moves = [f"{'fall' if directions[at] > 0 else 'rise'} with {labels[at]}" for at in wrong]
    return Hint(
        f"The targets {listing(moves)}, but the fit is required to go the other way, so it cannot follow them.",
        "Check the signs in monotonic_cst: 1 is increasing, and -1 is decreasing.",
        "Check --increasing and --decreasing.",
    )


def follows_noise(linear: Linear) -> bool:
    """Tell whether the fit is much nearer to its data than a plane, and has too few points for its features."""
    left = linear.left_of(linear.target)
    error = np.sum(linear.weighted(linear.data.residual / linear.unit) ** 2)
    if len(left) <= 2 * linear.x.shape[1]:  # A plane follows the noise too, so compare with a constant.
        left = linear.weighted(linear.target - np.average(linear.target, weights=linear.data.weight))
    return bool(error < _MUCH_NEARER * (left @ left)) and _has_many_vertices(linear)


def _has_many_vertices(linear: Linear) -> bool:
    """Tell whether many points are vertices of their convex hull, at which a convex function can take any values.

    A point is a vertex if, in its own direction from the centre, no other lies as far out.
    """
    x = orthonormal(linear.x)
    probes = np.arange(0, len(x), max(len(x) // _MOST_PROBES, 1))
    return x.shape[1] > 1 and bool(np.mean((x[probes] @ x.T).argmax(axis=1) == probes) > _MANY_VERTICES)


def standard_scores(X: Floats) -> Floats:
    """Give each column a mean of 0 and a standard deviation of 1. A constant column becomes zeros."""
    unit: Floats = (X - X[0]) / np.where((span := np.ptp(X, axis=0)) > 0, span, 1.0)
    return (unit - unit.mean(axis=0)) / np.where(span > 0, unit.std(axis=0), 1.0)


def rank_scores(values: Floats, weight: Floats) -> Floats:
    """Return the weighted ranks, with a mean of 0 and a variance of 1, for weights that add up to 1."""
    level = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(level, weight)
    ranks = (np.cumsum(mass) - mass / 2 - 0.5)[level]
    spread = math.sqrt(weight @ ranks**2)
    return ranks / spread if len(mass) > 1 and spread else np.zeros(len(values))


def orthonormal(columns: Floats) -> Floats:
    """Return an orthonormal basis of the space that the columns span."""
    basis, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, singular > 1e-10 * singular[0]]


def _without_rounding(columns: Floats) -> Floats:
    """Clear the columns that hold only rounding, as what a plane leaves of the square of a two-valued feature does."""
    return columns * (np.abs(columns).max(axis=0) > 1e-8)
