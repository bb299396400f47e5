"""When a falling γ has come close enough to zero: the plain least-squares fit is its limit."""

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem

LAST_GAMMA = 1e-14
ACCURACY = 0.02  # of tol: each fit on the way has to be finer than the movement that it is to detect
_NO_EXTENT = 1e-6  # of a neighbourhood's widest direction: what rounding leaves of collinear columns


def has_settled(problem: Problem, values: Floats, values_before: Floats, tol: float) -> bool:
    """Whether the fit at this γ, and at ten times it, are the same to within `tol`."""
    movement = problem.weight @ (values - values_before) ** 2
    # On noise-free data the sum of squares falls with γ. A median keeps one far target from setting their scale.
    spread = np.median(np.abs(problem.target - np.median(problem.target))) or 1.0
    loss = problem.datafit.value(values)
    at_rest = (
        movement <= 0.2 * tol * loss * problem.datafit.ordinary_share(loss) + (tol * spread) ** 2 * problem.weight.sum()
    )
    # Slopes across a distance d stay near zero until γ falls to d², so a fit can rest and then move again.
    return bool(at_rest and problem.gamma <= 0.1 * _spacing(problem) ** 2)


def _spacing(problem: Problem) -> float:
    """How thin the tighter neighbourhoods are, in their thinnest direction. Points in k-d order are neighbours."""
    size = min(problem.size, max(16, 2 * problem.n + 2))
    runs = problem.x[: problem.size // size * size].reshape(-1, size, problem.x.shape[1])
    extents = np.linalg.svdvals(runs - runs.mean(axis=1, keepdims=True)) / np.sqrt(size)
    thinnest = np.where(extents > _NO_EXTENT * extents[:, :1], extents, 1.0).min(axis=1)
    return float(np.quantile(thinnest, 0.25, method="lower"))
