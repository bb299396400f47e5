"""Algorithms APG and MAPG of the paper, which minimise a smooth function of (y, ξ) over Q_y × Q_ξ."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcvx._problem.variables import Fit


class ByBlock(NamedTuple):
    """A constant for y, and one for ξ."""

    y: float
    xi: float


def next_t(t: float) -> float:
    return (1 + math.sqrt(1 + 4 * t * t)) / 2


def mapg(
    gradient: Callable[[Fit], Fit],
    project: Callable[[Fit], Fit],
    lipschitz: ByBlock,
    start: Fit,
    alpha: ByBlock,
    is_last: Callable[[int], bool],
) -> Fit:
    """Step by 1/L in each block, until both steps are within α or `is_last` accepts the iteration's number."""
    previous, ahead, t, iteration = start, start, 1.0, 0
    while True:
        iteration += 1
        in_y, in_xi = gradient(ahead)
        current = project(Fit(ahead.values - in_y / lipschitz.y, ahead.slopes - in_xi / lipschitz.xi))
        settled = np.linalg.norm(current.values - ahead.values) <= alpha.y
        if (settled and np.linalg.norm(current.slopes - ahead.slopes) <= alpha.xi) or is_last(iteration):
            return current
        momentum, t = (t - 1) / next_t(t), next_t(t)
        ahead = Fit._make(now + momentum * (now - before) for now, before in zip(current, previous, strict=True))
        previous = current


def apg(
    gradient: Callable[[Fit], Fit],
    project: Callable[[Fit], Fit],
    lipschitz: float,
    start: Fit,
    alpha: ByBlock,
    is_last: Callable[[int], bool],
) -> Fit:
    """The same with one step for both blocks."""
    return mapg(gradient, project, ByBlock(lipschitz, lipschitz), start, alpha, is_last)
