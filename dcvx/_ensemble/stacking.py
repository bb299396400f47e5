"""The members' weights, from their residuals on held-out rows.

From held-out residuals to prediction intervals, by conformal prediction with a fitted spread.
"""

import numpy as np

from dcvx._ensemble.least_squares import JITTER, minimise_quadratic
from dcvx._ensemble.sampling import Data
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.sums.ensemble import Intervals, Spread

_EVIDENCE = 2.0  # standard errors by which a member has to improve on the line
_CLEAR = 3.0  # a member's distance from the line, in standard deviations of the noise, from which no more is asked
_LEAST_WEIGHT = 1e-6


def stack_weights(residuals: Floats, weight: Floats, evidence: float = _EVIDENCE) -> Floats:
    """The weights, not negative and with a sum of 1, whose average of the columns has the least squares.

    The first column is the line's. Among many members some beat it by chance, so the others pay a small penalty.
    """
    scaled = np.sqrt(weight / weight.mean())[:, None] * residuals
    if scaled.shape[1] == 1:
        return np.ones(1)
    changes, count = scaled[:, :1] - scaled[:, 1:], scaled.shape[1] - 1
    products, noise = changes.T @ changes, np.sqrt(np.mean(scaled**2, axis=0).min())
    penalties = evidence * noise * np.minimum(np.sqrt(np.diag(products)), _CLEAR * noise)
    hessian = products + np.diag(JITTER * (np.diag(products) + noise**2) + 1e-20)
    rows, floors = np.vstack([np.eye(count), -np.ones(count)]), np.r_[np.zeros(count), -1.0]
    others = minimise_quadratic(hessian, changes.T @ scaled[:, 0] - penalties, rows, floors)
    weights = np.r_[1 - others.sum(), others]
    weights[weights < _LEAST_WEIGHT] = 0.0
    return weights / weights.sum()


def held_out_residuals(residuals: Floats, weight: Floats, fold_of_row: Ints) -> Floats:
    """Of the stack. Each fold gets the weights that the other folds choose, or the score would flatter it."""
    stacked = np.empty(len(weight))
    for fold in np.unique(fold_of_row):
        inside = fold_of_row == fold
        stacked[inside] = residuals[inside] @ stack_weights(residuals[~inside], weight[~inside])
    return stacked


_KNOTS = [0.01, 0.25, 0.5, 0.75, 0.99]  # quantiles
_PENALTIES = 1e9, 100.0, 10.0, 1.0  # in rows. The first makes the spread constant
_MOST_NUMBERS = 2_000_000  # in the table that the spread is fitted to
_FLOOR = 0.02  # of the mean absolute residual, so that no row is taken to be free of noise
_MOST_COLUMNS, _ROUNDS = 24, 6


def calibrated(data: Data, residuals: Floats, fold_of_row: Ints) -> Intervals:
    """Each residual is divided by a spread that was fitted without its fold, as that of a new row would be."""
    fitted, sizes = data.y - residuals, abs(residuals)
    sizes += _FLOOR * np.average(sizes, weights=data.weight) + 1e-100
    columns = _most_telling(data, sizes)
    table = np.vstack([data.X.T[columns], fitted])
    knots = np.quantile(table, _KNOTS, axis=1).T + 1e-9 * np.arange(len(_KNOTS))  # they have to rise
    used, peaks = np.arange(min(data.size, _MOST_NUMBERS // knots.size)), np.eye(len(_KNOTS))
    hats = np.array([np.interp(*line, peak) for line in zip(table[:, used], knots, strict=True) for peak in peaks])

    def spread_of(rows: Ints, penalty: float) -> Spread:
        levels = _log_linear(hats[:, rows], sizes[rows], data.weight[rows], penalty)
        return Spread(columns, knots, levels.reshape(knots.shape))

    def held_out_spread(penalty: float) -> Floats:
        spread = np.empty(data.size)
        for fold in np.unique(fold_of_row):
            inside = fold_of_row == fold
            spread[inside] = spread_of(used[~inside[used]], penalty).values(data.X[inside], fitted[inside])
        return spread

    spreads = [held_out_spread(penalty) for penalty in _PENALTIES]
    best = int(np.argmin([data.weight @ (np.log(spread) + sizes / spread) for spread in spreads]))
    scores = residuals / spreads[best]
    order = np.argsort(scores)
    return Intervals(spread_of(used, _PENALTIES[best]), scores[order], data.weight[order])


def _most_telling(data: Data, sizes: Floats) -> Ints:
    """The columns that the residuals' sizes go with most."""
    covariances = (data.weight * (sizes - np.average(sizes, weights=data.weight))) @ data.X
    return np.sort(np.argsort(-abs(covariances), kind="stable")[:_MOST_COLUMNS])


def _log_linear(hats: Floats, sizes: Floats, weight: Floats, penalty: float) -> Floats:
    """A ridge regression with a logarithmic link and gamma errors, by Fisher's scoring."""
    level, weight = np.log(np.average(sizes, weights=weight)), weight / weight.mean()
    centre = hats @ weight / weight.sum()
    table = np.vstack([np.ones(len(sizes)), hats - centre[:, None]])
    penalties, coef = np.r_[0.0, np.full(len(hats), penalty)], np.r_[level, np.zeros(len(hats))]
    inverse = np.linalg.inv((table * weight) @ table.T + np.diag(penalties))
    for _ in range(_ROUNDS):
        excess = np.minimum(sizes * np.exp(-coef @ table), 8.0) - 1  # an outlier would overshoot
        coef += inverse @ (table @ (weight * excess) - penalties * coef)
    # The hats of a column add up to 1, so the first column can carry the level.
    coef[1 : 1 + len(_KNOTS)] += coef[0] - centre @ coef[1:]
    return coef[1:]
