"""What the ensemble learns from its members' residuals on held-out rows: their weights, and its intervals.

The weights are those of stacked regression (Breiman, 1996). With a column of R for each member, they minimise ‖R·a‖²
over a ≥ 0 with Σa = 1, so the average is convex too. On a row far from the rest some member is right by luck, so such
rows cannot earn a member its weight. They can only move weight back to the line, which goes least wrong far out.

The intervals are conformal (Lei and others, 2018): a model of the noise's size is fitted to the residuals, and their
quantiles in units of that size give the ends.
"""

import numpy as np

from dcvx._ensemble.least_squares import JITTER, minimise_quadratic
from dcvx._ensemble.sampling import Data
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.sums.ensemble import Intervals, Spread

_EVIDENCE = 2.0  # A member has to improve on the line by this many standard errors.
_CLEAR = 3.0  # No more is asked of one whose distance from the line exceeds this many deviations of the noise.
_LEAST_WEIGHT = 1e-6  # A smaller weight is rounding, and would only slow predictions down.
_ORDINARY = 2.5  # No row counts for more than one with this many times the usual residual, or 4σ of normal noise.
_FAR, _HARMFUL = 6.0, 0.1  # A hint names rows with this many times, if they add up to this share of y's variance.
_ROUNDING = 1e-16  # A smaller squared residual is rounding, since y has a variance of 1.

_KNOTS = [0.01, 0.25, 0.5, 0.75, 0.99]  # The noise's size is a broken line through these quantiles of each column.
_PENALTIES = 1e9, 100.0, 10.0, 1.0  # These ridge penalties are tried. They count rows, and the first gives a constant.
_MOST_COLUMNS, _MOST_NUMBERS = 24, 2_000_000  # These bound the table that the size is fitted to.
_FLOOR = 0.02  # This share of the mean size is added to each, so that no row is taken to be free of noise.
_SCORING_STEPS, _LARGEST_RATIO = 6, 8.0  # A larger ratio of a residual to its fitted size would overshoot.


def stack_weights(residuals: Floats, weight: Floats) -> Floats:
    """Weigh the members, each of which has a column of residuals. The first column is the line's."""
    squares = weight * np.median(residuals**2, axis=1)
    weights = least_squares_weights(residuals, weight * _capped(squares, _ORDINARY**2 * _usual(squares)))
    # All rows then say how far to go from the line towards that average. One may be mistyped, so the row that it
    # changes most counts only as much as the next.
    changes = residuals[:, 0] - residuals @ weights
    squares = weight * changes**2
    pulls = weight * _capped(squares, np.sort(squares)[-2:][0]) * changes
    share = np.clip(pulls @ residuals[:, 0] / (pulls @ changes), 0.0, 1.0) if pulls.any() else 1.0
    weights *= share
    weights[0] += 1 - share
    weights[weights < _LEAST_WEIGHT] = 0.0
    return weights / weights.sum()


def _usual(squares: Floats) -> float:
    """Give the size that nine squared residuals in ten stay within."""
    return float(np.quantile(squares, 0.9)) + _ROUNDING


def _capped(squares: Floats, cap: float) -> Floats:
    """Give the factors that bring the squares down to the cap."""
    return np.divide(cap, squares, out=np.ones(len(squares)), where=squares > cap)


def far_rows(data: Data, residuals: Floats) -> tuple[Ints, float]:
    """Find the few rows, if any, that have most of the held-out error, the worst first. Give their share of it too."""
    squares = data.weight * residuals**2
    far = np.flatnonzero((squares > _FAR**2 * _usual(squares)) & (residuals**2 > _FAR**2 * _usual(residuals**2)))
    error = squares[far].sum()
    if error <= max(squares.sum() / 2, _HARMFUL * data.weight @ data.y**2):
        return far[:0], 0.0
    return far[np.argsort(-squares[far])], float(error / squares.sum())


def least_squares_weights(residuals: Floats, weight: Floats, evidence: float = _EVIDENCE) -> Floats:
    """Solve for the weights. Among many members some beat the line by chance, so all others pay a small penalty."""
    scaled = np.sqrt(weight / weight.mean())[:, None] * residuals
    if scaled.shape[1] == 1:
        return np.ones(1)
    changes, count = scaled[:, :1] - scaled[:, 1:], scaled.shape[1] - 1
    products, noise = changes.T @ changes, np.sqrt(np.mean(scaled**2, axis=0).min())
    penalties = evidence * noise * np.minimum(np.sqrt(np.diag(products)), _CLEAR * noise)
    hessian = products + np.diag(JITTER * (np.diag(products) + noise**2) + 1e-20)
    rows, floors = np.vstack([np.eye(count), -np.ones(count)]), np.r_[np.zeros(count), -1.0]
    others = minimise_quadratic(hessian, changes.T @ scaled[:, 0] - penalties, rows, floors)
    return np.r_[1 - others.sum(), others]


def held_out_residuals(residuals: Floats, weight: Floats, fold_of_row: Ints) -> Floats:
    """Average the members' residuals in each fold with the weights that the other folds choose, lest they flatter."""
    stacked = np.empty(len(weight))
    for fold in np.unique(fold_of_row):
        inside = fold_of_row == fold
        stacked[inside] = residuals[inside] @ stack_weights(residuals[~inside], weight[~inside])
    return stacked


def calibrated(data: Data, residuals: Floats, fold_of_row: Ints) -> Intervals:
    """Make the intervals. They are to cover a share of the rows, so the rows' weights play no part.

    Each residual is divided by a size that was fitted without its fold, as a new row's is.
    """
    fitted, sizes = data.y - residuals, abs(residuals)
    sizes += _FLOOR * sizes.mean() + 1e-100
    covariances = (sizes - sizes.mean()) @ data.X
    columns = np.sort(np.argsort(-abs(covariances), kind="stable")[:_MOST_COLUMNS])
    table = np.vstack([data.X.T[columns], fitted])
    knots = np.quantile(table, _KNOTS, axis=1).T + 1e-9 * np.arange(len(_KNOTS))  # They have to rise.
    used, peaks = np.arange(min(data.size, _MOST_NUMBERS // knots.size)), np.eye(len(_KNOTS))
    hats = np.array([np.interp(*line, peak) for line in zip(table[:, used], knots, strict=True) for peak in peaks])

    def spread_of(rows: Ints, penalty: float) -> Spread:
        levels = _log_linear(hats[:, rows], sizes[rows], penalty)
        return Spread(columns, knots, levels.reshape(knots.shape))

    def held_out_spread(penalty: float) -> Floats:
        spread = np.empty(data.size)
        for fold in np.unique(fold_of_row):
            inside = fold_of_row == fold
            spread[inside] = spread_of(used[~inside[used]], penalty).values(data.X[inside], fitted[inside])
        return spread

    # The penalty is the one under which the held-out sizes are likeliest.
    spreads = [held_out_spread(penalty) for penalty in _PENALTIES]
    best = int(np.argmin([np.sum(np.log(spread) + sizes / spread) for spread in spreads]))
    return Intervals(spread_of(used, _PENALTIES[best]), np.sort(residuals / spreads[best]), np.ones(data.size))


def _log_linear(hats: Floats, sizes: Floats, penalty: float) -> Floats:
    """Fit the sizes by a ridge regression with a logarithmic link and gamma errors, by Fisher's scoring."""
    level, centre = np.log(sizes.mean()), hats.mean(axis=1)
    table = np.vstack([np.ones(len(sizes)), hats - centre[:, None]])
    penalties, coef = np.r_[0.0, np.full(len(hats), penalty)], np.r_[level, np.zeros(len(hats))]
    inverse = np.linalg.inv(table @ table.T + np.diag(penalties))
    for _ in range(_SCORING_STEPS):
        excess = np.minimum(sizes * np.exp(-coef @ table), _LARGEST_RATIO) - 1
        coef += inverse @ (table @ excess - penalties * coef)
    # The hats of a column add up to 1, so the first column can carry the level.
    coef[1 : 1 + len(_KNOTS)] += coef[0] - centre @ coef[1:]
    return coef[1:]
