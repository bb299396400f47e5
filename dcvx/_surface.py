"""The fitted function: the maximum of the planes, evaluated exactly at any points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcvx._dataflow.graph import Graph, Runner, split_evenly
from dcvx._frame import Frame
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.order import kd_order
from dcvx._kernels.search import highest_planes
from dcvx._kernels.tree import BRANCH, Tree, build_plane_tree
from dcvx._problem import Fit

_ROWS_PER_TASK = 20_000


@dataclass(frozen=True)
class Surface:
    frame: Frame
    anchors: Floats
    fit: Fit

    def values(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.values_on(self.highest(X, runner), X)

    def gradients(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.slopes_of(self.highest(X, runner))

    def values_on(self, plane: Ints, X: Floats) -> Floats:
        rise = np.einsum("ij,ij->i", self.fit.slopes[plane], self.frame.points(X) - self.anchors[plane])
        return self.frame.user_values(self.fit.values[plane] + rise)

    def slopes_of(self, plane: Ints) -> Floats:
        return self.frame.user_slopes(self.fit.slopes[plane])

    @cached_property
    def _tree(self) -> Tree:
        return build_plane_tree(self.anchors, *self.fit, len(self.frame.varying))

    def highest(self, X: Floats, runner: Runner | None = None) -> Ints:
        x, runner, graph = self.frame.points(X), runner or Runner(1), Graph()
        runs = split_evenly(len(x), min(runner.slots, len(x) // _ROWS_PER_TASK))
        tasks = [graph.add("predict", self._search, self._tree, x[run.start : run.stop]) for run in runs]
        return np.concatenate(runner.run(graph, tasks))

    def _search(self, tree: Tree, x: Floats) -> Ints:
        # Neighbouring rows visit the same planes, and the nearest anchors are the best first guess.
        order = kd_order(x[:, : len(self.frame.varying)], BRANCH)
        x, spots = x[order], self.anchors[::BRANCH]
        leaders = x[BRANCH // 2 :: BRANCH] if len(x) > BRANCH // 2 else x[:1]
        nearest = np.argmin((spots**2).sum(axis=1) - 2 * leaders @ spots.T, axis=1)
        homes = BRANCH * nearest[np.minimum(np.arange(len(x)) // BRANCH, len(leaders) - 1)]
        plane = np.empty(len(x), np.int64)
        plane[order] = highest_planes(tree, x, np.full(len(x), -np.inf), homes)
        if (plane < 0).any():
            raise ValueError("X has values so far from the training data that the fitted function overflows.")
        return plane
