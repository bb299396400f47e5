"""What the blocks tell each other: their gradients in y on the way in, and the values y on the way out."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.lanes import FAN
from dcvx._kernels.tree import Tree, build_tree
from dcvx._problem.problem import Problem
from dcvx._problem.variables import ratio

_EVEN_SHARE = 0.35  # of a point's weight, which its blocks share equally whatever their claims


class PointSums(NamedTuple):
    """Sums over some blocks, at the points that those blocks work on."""

    points: Ints
    grad_y: Floats  # a: the gradient in y of their constraints, times the multipliers
    previous_grad_y: Floats
    claim: Floats  # see `Column.claim`
    blocks: Floats  # how many of them work on it

    @classmethod
    def added(cls, parts: Sequence[Self]) -> Self:
        points, *terms = (np.concatenate(column) for column in zip(*parts, strict=True))
        sums = [np.bincount(points, term) for term in terms]
        points = np.flatnonzero(sums[-1] > 0)
        return cls._make([points, *(term[points] for term in sums)])

    def extrapolated(self, momentum: float) -> Floats:
        return self.grad_y + momentum * (self.grad_y - self.previous_grad_y)


@dataclass(frozen=True)
class Consensus:
    """The input that all block solves of an iteration have in common. A worker gets one copy for all of its blocks."""

    values: Floats  # y
    metric_per_claim: Floats
    even_metric: Floats
    leaf_slopes: Floats  # the mean slope in each leaf of the search tree, which only speeds up a search
    _trees: list[Tree] = field(default_factory=list)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @classmethod
    def of(cls, values: Floats, curvature: Floats, sums: PointSums, slopes: Floats) -> Self:
        """The blocks' shares of each point's `curvature` add up to one, which makes their steps safe together."""
        by_claim = np.where(sums.claim > 0, (1 - _EVEN_SHARE) * curvature, 0.0)
        starts = np.arange(0, len(values), FAN)
        leaf_slopes = np.add.reduceat(slopes, starts) / np.diff(starts, append=len(values))[:, None]
        return cls(values, ratio(by_claim, sums.claim, 0.0), (curvature - by_claim) / sums.blocks, leaf_slopes)

    def metric(self, points: Ints, claim: Floats) -> Floats:
        """m: the weights of a block's proximal term, which are the lengths of its steps."""
        return self.metric_per_claim[points] * claim + self.even_metric[points]

    def tree(self, problem: Problem) -> Tree:
        """The search tree over y. Each worker builds it once, since it is many times larger than y.

        Only the latest keeps its tree: a replay after a lost worker holds every consensus since the last commit.
        """
        with self._lock:
            if trees := self._trees[:]:  # another thread may clear the list
                return trees[0]
            if earlier := _with_tree.get(id(problem)):
                earlier._trees.clear()
            tree = build_tree(problem.x, self.values, np.repeat(self.leaf_slopes, FAN, axis=0), problem.n)
            self._trees.append(tree)
            _with_tree[id(problem)] = self
            return tree

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.values, self.metric_per_claim, self.even_metric, self.leaf_slopes)

    def __sizeof__(self) -> int:
        return 3 * self.values.nbytes + self.leaf_slopes.nbytes


_with_tree: WeakValueDictionary[int, Consensus] = WeakValueDictionary()  # by problem, as fits can share a process
