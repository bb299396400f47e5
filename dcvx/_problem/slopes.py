"""The sets that slopes can be confined to, and the small problems that choose each plane's slopes within one.

A set is a box low ≤ ξ ≤ high, which may be cut by an ellipsoid Σ shape·ξ² ≤ 1. Each of the three classes here extends
the one before. A `PlaneGroup` lays out some planes' lists for the kernels, which minimise over the set.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcvx._kernels.batch import Layout, PlaneBatches, Scratch
from dcvx._kernels.hessian import Hessian, assemble
from dcvx._kernels.jit import Flags, Floats
from dcvx._kernels.lanes import aligned_empty
from dcvx._kernels.linalg import pad_columns
from dcvx._kernels.planes import fit_slopes, fit_slopes_in_ball
from dcvx._problem.constraints import KernelLists
from dcvx._problem.variables import Fit, ratio, row_dots, squared_norms
from dcvx._problem.working_set import WorkingSet

_SAME_SLOPE = 1e-9  # Slopes that differ by a smaller share are equal but for rounding.
_BISECTIONS, _LEAST_MU = 40, 1e-16  # The ellipsoid's multiplier is sought down to this share of its greatest value.
_TINY = 1e-250  # It keeps that greatest value positive.
# A projection is an augmented Lagrangian whose penalty is so high that a few updates reach rounding.
_PROJECTION_PENALTY, _PROJECTION_UPDATES = 1e8, 3
_LEAST_SQUARE = 1e-22  # It is added to a squared distance, to keep the penalty finite for points that coincide.


class Direction(NamedTuple):
    """This change makes a fit strictly convex: `factor` times a bowl of this `curvature`, plus a linear function."""

    curvature: Floats
    factor: float
    slope: Floats
    replaces_fit: bool = False  # Then the fit is also taken away, so a step of one leaves only the bowl.


@dataclass(frozen=True)
class SlopeSet:
    """In the simplest set each slope is free, or is bounded on one side. The arrays are as wide as a padded row."""

    low: Floats
    high: Floats
    shape: Floats  # The ellipsoid does not bound a slope whose entry is zero.

    kernel = staticmethod(fit_slopes)  # It solves the planes' small problems over the set.

    @property
    def is_cone(self) -> bool:
        """Whether the set only fixes the signs of slopes."""
        limits = np.r_[self.low, self.high]
        return not (self.shape.any() or limits[np.isfinite(limits)].any() or (self.low == self.high).any())

    def stored(self, n: int) -> list[Floats]:
        """Return the arguments with which `slope_set_of` makes this set again."""
        return [self.low[:n], self.high[:n], self.shape[:n]]

    def least(self) -> Floats:
        """Return the slope of least norm in the set."""
        return np.clip(0.0, self.low, self.high)

    def interval(self) -> tuple[float, float]:
        """Return the least and the greatest slope that the set allows in a problem with one feature."""
        radius = self.shape[0] ** -0.5 if self.shape[0] else np.inf
        return max(self.low[0], -radius), min(self.high[0], radius)

    def admitted(self, slopes: Floats) -> Floats:
        """Return slopes in the set, which are near to these if they miss it only by rounding."""
        return np.clip(slopes, self.low, self.high)

    def dual_value(self, ridge: Floats, grad_xi: Floats) -> float:
        """Return the set's share of the dual bound: Σ_j of the minimum of ridge_j/2·‖ξ‖² + grad_xi_j·ξ over it."""
        slopes = np.clip(grad_xi / -ridge[:, None], self.low, self.high)
        return float(0.5 * ridge @ squared_norms(slopes) + np.vdot(grad_xi, slopes))

    def least_products(self, grad_xi: Floats) -> Floats:
        """Return for each plane j the minimum of grad_xi_j·ξ over the set, which can be −∞."""
        return row_dots(grad_xi, np.where(grad_xi > 0, self.low, np.where(grad_xi < 0, self.high, 0.0)))

    def recession_cone(self) -> "SlopeSet":
        """Return the directions in which a slope can go without end."""
        low, high = (np.where(np.isfinite(limit) | (self.shape > 0), 0.0, limit) for limit in (self.low, self.high))
        return SlopeSet(low, high, np.zeros(len(low)))

    def lift_direction(self, x: Floats, weight: Floats, bowl_of: Callable[[Floats], Fit]) -> Direction:
        """Return a bowl whose slopes have the right signs. `bowl_of` makes one from a curvature for each feature."""
        bowl = bowl_of(curvature := np.ones(len(self.low)))
        # The bowl is made flat at the edge of the data in a monotone feature, and at their centre in the others.
        flat_at = np.where(self.low > -np.inf, bowl.slopes.min(axis=0), np.average(bowl.slopes, 0, weight))
        flat_at = np.where(self.high < np.inf, bowl.slopes.max(axis=0), flat_at)
        return Direction(curvature, 1.0, -flat_at)


class Box(SlopeSet):
    """In this set some slopes are bounded on both sides."""

    def lift_direction(self, x: Floats, weight: Floats, bowl_of: Callable[[Floats], Fit]) -> Direction:
        """Nothing can be added to a slope at either bound, so mix the fit with a bowl whose slopes fill a box."""
        least, extent = self.least(), np.ptp(x, axis=0)
        reach = np.minimum(extent, self._reach())
        low, high = np.maximum(self.low, least - reach), np.minimum(self.high, least + reach)
        bowl = bowl_of(curvature := ratio(high - low, extent, 0.0))
        width = np.ptp(bowl.slopes, axis=0)
        width[width <= _SAME_SLOPE * np.abs(bowl.slopes).max(axis=0)] = 0.0  # Along one ray, a cone has one slope.
        factor = float(np.nan_to_num(ratio(high - low, width, np.inf).min(), posinf=0.0))
        slope = (low + high - factor * (bowl.slopes.min(axis=0) + bowl.slopes.max(axis=0))) / 2
        return Direction(curvature, factor, slope, replaces_fit=True)

    def _reach(self) -> Floats | float:
        """Return how far all slopes can move from the least at once, apart from `low` and `high`."""
        return np.inf


class Ellipsoid(Box):
    """This is a box cut by an ellipsoid, which is a bound on the slopes' norm in the user's units."""

    kernel = staticmethod(fit_slopes_in_ball)

    def admitted(self, slopes: Floats) -> Floats:
        slopes, least = super().admitted(slopes), self.least()
        over = np.maximum(self._norm(slopes) - 1.0, 0.0)
        share = over / (over + 1.0 - self._norm(least))
        return super().admitted(slopes + share[:, None] * (least - slopes))

    def dual_value(self, ridge: Floats, grad_xi: Floats) -> float:
        """Add up the minima by the kernel, since they are those of the planes' small problems with empty lists."""
        slopes = np.clip(grad_xi / -ridge[:, None], self.low, self.high)
        nothing = KernelLists(slopes[:1], WorkingSet.empty(np.zeros(len(ridge), int)))
        return PlaneGroup(self, nothing, slopes.shape[1], ridge, grad_xi, np.zeros(0), slopes).evaluate(np.zeros(1))

    def least_products(self, grad_xi: Floats) -> Floats:
        """Bound the minima from below. Any multiplier μ of the ellipsoid does that, and bisection finds the best."""
        scaled = ratio(-grad_xi, self.shape, 0.0)
        most = np.sqrt(scaled**2 @ self.shape / (1 - self._norm(self.least()) ** 2)) + _TINY
        below, above = _LEAST_MU * most, most
        for _ in range(_BISECTIONS):
            mu = np.sqrt(below) * np.sqrt(above)
            slopes = np.clip(scaled / mu[:, None], self.low, self.high)
            excess = slopes**2 @ self.shape - 1
            below, above = np.where(excess > 0, mu, below), np.where(excess > 0, above, mu)
        least: Floats = row_dots(grad_xi * (self.shape > 0), slopes) + 0.5 * mu * excess
        # A bound too wide to be represented leaves its feature to the box.
        return np.where(grad_xi.any(axis=1), least, 0.0) + super().least_products(grad_xi * (self.shape == 0))

    def _norm(self, slopes: Floats) -> Floats:
        return np.sqrt(slopes**2 @ self.shape)

    def _reach(self) -> Floats:
        spare = np.full(len(self.shape), 1 - self._norm(self.least()))
        return ratio(spare, np.sqrt(np.count_nonzero(self.shape) * self.shape), np.inf)


def slope_set_of(low: Floats, high: Floats, shape: Floats | float = 0.0) -> SlopeSet:
    """Return the set of slopes with low ≤ ξ ≤ high and Σ shape·ξ² ≤ 1."""
    is_feature = pad_columns(np.ones(len(low))) > 0
    shape = pad_columns(np.broadcast_to(shape, len(low)))
    low, high = np.where(is_feature, pad_columns(low), -np.inf), np.where(is_feature, pad_columns(high), np.inf)
    if shape.any():
        return Ellipsoid(low, high, shape)
    return Box(low, high, shape) if np.isfinite(high - low).any() else SlopeSet(low, high, shape)


class Curvature(NamedTuple):
    """This is one group's share of the Hessian in y."""

    hessian: Hessian
    length: int  # The kernels' vectors are this long, with any points that the constraints have added.

    def multiply(self, vector: Floats, out: Floats) -> None:
        whole = _cleared(out, self.length)
        self.hessian.multiply(_padded(vector, self.length), whole)
        _copy_back(whole, out)


class PlaneGroup:
    """Plane j minimises ridge_j/2·‖ξ‖² + slope_cost_j·ξ + Σ σ_ij/2 (λ_ij/σ_ij + v_ij)₊² over the slope set.

    A group is the work of one thread or task. Its flags for the entries are in the kernels' layout, and are good only
    for a group with the same lists.
    """

    def __init__(
        self,
        slope_set: SlopeSet,
        seen: KernelLists,
        n: int,
        ridge: Floats,
        slope_cost: Floats,
        sigma: Floats,
        slopes: Floats,
    ) -> None:
        """Lay out the planes, to start from `slopes`. These, `ridge` and `slope_cost` have a row for each list."""
        x, lists, equations = seen
        self._minimise = slope_set.kernel
        self._layout = layout = Layout(lists.start)
        owner = layout.by_lane(lists.owner.astype(np.uint32))
        shift = layout.in_rows(lists.lam / sigma)
        self._planes = PlaneBatches(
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
            layout.by_lane(slope_cost[:, :n]),
            layout.in_rows(lists.point.astype(np.uint32), owner),
            layout.in_rows(sigma),
            shift,
            layout.by_lane(slopes[:, :n]),
            np.zeros(owner.shape),
            aligned_empty(shift.shape),
        )
        self._scratch = Scratch.of(self._planes)
        self._hessian: Hessian | None = None
        self._equations = np.flatnonzero(_places(layout.start) < equations) if equations else np.zeros(0, int)
        self.mu = self._planes.mu  # The kernels change these multipliers of the ellipsoid in place.
        self.progress = 0.0  # This is Σ (Δλ)²/σ for an update of λ at the last values.

    def evaluate(self, values: Floats, grad_y: Floats | None = None) -> float:
        """Choose the best slopes for these values. Return the sum of the minima, and put its gradient in `grad_y`."""
        grad_y, length = np.empty(0) if grad_y is None else grad_y, len(self._planes.x)
        whole = _cleared(grad_y, length)
        value, self.progress = self._minimise(self._planes, self._scratch, _padded(values, length), whole)
        _copy_back(whole, grad_y)
        return value

    def slopes(self) -> Floats:
        return pad_columns(self._layout.by_plane(self._planes.slopes))

    def shifted_violations(self) -> Floats:
        """Return each entry's λ_ij/σ_ij + v_ij at the last values."""
        return self._layout.by_entry(self._planes.r)

    def multipliers(self) -> Floats:
        """Return the λ that an update at the last values would give."""
        self._hessian = None  # Freeing it first lowers the peak of memory.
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
        """Make the Hessian of the `counted` entries. It overwrites the last one, as fresh memory is slow to touch."""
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
    """Return each row's place in its batch."""
    return np.arange(start[-1]) - np.repeat(start[:-1], np.diff(start))


def _padded(vector: Floats, length: int) -> Floats:
    """Append zeros for the points that the constraints have added."""
    return vector if len(vector) == length else np.append(vector, np.zeros(length - len(vector)))


def _cleared(out: Floats, length: int) -> Floats:
    out.fill(0.0)
    return _padded(out, length)


def _copy_back(padded: Floats, out: Floats) -> None:
    if padded is not out:
        out[:] = padded[: len(out)]


def project(slope_set: SlopeSet, seen: KernelLists, n: int, values: Floats, wanted: Floats, slopes: Floats) -> Floats:
    """Move `slopes` to the projections of `wanted` on the listed constraints, and return their multipliers."""
    values = np.pad(values, (0, len(seen.x) - len(values)))
    sigma = _PROJECTION_PENALTY / (seen.lists.measure(seen.x, values, slopes)[1] + _LEAST_SQUARE)
    group = PlaneGroup(slope_set, seen, n, np.ones(len(slopes)), -wanted, sigma, slopes)
    for _ in range(_PROJECTION_UPDATES):
        group.evaluate(values)
        group.update_multipliers()
    slopes[:] = slope_set.admitted(group.slopes())
    return group.multipliers()
