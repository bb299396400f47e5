"""The small problems that choose some planes' slopes, laid out for the kernels: one thread's or one task's work."""

from typing import NamedTuple

import numpy as np

from dcvx._kernels.batch import Planes, Scratch
from dcvx._kernels.hessian import Hessian, assemble
from dcvx._kernels.jit import Flags, Floats
from dcvx._kernels.lanes import aligned_empty
from dcvx._kernels.layout import Layout
from dcvx._kernels.linalg import pad_columns
from dcvx._problem.constraints import KernelLists
from dcvx._problem.slopes.slope_set import SlopeSet


class Curvature(NamedTuple):
    """A group's share of the Hessian in y."""

    hessian: Hessian
    length: int  # of the kernels' vectors

    def multiply(self, vector: Floats, out: Floats) -> None:
        whole = _cleared(out, self.length)
        self.hessian.multiply(_padded(vector, self.length), whole)
        _copy_back(whole, out)


class PlaneGroup:
    """Plane j minimises ridge_j/2·‖ξ‖² + tilt_j·ξ + Σ σ_ij/2 (λ_ij/σ_ij + v_ij)₊² over the slope set.

    Flags for the entries are in the kernels' layout, and are good only for this group or one with the same lists.
    """

    def __init__(
        self, slope_set: SlopeSet, seen: KernelLists, n: int, ridge: Floats, tilt: Floats, sigma: Floats, slopes: Floats
    ) -> None:
        """It starts from the `slopes`. These, `ridge` and `tilt` have a row for each of the lists."""
        (x, lists, equations), self._minimise = seen, slope_set.kernel
        self._layout = layout = Layout(lists.start)
        owner = layout.by_lane(lists.owner.astype(np.uint32))
        self._planes = Planes(
            x,
            n,
            slope_set.low,
            slope_set.high,
            slope_set.shape,
            layout.planes,
            equations,
            layout.start,
            owner,
            layout.by_lane(ridge),
            layout.by_lane(tilt[:, :n]),
            layout.in_rows(lists.point.astype(np.uint32), owner),
            layout.in_rows(sigma),
            shift := layout.in_rows(lists.lam / sigma),
            layout.by_lane(slopes[:, :n]),
            np.zeros(owner.shape),
            aligned_empty(shift.shape),
        )
        self._scratch = Scratch.of(self._planes)
        self._hessian: Hessian | None = None
        self._equations = np.flatnonzero(_places(layout.start) < equations) if equations else np.zeros(0, int)
        self.mu = self._planes.mu  # moved in place
        self.progress = 0.0  # Σ (Δλ)²/σ for an update of λ at the last values

    def evaluate(self, values: Floats, grad_y: Floats | None = None) -> float:
        """Choose the best slopes for these values. Return the terms' sum; `grad_y` gets its gradient."""
        grad_y, length = np.empty(0) if grad_y is None else grad_y, len(self._planes.x)
        whole = _cleared(grad_y, length)
        value, self.progress = self._minimise(self._planes, self._scratch, _padded(values, length), whole)
        _copy_back(whole, grad_y)
        return value

    def slopes(self) -> Floats:
        return pad_columns(self._layout.by_plane(self._planes.slopes))

    def shifted_violations(self) -> Floats:
        """λ_ij/σ_ij + v_ij"""
        return self._layout.by_entry(self._planes.r)

    def multipliers(self) -> Floats:
        """The λ that an update at the last values would give."""
        self._hessian = None  # to lower the peak
        lam = self._clipped()
        lam *= self._planes.sigma
        return self._layout.by_entry(lam)

    def update_multipliers(self) -> None:
        self._planes.shift[:] = self._clipped()

    def has_multiplier(self) -> Flags:
        return self._planes.shift > 0

    def active(self) -> Flags:
        active = self._planes.r > 0
        active[self._equations] = True
        return active

    def curvature(self, counted: Flags, diagonal: Floats) -> Curvature:
        """It overwrites the one before, since fresh memory is slow to touch."""
        self._hessian = self._hessian or Hessian.empty(self._planes)
        whole = _cleared(diagonal, len(self._planes.x))
        assemble(self._planes, self._scratch, counted, self._hessian, whole)
        _copy_back(whole, diagonal)
        return Curvature(self._hessian, len(whole))

    def _clipped(self) -> Floats:
        clipped = np.maximum(self._planes.r, 0.0)
        clipped[self._equations] = self._planes.r[self._equations]
        return clipped


def _places(start: np.ndarray) -> np.ndarray:
    """Each row's place in its batch."""
    return np.arange(start[-1]) - np.repeat(start[:-1], np.diff(start))


def _padded(vector: Floats, length: int) -> Floats:
    """With zeros for the points that the constraints have added."""
    return vector if len(vector) == length else np.append(vector, np.zeros(length - len(vector)))


def _cleared(out: Floats, length: int) -> Floats:
    out.fill(0.0)
    return _padded(out, length)


def _copy_back(padded: Floats, out: Floats) -> None:
    if padded is not out:
        out[:] = padded[: len(out)]
