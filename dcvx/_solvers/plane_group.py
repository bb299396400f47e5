"""Some planes' terms of the augmented Lagrangian: the unit of work of one thread or one task."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels import hessian
from dcvx._kernels.jit import Flags, Floats
from dcvx._kernels.planes import Planes, Scratch, fit_slopes, scratch_for
from dcvx._problem import Problem
from dcvx._working_set import WorkingSet


class Curvature(NamedTuple):
    """A group's share of the Hessian in y."""

    factors: hessian.Hessian
    scratch: Scratch

    def multiply(self, vector: Floats, out: Floats) -> None:
        hessian.multiply(self.factors, self.scratch, vector, out)


class PlaneGroup:
    def __init__(
        self, problem: Problem, tilt: Floats | None, slopes: Floats, lists: WorkingSet, penalties: Floats
    ) -> None:
        """`slopes` are those of the lists' planes, and are moved in place."""
        self.slopes = slopes
        self._lam = lists.lam
        self._r = np.empty(len(lists))
        self._planes = Planes(
            problem.x,
            problem.n,
            problem.low,
            problem.high,
            lists.owner,
            problem.gamma * problem.weight[lists.owner],
            np.zeros(slopes.shape) if tilt is None else tilt[lists.owner],
            lists.start,
            lists.point,
            penalties,
        )
        self._scratch = scratch_for(self._planes)

    def evaluate(self, values: Floats, net: Floats) -> float:
        """Choose the best slopes for these values. Return the terms' sum; `net` gets its gradient."""
        return fit_slopes(self._planes, self._scratch, values, self._lam, self.slopes, self._r, net)

    def active(self) -> Flags:
        return self._r > 0

    def curvature(self, counted: Flags, diagonal: Floats) -> Curvature:
        return Curvature(hessian.assemble(self._planes, self._scratch, self.slopes, counted, diagonal), self._scratch)

    def multipliers(self) -> Floats:
        """The λ that an update at the last values would give."""
        lam = np.maximum(self._r, 0.0)
        lam *= self._planes.sigma
        return lam

    def progress(self) -> float:
        """Σ (Δλ)²/σ for that update."""
        change = self.multipliers()
        change -= self._lam
        change *= change
        change /= self._planes.sigma
        return float(change.sum())
