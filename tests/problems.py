"""Solver-level inputs for the tests of the inner parts."""

import numpy as np

from dcvx._kernels.linalg import pad_columns
from dcvx._model.identity import Identity
from dcvx._problem.datafits import PointSquares
from dcvx._problem.options import Columns
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import slope_set_of
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet

ANY_FIT = Identity("plane", Columns(1, None), n_rows=12, digests=(0, 0, 0), settings={})


def random_problem(rng, size, n, monotone=False, block_size=None):
    signs = rng.integers(-1, 2, n) * monotone
    limits = slope_set_of(np.where(signs > 0, 0.0, -np.inf), np.where(signs < 0, 0.0, np.inf))
    x, target, weight = rng.normal(size=(size, n)), rng.normal(size=size), rng.uniform(0.5, 2, size)
    return Problem(pad_columns(x), n, weight, PointSquares(target, weight), limits, 0.05, block_size or size)


def random_fit(rng, problem):
    slopes = pad_columns(rng.normal(size=(problem.size, problem.n)))
    return Fit(rng.normal(size=problem.size), problem.slope_set.admitted(slopes))


def random_lists(rng, size):
    """Lists of every length from none to all other points, and their multipliers as a matrix."""
    listed = (rng.random((size, size)) < np.linspace(0, 1, size)[:, None]) & ~np.eye(size, dtype=bool)
    plane, point = np.nonzero(listed)
    lam = rng.random(len(point)) * (rng.random(len(point)) < 0.6)
    start = np.r_[0, np.cumsum(listed.sum(1))]
    lists = WorkingSet(np.arange(size, dtype=np.int32), start, point.astype(np.int32), lam, np.zeros(len(lam), np.int8))
    theta = np.zeros((size, size))
    theta[point, plane] = lam
    return lists, theta
