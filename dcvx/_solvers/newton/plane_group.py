"""Some planes' terms of the augmented Lagrangian: the unit of work of one thread or one task."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels import hessian
from dcvx._kernels.jit import Flags, Floats
from dcvx._kernels.planes import Scratch, scratch_for
from dcvx._problem.problem import Problem
from dcvx._problem.working_set import WorkingSet


class Curvature(NamedTuple):
    """A group's share of the Hessian in y."""

    factors: hessian.Hessian
    scratch: Scratch
    length: int  # of the kernels' vectors

    def multiply(self, vector: Floats, out: Floats) -> None:
        whole = _padded(out, self.length)
        hessian.multiply(self.factors, self.scratch, _padded(vector, self.length), whole)
        _copy_back(whole, out)


class PlaneGroup:
    def __init__(
        self, problem: Problem, tilt: Floats | None, slopes: Floats, lists: WorkingSet, penalties: Floats
    ) -> None:
        """`slopes` are those of the lists' planes, and are moved in place."""
        self.slopes, self._lam, self._r = slopes, lists.lam, np.empty(len(lists))
        seen = problem.kernel_lists(lists)
        self._equations = (lists.start[:-1, None] + np.arange(seen.equations)).ravel()
        self._slope_set, self._length = problem.slope_set, len(seen.x)
        ridge = problem.gamma * problem.weight[lists.owner]
        tilt = np.zeros(slopes.shape) if tilt is None else tilt[lists.owner]
        planes = problem.slope_set.planes(seen.x, problem.n, seen.lists, ridge, tilt, penalties)
        self._planes, self._scratch = planes._replace(pins=seen.equations), scratch_for(planes)
        self.mu = planes.mu  # moved in place too

    def evaluate(self, values: Floats, grad_y: Floats) -> float:
        """Choose the best slopes for these values. Return the terms' sum; `grad_y` gets its gradient."""
        values, whole = _padded(values, self._length), _padded(grad_y, self._length)
        value = self._slope_set.minimise(self._planes, self._scratch, values, self._lam, self.slopes, self._r, whole)
        _copy_back(whole, grad_y)
        return value

    def active(self) -> Flags:
        active = self._r > 0
        active[self._equations] = True
        return active

    def curvature(self, counted: Flags, diagonal: Floats) -> Curvature:
        whole = _padded(diagonal, self._length)
        factors = hessian.assemble(self._planes, self._scratch, self.slopes, counted, whole)
        _copy_back(whole, diagonal)
        return Curvature(factors, self._scratch, self._length)

    def multipliers(self) -> Floats:
        """The λ that an update at the last values would give."""
        lam = np.maximum(self._r, 0.0)
        lam[self._equations] = self._r[self._equations]
        lam *= self._planes.sigma
        return lam

    def progress(self) -> float:
        """Σ (Δλ)²/σ for that update."""
        change = self.multipliers()
        change -= self._lam
        change *= change
        change /= self._planes.sigma
        return float(change.sum())


def penalties(problem: Problem, lists: WorkingSet, sigma: float) -> Floats:
    return lists.penalties(problem.x, problem.n, problem.weight, sigma / problem.datafit.spread)


def _padded(vector: Floats, length: int) -> Floats:
    """With zeros for the points that the constraints have added."""
    return vector if len(vector) == length else np.append(vector, np.zeros(length - len(vector)))


def _copy_back(padded: Floats, out: Floats) -> None:
    if padded is not out:
        out[:] = padded[: len(out)]
