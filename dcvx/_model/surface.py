"""The fitted function: the maximum of the planes, or a soft maximum, plus the linear term.

A bound on the values that the shape can keep everywhere acts as one more plane, which is flat.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy

from dcvx._common.errors import InputError
from dcvx._dataflow.graph import Graph, Runner, split_evenly
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.order import kd_order
from dcvx._kernels.search import highest_planes
from dcvx._kernels.tree import BRANCH, Tree, build_plane_tree
from dcvx._problem.scaling import Scaling
from dcvx._problem.tolerances import AT_LIMIT
from dcvx._problem.variables import Fit, row_dots

ROWS_PER_TASK = 20_000
_COPIES = 6  # With the points, the search tree and the message that brings them, a worker needs this many × the slopes.
_CELLS_IN_CACHE = 1 << 18  # A matrix of rows by planes with this many entries stays in the processor's cache.
_SOFT_CELLS_PER_TASK = 100 * _CELLS_IN_CACHE
_LEAST_EXPONENT = -700.0  # Below this, exp underflows, which is slow.
OVERFLOW = "X has values so far from the training data that the fitted function overflows."


@dataclass(frozen=True)
class Surface:
    """The maximum of planes in the solvers' units. Plane j has the value and slopes `fit[j]` at `anchors[j]`."""

    scaling: Scaling
    anchors: Floats
    fit: Fit
    coef: Floats
    value_range: tuple[float, float]  # The values at the points lie within this, in the user's units.

    @property
    def nbytes(self) -> int:
        return _COPIES * self.fit.slopes.nbytes

    @property
    def kept_bound(self) -> float:
        """The bound that holds everywhere: the low one for a convex function, and the high one for a concave."""
        low, high = self.value_range
        return low if self.scaling.y_scale > 0 else high

    @property
    def floor(self) -> float:
        """The bound that holds everywhere, in the solvers' units, where it is always a low one."""
        return (self.kept_bound - self.scaling.y_centre) / self.scaling.y_scale

    def values(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.values_on(self.highest(self.scaling.points(X), runner), X)

    def gradients(self, X: Floats, runner: Runner | None = None) -> Floats:
        plane = self.highest(x := self.scaling.points(X), runner)
        slopes = self.scaling.user_slopes(self.fit.slopes[plane])
        if self.floor > -np.inf:
            slopes[self.heights(plane, x) < self.floor - AT_LIMIT] = 0.0
        return slopes

    def values_on(self, plane: Ints, X: Floats) -> Floats:
        """Return the values at rows whose highest planes are known."""
        return self._with_term(self.heights(plane, self.scaling.points(X)), X)

    def heights(self, plane: Ints, x: Floats) -> Floats:
        """Evaluate one given plane at each point, in the solvers' units."""
        return self.fit.values[plane] + row_dots(self.fit.slopes[plane], x - self.anchors[plane])

    def highest(self, x: Floats, runner: Runner | None = None) -> Ints:
        """Find the plane that is highest at each point."""
        return in_parallel(partial(self._search, self._tree), x, runner, ROWS_PER_TASK)

    @cached_property
    def intercepts(self) -> Floats:
        return self.fit.values - row_dots(self.fit.slopes, self.anchors)

    @cached_property
    def _tree(self) -> Tree:
        return build_plane_tree(self.anchors, *self.fit, len(self.scaling.varying))

    def _with_term(self, heights: Floats, X: Floats) -> Floats:
        """Convert heights to the user's units, keep them within the bounds, and add the linear term."""
        term = self.scaling.terms(X) @ self.coef if len(self.coef) else 0.0
        if np.isinf(self.value_range).all():
            return self.scaling.user_values(heights + term)
        values = self.scaling.user_values(heights)
        within = np.clip(values, *self.value_range)
        # The shape cannot keep the other bound everywhere, so only rounding is kept from passing it.
        is_held = (heights < self.floor) | (np.abs(within - values) <= AT_LIMIT * abs(self.scaling.y_scale))
        return np.where(is_held, within, values) + self.scaling.y_scale * term

    def _search(self, tree: Tree, x: Floats) -> Ints:
        # Neighbouring rows visit the same planes, and the nearest anchors are the best first guess.
        order = kd_order(x[:, : len(self.scaling.varying)], BRANCH)
        x = x[order]
        plane = np.empty(len(x), np.int64)
        plane[order] = highest_planes(tree, x, np.full(len(x), -np.inf), self._nearby_planes(x))
        if (plane < 0).any():
            raise InputError(OVERFLOW)
        return plane

    def _nearby_planes(self, x: Floats) -> Ints:
        """For each run of points in k-d order, find the run of anchors that starts nearest to its middle."""
        starts = self.anchors[::BRANCH]
        middles = x[BRANCH // 2 :: BRANCH] if len(x) > BRANCH // 2 else x[:1]
        norms = (starts**2).sum(axis=1)
        parts = np.array_split(middles, 1 + len(middles) * len(starts) // _CELLS_IN_CACHE)
        nearest = np.concatenate([np.argmin(norms - 2 * part @ starts.T, axis=1) for part in parts])
        return BRANCH * nearest[np.minimum(np.arange(len(x)) // BRANCH, len(middles) - 1)]


@dataclass(frozen=True)
class SoftSurface(Surface):
    """A soft maximum of the planes, T·log Σ exp(plane/T), which stays within `max_error` of their maximum.

    That formula lies from 0 to T·log(planes) above the maximum, so it is lowered by half of that.
    """

    max_error: float

    def values(self, X: Floats, runner: Runner | None = None) -> Floats:
        heights = self._soft(X, runner)[:, 0]
        if self.floor > -np.inf:
            bulge = np.log1p(np.exp(-np.abs(self._above_floor(heights))))
            heights = np.maximum(heights, self.floor) + self._allowed * bulge
        return self._with_term(heights, X)

    def gradients(self, X: Floats, runner: Runner | None = None) -> Floats:
        soft = self._soft(X, runner)
        return self.scaling.user_slopes(soft[:, 1:]) * scipy.special.expit(self._above_floor(soft[:, :1]))

    @property
    def _allowed(self) -> float:
        """The error that the soft maximum may have, in the solvers' units."""
        maxima = 2 if self.floor > -np.inf else 1  # A floor is joined by a second soft maximum, which gets half.
        return max(self.scaling.allowed(self.max_error) / maxima, np.finfo(float).tiny)

    def _above_floor(self, heights: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return (heights - self.floor) / self._allowed

    def _soft(self, X: Floats, runner: Runner | None) -> Floats:
        rows_per_task = 1 + _SOFT_CELLS_PER_TASK // len(self.anchors)
        return in_parallel(self._soft_part, self.scaling.points(X), runner, rows_per_task)

    def _soft_part(self, x: Floats) -> Floats:
        """Return a row for each point, with the value and then the slopes."""
        span = np.log(len(self.anchors))
        temperature = 2 * self._allowed / max(span, 0.5)
        out, step = np.empty((len(x), 1 + x.shape[1])), 1 + _CELLS_IN_CACHE // len(self.anchors)
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            with np.errstate(over="ignore", invalid="ignore"):
                shares = x[rows] @ self.fit.slopes.T + self.intercepts
                top = shares.max(axis=1)
                if not np.isfinite(top).all():
                    raise InputError(OVERFLOW)
                # Measured from the top, no exponent is positive.
                shares = np.exp(np.maximum((shares - top[:, None]) / temperature, _LEAST_EXPONENT))
            total = shares.sum(axis=1)
            out[rows, 0] = top + temperature * (np.log(total) - span / 2)
            out[rows, 1:] = shares @ self.fit.slopes / total[:, None]
        return out


def in_parallel(work: Callable[[Floats], np.ndarray], x: Floats, runner: Runner | None, least: int) -> np.ndarray:
    """Apply `work` to the rows of x, in tasks of at least `least` rows."""
    runner, graph = runner or Runner(1), Graph()
    runs = split_evenly(len(x), min(runner.slots, len(x) // least))
    return np.concatenate(runner.run(graph, [graph.add("predict", work, x[run.start : run.stop]) for run in runs]))
