"""The second half of a round of ALCC-Newton: check the planes against all points, and renew their lists."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Flags, Floats, Ints
from dcvx._kernels.search import worst_points
from dcvx._kernels.tree import Tree, build_tree
from dcvx._problem.problem import Problem
from dcvx._problem.tolerances import NEGLIGIBLE_VIOLATION
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.newton.descent import State, plane_group

MAX_NEW_POINTS = 20  # A sweep ranks no more for each plane, however many features there are.
_MANY_POINTS = 50_000  # From here on, a sweep adds half as many. That takes a third less memory, and no more time.
# A pair is dropped once it has been idle for so many rounds, and its slack is so many times the mean worst violation.
_IDLE_ROUNDS, _SLACK_TO_DROP = 2, 3.0
# A plane whose worst violation is so many times the mean is refitted, up to so many times.
_OUTLIER, _REFIT_PASSES = 10.0, 3


class Swept(NamedTuple):
    lists: WorkingSet
    slopes: Floats
    worst: Floats  # This is each plane's largest violation, and at least NEGLIGIBLE_VIOLATION.


def index_fit(problem: Problem, fit: Fit) -> Tree:
    return build_tree(problem.x, fit.values, fit.slopes, problem.n)


def sweep(problem: Problem, state: State, tree: Tree, slope_cost: Floats | None = None) -> Swept:
    """List the worst violators of the planes in the state's lists, and drop the pairs that have long been slack."""
    lists, slopes = state.lists, state.fit.slopes[state.lists.owner]
    count = problem.n // 2 + 1 if problem.size >= _MANY_POINTS else None
    offered, worst = violators(problem, tree, slopes, state.fit.values[lists.owner], lists.owner, count)
    keep = kept_entries(lists, lists.measure(problem.x, state.fit.values, slopes)[0], worst.mean())
    lists, slopes, worst = _with_outliers_refitted(
        problem, state, tree, slope_cost, Swept(lists.renewed(keep, offered), slopes, worst)
    )
    for constraint in problem.constraints:
        planes = Fit(state.fit.values[lists.owner], slopes)
        worst = np.maximum(worst, constraint.violation(problem.x[lists.owner], planes))
    return Swept(lists, slopes, worst)


def _with_outliers_refitted(
    problem: Problem, state: State, tree: Tree, slope_cost: Floats | None, swept: Swept
) -> Swept:
    """Refit and recheck the few planes that are far worse than the rest: one of them can spoil a whole round."""
    lists, slopes, worst = swept
    limit = _OUTLIER * worst.mean()
    outliers = np.flatnonzero(worst > limit)
    few = lists.take(outliers)
    additions: list[Ints] = []
    while len(outliers) and len(additions) < _REFIT_PASSES:
        group = plane_group(problem, slope_cost, state.fit.slopes[few.owner], few, state.sigma)
        group.evaluate(state.fit.values)
        slopes[outliers] = group.slopes()
        offered, worst[outliers] = violators(problem, tree, slopes[outliers], state.fit.values[few.owner], few.owner)
        additions.append(np.full((len(worst), offered.shape[1]), -1, np.int32))
        additions[-1][outliers] = offered
        grown = few.extended(offered)
        still = np.flatnonzero((worst[outliers] > limit) & (grown.lengths > few.lengths))
        few, outliers = grown.take(still), outliers[still]
    return Swept(lists.extended(np.hstack(additions)) if additions else lists, slopes, worst)


def violators(
    problem: Problem, tree: Tree, slopes: Floats, values: Floats, owner: Ints, count: int | None = None
) -> tuple[Ints, Floats]:
    """Return the points to offer to each of these planes, and its worst violation. By default n + 1 are ranked."""
    count = min(count or problem.n + 1, MAX_NEW_POINTS)
    found = worst_points(tree, slopes, values, problem.x[owner], owner, count, NEGLIGIBLE_VIOLATION)
    return found.offered(), found.depth


def kept_entries(lists: WorkingSet, violation: Floats, usual_worst: float) -> Flags:
    """Flag all entries but those that have long been idle and are well slack. Age alone cycles on flat faces."""
    return (lists.lam > 0) | (lists.idle < _IDLE_ROUNDS) | (violation > -_SLACK_TO_DROP * usual_worst)
