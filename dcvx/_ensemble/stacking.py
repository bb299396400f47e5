"""The members' weights, from their residuals on held-out rows."""

import numpy as np

from dcvx._ensemble.least_squares import JITTER, minimise_quadratic
from dcvx._kernels.jit import Floats, Ints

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
