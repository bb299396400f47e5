"""Some planes' terms of the augmented Lagrangian: the unit of work of one thread or one task."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from dcvx._kernels import hessian
from dcvx._kernels.jit import Flags, Floats
from dcvx._kernels.planes import Scratch, scratch_for
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import fit_planes
from dcvx._problem.working_set import WorkingSet


class Curvature(NamedTuple):
    """A group's share of the Hessian in y."""

    factors: hessian.Hessian
    scratch: Scratch
    is_pinned: bool

    def multiply(self, vector: Floats, out: Floats) -> None:
        with _with_origin(self.is_pinned, out) as product:
            hessian.multiply(self.factors, self.scratch, np.append(vector, 0.0) if self.is_pinned else vector, product)


class PlaneGroup:
    """The kernels see the origin, to which a homogeneous problem pins its planes, as a last point of value zero."""

    def __init__(
        self, problem: Problem, tilt: Floats | None, slopes: Floats, lists: WorkingSet, penalties: Floats
    ) -> None:
        """`slopes` are those of the lists' planes, and are moved in place."""
        self.slopes, self._lam, self._r = slopes, lists.lam, np.empty(len(lists))
        self._is_pinned, x, point = problem.is_homogeneous, problem.x, lists.point
        self._pins = lists.start[:-1] if self._is_pinned else lists.start[:0]
        if self._is_pinned:
            x, point = problem.x_and_origin, point.copy()
            point[self._pins] = problem.size
        ridge = problem.gamma * problem.weight[lists.owner]
        tilt = np.zeros(slopes.shape) if tilt is None else tilt[lists.owner]
        planes = problem.slope_set.planes(x, problem.n, lists.owner, lists.start, point, ridge, tilt, penalties)
        self._planes, self._scratch = planes._replace(pins=int(self._is_pinned)), scratch_for(planes)
        self.mu = planes.mu  # moved in place too

    def evaluate(self, values: Floats, grad_y: Floats) -> float:
        """Choose the best slopes for these values. Return the terms' sum; `grad_y` gets its gradient."""
        values = np.append(values, 0.0) if self._is_pinned else values
        with _with_origin(self._is_pinned, grad_y) as gradient:
            return fit_planes(self._planes, self._scratch, values, self._lam, self.slopes, self._r, gradient)

    def active(self) -> Flags:
        active = self._r > 0
        active[self._pins] = True
        return active

    def curvature(self, counted: Flags, diagonal: Floats) -> Curvature:
        with _with_origin(self._is_pinned, diagonal) as out:
            factors = hessian.assemble(self._planes, self._scratch, self.slopes, counted, out)
        return Curvature(factors, self._scratch, self._is_pinned)

    def multipliers(self) -> Floats:
        """The λ that an update at the last values would give."""
        lam = np.maximum(self._r, 0.0)
        lam[self._pins] = self._r[self._pins]
        lam *= self._planes.sigma
        return lam

    def progress(self) -> float:
        """Σ (Δλ)²/σ for that update."""
        change = self.multipliers()
        change -= self._lam
        change *= change
        change /= self._planes.sigma
        return float(change.sum())


@contextmanager
def _with_origin(is_pinned: bool, out: Floats) -> Iterator[Floats]:
    """A vector for a kernel to fill, whose entries for the points end up in `out`."""
    longer = np.empty(len(out) + 1) if is_pinned else out
    yield longer
    if is_pinned:
        out[:] = longer[:-1]
