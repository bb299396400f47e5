"""Ridge penalties that the data choose, one for each group of coefficients (MacKay, Bayesian interpolation, 1992).

A group that the data do not support, such as the curve of a useless feature, gets a penalty that removes it.
"""

import numpy as np
from scipy.linalg import cholesky, lapack

from dcvx._ensemble.least_squares import jittered
from dcvx._kernels.jit import Floats, Ints

_ROUNDS = 12
_FIRST_SHARE = 0.02  # of a group's sums of squares: its first penalty
_MOST_SHARE = 1e4


def ridge_penalties(sums: Floats, groups: Ints) -> Floats:
    """For each regressor of a Gram matrix, given its group. The first is the intercept, and gets none."""
    products, linear, total, count = jittered(sums[:-1, :-1]), sums[:-1, -1], sums[-1, -1], sums[0, 0]
    groups = np.unique(groups, return_inverse=True)[1]
    is_penalised = np.arange(len(groups)) > 0
    size = np.bincount(groups, np.diag(products)) / np.bincount(groups)
    by_group = _FIRST_SHARE * size * min(1.0, len(groups) / count)
    for _ in range(_ROUNDS):
        penalties = by_group[groups] * is_penalised
        inverse = lapack.dtrtri(cholesky(products + np.diag(penalties), lower=True, check_finite=False), lower=1)[0]
        coef = inverse.T @ (inverse @ linear)
        freedom = 1 - penalties * np.sum(inverse**2, axis=0)
        noise = max(total - coef @ linear - penalties @ coef**2, 0.0) / max(count - freedom.sum(), count / 4)
        wanted = noise * np.bincount(groups, freedom.clip(1e-9)) / (np.bincount(groups, coef**2) + 1e-100)
        by_group = np.minimum(wanted, _MOST_SHARE * size)
    return by_group[groups] * is_penalised
