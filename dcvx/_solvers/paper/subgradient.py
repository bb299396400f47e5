"""The projected subgradient method on the dual of the problem without the penalty on the slopes.

That dual is finite only where each plane's multipliers have no gradient in its slope: Σ_i θ_ij (x_i − x_j) = 0. The
projection on that set is (θ + ξ·(x_i − x_j))₊ for the ξ that makes it shortest, which is the problem that
ALCC-Newton solves for each plane. So the same kernel serves, and its ξ are the iterate's slopes.
"""

import math
from dataclasses import replace

import numpy as np

from dcvx._dataflow.resources import Size
from dcvx._problem.problem import Problem
from dcvx._problem.slopes.plane_group import PlaneGroup
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.newton.descent import State
from dcvx._solvers.paper.whole import WholeSolver
from dcvx._solvers.tuning import Tuning

_VANISHING_GAMMA = 1e-10  # picks the shortest of the slopes that give the projection


class Subgradient(WholeSolver):
    patience = 500
    first_gamma = _VANISHING_GAMMA
    most_iterations = 10_000  # its error falls like 1/√k, so it would neither finish nor stall

    @staticmethod
    def advance(problem: Problem, state: State, iteration: int, tuning: Tuning, deadline: float) -> State:
        values = problem.target - problem.gradient(state.lists).grad_y / problem.weight
        step = tuning.step * problem.weight.min() / problem.size / math.sqrt(iteration)
        pairs = WorkingSet.of_dense(state.lists.dense(), every_pair=True)
        ridge, tilt, sigma = _VANISHING_GAMMA * problem.weight, np.zeros(problem.x.shape), np.full(len(pairs), step)
        seen = problem.kernel_lists(pairs)
        group = PlaneGroup(problem.slope_set, seen, problem.n, ridge, tilt, sigma, state.fit.slopes)
        group.evaluate(values)
        lists = WorkingSet.of_dense(replace(pairs, lam=group.multipliers()).dense())
        return replace(state, fit=Fit(values, group.slopes()), lists=lists)

    @staticmethod
    def task_bytes(size: Size) -> float:
        return 90 * size.points**2
