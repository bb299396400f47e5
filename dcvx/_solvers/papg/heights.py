"""The values y at all points, which only a sweep needs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dcvx._kernels.jit import Floats
from dcvx._kernels.lanes import FAN
from dcvx._kernels.tree import Tree, build_tree
from dcvx._problem.problem import Problem
from dcvx._solvers.papg.column import Column


class Heights(NamedTuple):
    values: Floats
    leaf_slopes: NDArray[np.float32]  # the mean slope in each leaf of the search tree, which only speeds up a search


class IndexedHeights(NamedTuple):
    values: Floats
    tree: Tree


def leaf_slopes_of(column: Column) -> NDArray[np.float32]:
    """For the leaves that begin in this block."""
    starts, largest = np.flatnonzero(column.own % FAN == 0), np.finfo(np.float32).max
    means = np.add.reduceat(column.fit.slopes, starts) / np.diff(starts, append=len(column.own))[:, None]
    return np.asarray(np.clip(means, -largest, largest), np.float32)


def indexed(problem: Problem, heights: Heights, *_: object) -> IndexedHeights:
    """Each worker builds its own tree, which is many times larger than y. Further arguments only delay the task."""
    tree = build_tree(problem.x, heights.values, heights.leaf_slopes.astype(float), problem.n)
    return IndexedHeights(heights.values, tree)
