"""The members' weights, from their residuals on held-out rows."""

import numpy as np
from scipy.optimize import nnls

from dcvx._kernels.jit import Floats, Ints


def stack_weights(residuals: Floats, weight: Floats) -> Floats:
    """The weights, not negative and with a sum of 1, whose average of the columns has the least squares."""
    factor = np.linalg.qr(np.sqrt(weight)[:, None] * residuals, mode="r")
    factor /= np.linalg.norm(factor, axis=0).min() + 1e-12
    # The squares are homogeneous in the weights, so any penalty on their sum gives a multiple of the answer.
    weights: Floats = nnls(np.vstack([factor, np.ones(factor.shape[1])]), np.r_[np.zeros(len(factor)), 1.0])[0]
    return weights / weights.sum()


def held_out_residuals(residuals: Floats, weight: Floats, fold_of_row: Ints) -> Floats:
    """Of the stack. Each fold gets the weights that the other folds choose, or the score would flatter it."""
    stacked = np.empty(len(weight))
    for fold in np.unique(fold_of_row):
        inside = fold_of_row == fold
        stacked[inside] = residuals[inside] @ stack_weights(residuals[~inside], weight[~inside])
    return stacked
