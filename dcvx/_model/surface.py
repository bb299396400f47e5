"""The fitted function: the maximum of the planes, or a soft maximum, plus the linear term."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcvx._dataflow.graph import Graph, Runner, split_evenly
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.order import kd_order
from dcvx._kernels.search import highest_planes
from dcvx._kernels.tree import BRANCH, Tree, build_plane_tree
from dcvx._problem.problem import Fit
from dcvx._problem.scaling import Scaling

_ROWS_PER_TASK = 20_000
_COPIES = 6  # of the slopes: with the points, the search tree, and the message that brings them
_CELLS_IN_CACHE = 1 << 18
OVERFLOW = "X has values so far from the training data that the fitted function overflows."


@dataclass(frozen=True)
class Surface:
    scaling: Scaling
    anchors: Floats
    fit: Fit
    coef: Floats

    @property
    def level(self) -> float:
        return self.scaling.y_centre

    @property
    def nbytes(self) -> int:
        return _COPIES * self.fit.slopes.nbytes

    def values(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.values_on(self.highest(self.scaling.points(X), runner), X)

    def gradients(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.scaling.user_slopes(self.fit.slopes[self.highest(self.scaling.points(X), runner)])

    def values_on(self, plane: Ints, X: Floats) -> Floats:
        return self._with_term(self.heights(plane, self.scaling.points(X)), X)

    def heights(self, plane: Ints, x: Floats) -> Floats:
        return self.fit.values[plane] + np.einsum("ij,ij->i", self.fit.slopes[plane], x - self.anchors[plane])

    def highest(self, x: Floats, runner: Runner | None = None) -> Ints:
        tree = self._tree
        return in_parallel(lambda part: self._search(tree, part), x, runner, _ROWS_PER_TASK)

    @cached_property
    def intercepts(self) -> Floats:
        return self.fit.values - np.einsum("ij,ij->i", self.fit.slopes, self.anchors)

    @cached_property
    def _tree(self) -> Tree:
        return build_plane_tree(self.anchors, *self.fit, len(self.scaling.varying))

    def _with_term(self, heights: Floats, X: Floats) -> Floats:
        return self.scaling.user_values(heights + self.scaling.terms(X) @ self.coef if len(self.coef) else heights)

    def _search(self, tree: Tree, x: Floats) -> Ints:
        # Neighbouring rows visit the same planes, and the nearest anchors are the best first guess.
        order = kd_order(x[:, : len(self.scaling.varying)], BRANCH)
        x, spots = x[order], self.anchors[::BRANCH]
        leaders = x[BRANCH // 2 :: BRANCH] if len(x) > BRANCH // 2 else x[:1]
        norms, runs = (spots**2).sum(axis=1), 1 + len(leaders) * len(spots) // _CELLS_IN_CACHE
        nearest = np.concatenate([np.argmin(norms - 2 * run @ spots.T, 1) for run in np.array_split(leaders, runs)])
        homes = BRANCH * nearest[np.minimum(np.arange(len(x)) // BRANCH, len(leaders) - 1)]
        plane = np.empty(len(x), np.int64)
        plane[order] = highest_planes(tree, x, np.full(len(x), -np.inf), homes)
        if (plane < 0).any():
            raise ValueError(OVERFLOW)
        return plane


@dataclass(frozen=True)
class SoftSurface(Surface):
    """T·log Σ exp(plane/T) lies from 0 to T·log(planes) above the maximum, so it is lowered by half of that."""

    max_error: float

    def values(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self._with_term(self._soft(X, runner)[:, 0], X)

    def gradients(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.scaling.user_slopes(self._soft(X, runner)[:, 1:])

    def _soft(self, X: Floats, runner: Runner | None) -> Floats:
        return in_parallel(
            self._soft_part, self.scaling.points(X), runner, 1 + 100 * _CELLS_IN_CACHE // len(self.anchors)
        )

    def _soft_part(self, x: Floats) -> Floats:
        """The value and then the slopes."""
        span = np.log(len(self.anchors))
        allowed = 0.99 * self.max_error / abs(self.scaling.y_scale)  # the rest is for rounding
        temperature = max(2 * allowed / max(span, 0.5), np.finfo(float).tiny)
        out, step = np.empty((len(x), 1 + x.shape[1])), 1 + _CELLS_IN_CACHE // len(self.anchors)
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            with np.errstate(over="ignore", invalid="ignore"):
                shares = x[rows] @ self.fit.slopes.T + self.intercepts
                top = shares.max(axis=1)
                if not np.isfinite(top).all():
                    raise ValueError(OVERFLOW)
                # Measured from the top, no exponent is positive. The floor keeps exp from its slow underflows.
                shares = np.exp(np.maximum((shares - top[:, None]) / temperature, -700.0))
            total = shares.sum(axis=1)
            out[rows, 0] = top + temperature * (np.log(total) - span / 2)
            out[rows, 1:] = shares @ self.fit.slopes / total[:, None]
        return out


def in_parallel(work: Callable[[Floats], np.ndarray], x: Floats, runner: Runner | None, least: int) -> np.ndarray:
    runner, graph = runner or Runner(1), Graph()
    runs = split_evenly(len(x), min(runner.slots, len(x) // least))
    return np.concatenate(runner.run(graph, [graph.add("predict", work, x[run.start : run.stop]) for run in runs]))
