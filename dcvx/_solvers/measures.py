"""The paper's two measures of an iterate: the duality gap θᵀCη and the infeasibility ‖(A₁y + A₂ξ)₋‖."""

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.search import add_squared_violations
from dcvx._kernels.tree import Tree, build_tree
from dcvx._problem.problem import Problem
from dcvx._problem.tolerances import NEGLIGIBLE_VIOLATION
from dcvx._problem.variables import Fit, Gradient, row_dots

# An estimate of the infeasibility looks at about this many pairs, but at no fewer planes than these.
_PAIRS, _LEAST_PLANES = 4_000_000, 32


def duality_gap(gradient: Gradient, fit: Fit) -> float:
    return -float(gradient.grad_y @ fit.values + np.vdot(gradient.grad_xi, fit.slopes))


def squared_infeasibility(problem: Problem, fit: Fit) -> float:
    tree = build_tree(problem.x, fit.values, fit.slopes, problem.n)
    return float(_by_plane(problem, tree, fit.values, np.arange(problem.size), fit.slopes).sum())


def swept_infeasibility(
    problem: Problem, tree: Tree, values: Floats, owner: Ints, slopes: Floats, worst: Floats, exact: bool
) -> float:
    """Return the squared infeasibility of some planes, given each one's worst violation."""
    planes, chance = drawn_planes(worst, problem.size, exact)
    return float(_by_plane(problem, tree, values, owner[planes], slopes[planes]) @ (1 / chance))


def drawn_planes(worst: Floats, points: int, exact: bool) -> tuple[Ints, Floats]:
    """Return those of some planes from which to estimate their infeasibility, and the chance that each was drawn.

    A pass over all pairs would cost far more than a pruned sweep. So unless the result has to be `exact`, or few
    planes are violated, they are drawn in proportion to their squared `worst` violation.
    """
    planes = np.flatnonzero(worst > NEGLIGIBLE_VIOLATION)
    count = max(_PAIRS / points, _LEAST_PLANES) * len(worst) / points + 1
    if exact or len(planes) <= count:
        return planes, np.ones(len(planes))
    chance = np.minimum(count * worst[planes] ** 2 / (worst[planes] ** 2).sum(), 1.0)
    is_drawn = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
    return planes[is_drawn], chance[is_drawn]


def _by_plane(problem: Problem, tree: Tree, values: Floats, owner: Ints, slopes: Floats) -> Floats:
    squares = np.zeros(len(owner))
    intercepts = values[owner] - row_dots(slopes, problem.x[owner])
    add_squared_violations(tree.leaves, slopes, intercepts, squares)
    return squares
