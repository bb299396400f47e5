"""The program that every solver sees: convex, on distinct points, in units near one.

    minimise    datafit(y) + (γ/2) Σ w_j ‖ξ_j‖²
    subject to  v_ij = y_j + ξ_j·(x_i − x_j) − y_i ≤ 0  for all i ≠ j,   ξ_j in the slope set,   any further constraints

Point j has the features x_j and the weight w_j. Its plane has the value y_j and the slopes ξ_j there, and v_ij is the
plane's violation at point i. The multipliers of the pairs are θ, and those of any limits on the values are ν.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dcvx._common.parts import Part
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.search import highest_planes
from dcvx._kernels.tree import build_plane_tree
from dcvx._problem.constraints import Constraint, KernelLists
from dcvx._problem.datafits import Datafit, LossState, NewtonTerm, PointSquares
from dcvx._problem.slopes import SlopeSet
from dcvx._problem.tolerances import LIMIT_VIOLATION
from dcvx._problem.value_limits import InfeasibleError, PlaneMover, ValueLimits
from dcvx._problem.variables import NO_COEF, Fit, Gradient, Units, row_dots, squared_norms
from dcvx._problem.working_set import WorkingSet


@dataclass(frozen=True)
class Problem:
    x: Floats  # Each of its N rows has n features, and then the zeros that the kernels need.
    n: int
    weight: Floats
    datafit: Datafit
    slope_set: SlopeSet
    gamma: float
    block_size: int
    constraints: tuple[Constraint, ...] = ()
    units: Units = Units()  # noqa: RUF009
    limits: ValueLimits = ValueLimits()  # noqa: RUF009

    def __sizeof__(self) -> int:
        return self.x.nbytes + self.target.nbytes + self.weight.nbytes

    @property
    def target(self) -> Floats:
        return self.datafit.target

    @property
    def size(self) -> int:
        return len(self.x)

    @property
    def n_pairs(self) -> int:
        """The number of ordered pairs of points, by which the paper's measures are normalised."""
        return max(self.size * (self.size - 1), 1)

    @property
    def n_blocks(self) -> int:
        return -(-self.size // self.block_size)

    @property
    def is_plain(self) -> bool:
        """Whether it is the paper's problem: least squares, perhaps monotone."""
        return self.slope_set.is_cone and not self.constraints and isinstance(self.datafit, PointSquares)

    @property
    def has_free_level(self) -> bool:
        """Whether a feasible fit stays feasible when a constant is added to it."""
        return not (self.datafit.loss.kept_side or any(constraint.fixes_level for constraint in self.constraints))

    @property
    def has_intercept(self) -> bool:
        """Whether a plane can be moved up and down, as far as the limits on the values allow."""
        return not any(constraint.fixes_origin for constraint in self.constraints)

    def rows(self, blocks: range) -> slice:
        """Return the positions of the points in a run of blocks."""
        return slice(blocks.start * self.block_size, min(blocks.stop * self.block_size, self.size))

    def block_rows(self, block: int) -> slice:
        return self.rows(range(block, block + 1))

    def part(self, points: Ints) -> Self:
        """Return the problem on some points, in order. If there are limits on the values, it has to be all of them."""
        if len(points) == self.size:
            return self
        return replace(self, x=self.x[points], weight=self.weight[points], datafit=self.datafit.part(points))

    def block(self, block: int, grad_y: Floats | float = 0.0) -> Self:
        """Return least squares on one block's points alone, with grad_y·y added to the objective."""
        rows = self.block_rows(block)
        weight = self.weight[rows]
        datafit = PointSquares(self.target[rows] - grad_y / weight, weight)
        return replace(self, x=self.x[rows], weight=weight, datafit=datafit)

    def at(self, coef: Floats) -> Self:
        """Return the problem with the linear term's coefficients fixed. An envelope's targets then become limits."""
        datafit, side = self.datafit.at(coef), self.datafit.loss.kept_side
        limits = self.limits.beyond(datafit.rows, side, self.size) if side else self.limits
        return replace(self, datafit=datafit, limits=limits)

    def with_value_multipliers(self, value_multipliers: Floats) -> Self:
        """Return the problem with the limits' multipliers ν fixed, so they count in `gradient` and `dual_value`."""
        return replace(self, limits=self.limits.with_multipliers(value_multipliers))

    def newton_term(self, state: LossState, sigma: float) -> NewtonTerm:
        """Return all of the augmented Lagrangian but the planes' terms: the datafit, and any limits on the values."""
        loss_term = self.datafit.newton_term(state, sigma)
        limits = self.limits.with_multipliers(state.value_multipliers)
        return limits.newton_term(loss_term, self.weight, sigma / self.datafit.spread)

    def strong_convexity(self) -> float:
        """Return the objective's least curvature, with ξ in the units of the user's problem."""
        return min(self.gamma * self.units.x**2, 1.0) * float(self.weight.min())

    def flattest_fit(self) -> Fit:
        """Return a feasible fit: one plane with the least slope allowed, bent only as the value limits demand."""
        slope = self.slope_set.least()
        values = self.x @ slope
        if self.has_intercept:
            values -= np.average(values - self.target, weights=self.weight)
        flat = Fit(values, np.tile(slope, (self.size, 1)))
        limited = self.at(np.zeros(self.datafit.n_terms))
        if not len(limited.limits):
            return flat
        if (planes := limited.within_limits(flat)) is None:
            raise InfeasibleError("No function of this shape meets value_bounds and through.")
        x, own = self.x, np.arange(self.size)
        higher = highest_planes(build_plane_tree(x, *planes, self.n), x, planes.values + LIMIT_VIOLATION, own)
        plane = np.where(higher < 0, own, higher)
        values = planes.values[plane] + row_dots(planes.slopes[plane], x - x[plane])
        return Fit(limited.limits.clipped(values), planes.slopes[plane])

    def within_limits(self, fit: Fit) -> Fit | None:
        """Move planes with admissible slopes until their maximum meets the value limits. Return None if it cannot."""
        if not len(self.limits):
            return fit
        return PlaneMover(self.limits, self.x, self.n, self.slope_set).moved(fit, self.has_intercept)

    def objective(self, fit: Fit) -> float:
        return self.datafit.value(fit.values) + 0.5 * self.gamma * float(self.weight @ squared_norms(fit.slopes))

    def first_lists(self) -> WorkingSet:
        """Return the working set before any pair is known to matter."""
        lists = WorkingSet.empty(np.arange(self.size))
        for constraint in self.constraints:
            lists = constraint.listed(lists)
        return lists

    def kernel_lists(self, lists: WorkingSet) -> KernelLists:
        seen = KernelLists(self.x, lists)
        for constraint in self.constraints:
            seen = constraint.newton_terms(seen)
        return seen

    def zero_gradient(self) -> Gradient:
        return Gradient(np.zeros(self.size), np.zeros(self.x.shape))

    def gradient(self, lists: WorkingSet) -> Gradient:
        """Return the gradient of the constraints, times the multipliers in `lists` and ν."""
        gradient = self.zero_gradient()
        lists.add_gradient(self.x, gradient)
        for constraint in self.constraints:
            constraint.add_gradient(self.x, lists, gradient)
        return self.limits.with_gradient(gradient)

    def dual_value(self, gradient: Gradient, loss_slopes: Floats = NO_COEF) -> float:
        """Return the least value of the Lagrangian, given the gradient of any θ ≥ 0. See `Datafit.dual_value`."""
        in_y = self.datafit.dual_value(gradient.grad_y, loss_slopes) + self.limits.dual_value()
        return in_y + self.slope_set.dual_value(self.gamma * self.weight, gradient.grad_xi)


@dataclass(frozen=True, kw_only=True)
class RoutedProblem(Problem):
    """A problem whose points went from the rows to chunks in a store, and are whole nowhere. Its own arrays are empty.

    Each chunk is a problem on its own points, and their objectives add up to the whole one.
    """

    chunks: Sequence[Part[Problem]]
    starts: Ints  # Chunk k has the points from starts[k] up to starts[k + 1].

    @property
    def size(self) -> int:
        return int(self.starts[-1])
