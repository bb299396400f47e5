"""The program that every solver sees: convex, on distinct points, in units near one.

minimise    ½ Σ w_j (y_j − ȳ_j)² + (γ/2) Σ w_j ‖ξ_j‖² + constant
subject to  v_ij = y_j + ξ_j·(x_i − x_j) − y_i ≤ 0  for all i ≠ j,   ξ_j in the slope set

A `RowLoss` can take the place of the first sum. In a homogeneous problem each plane is also pinned to the
origin, y_j = ξ_j·x_j, and the multiplier of that is θ_jj.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from dcvx._kernels.jit import Floats
from dcvx._problem.losses import RowLoss
from dcvx._problem.slopes import SlopeSet

NO_COEF: Floats = np.zeros(0)


class Fit(NamedTuple):
    """The paper's η."""

    values: Floats  # y, (N,)
    slopes: Floats  # ξ, (N, width)

    @classmethod
    def joined(cls, parts: Sequence["Fit"]) -> "Fit":
        return cls(np.concatenate([part.values for part in parts]), np.concatenate([part.slopes for part in parts]))


class Gradient(NamedTuple):
    """The gradient of Σ θ_ij v_ij, which is the paper's −Cᵀθ."""

    grad_y: Floats  # in y: Σ_i θ_ij − Σ_k θ_jk
    grad_xi: Floats  # in ξ: Σ_i θ_ij (x_i − x_j)

    @classmethod
    def joined(cls, parts: Sequence["Gradient"]) -> "Gradient":
        return cls(np.concatenate([part.grad_y for part in parts]), np.concatenate([part.grad_xi for part in parts]))

    def plus(self, other: "Gradient", factor: float = 1.0) -> "Gradient":
        return Gradient(self.grad_y + factor * other.grad_y, self.grad_xi + factor * other.grad_xi)

    def part(self, rows: slice) -> "Gradient":
        return Gradient(self.grad_y[rows], self.grad_xi[rows])


class Units(NamedTuple):
    """What one of the solvers' units is in the problem as the user stated it."""

    x: float = 1.0  # of x/s
    y: float = 1.0
    weight: float = 1.0
    degree: int = 2  # of the loss

    @property
    def theta(self) -> float:
        return self.weight * self.y ** (self.degree - 1)

    @property
    def objective(self) -> float:
        return self.theta * self.y


@dataclass(frozen=True)
class Problem:
    x: Floats  # (N, width): n features, then the zeros that the kernels' rows need
    n: int
    target: Floats
    weight: Floats
    slope_set: SlopeSet
    gamma: float
    constant: float  # the spread of the targets within merged rows, which no fit can explain
    block_size: int
    units: Units = Units()  # noqa: RUF009
    is_homogeneous: bool = False
    row_loss: RowLoss | None = None

    def __sizeof__(self) -> int:
        return self.x.nbytes + self.target.nbytes + self.weight.nbytes

    @property
    def size(self) -> int:
        return len(self.target)

    @property
    def n_pairs(self) -> int:
        """What the paper's measures are normalised by."""
        return max(self.size * (self.size - 1), 1)

    @property
    def n_blocks(self) -> int:
        return -(-self.size // self.block_size)

    @property
    def n_terms(self) -> int:
        return self.row_loss.z.shape[1] if self.row_loss else 0

    @property
    def is_plain(self) -> bool:
        """Least squares, perhaps monotone."""
        return self.slope_set.is_cone and not self.is_homogeneous and self.row_loss is None

    @cached_property
    def x_and_origin(self) -> Floats:
        return np.vstack([self.x, np.zeros(self.x.shape[1])])

    def rows(self, blocks: range) -> slice:
        """The points of a run of blocks."""
        return slice(blocks.start * self.block_size, min(blocks.stop * self.block_size, self.size))

    def block_rows(self, block: int) -> slice:
        return self.rows(range(block, block + 1))

    def block(self, block: int) -> "Problem":
        """The problem on one block's points alone."""
        rows = self.block_rows(block)
        return replace(self, x=self.x[rows], target=self.target[rows], weight=self.weight[rows], constant=0.0)

    def at(self, coef: Floats) -> "Problem":
        """With the linear term fixed."""
        return replace(self, row_loss=self.row_loss.at(coef)) if self.row_loss else self

    def strong_convexity(self) -> float:
        """The objective's least curvature, with ξ in the units of the user's problem."""
        return min(self.gamma * self.units.x**2, 1.0) * float(self.weight.min())

    def zero_gradient(self) -> Gradient:
        return Gradient(np.zeros(self.size), np.zeros(self.x.shape))

    def flattest_fit(self) -> Fit:
        """One plane with the least slope allowed, which is always feasible."""
        slope = self.slope_set.least()
        return Fit(self.levelled(self.x @ slope), np.tile(slope, (self.size, 1)))

    def levelled(self, values: Floats) -> Floats:
        """Moved to the level of the targets, if the problem lets them."""
        return values if self.is_homogeneous else values - np.average(values - self.target, weights=self.weight)

    def loss(self, values: Floats) -> float:
        if self.row_loss:
            return self.row_loss.value(values) + self.constant
        return float(0.5 * self.weight @ (values - self.target) ** 2 + self.constant)

    def constant_loss(self) -> float:
        """The least loss of a constant, with no linear term."""
        if self.row_loss is None:
            return self.loss(np.full(self.size, np.average(self.target, weights=self.weight)))
        ends = self.row_loss.target.min(), self.row_loss.target.max()
        return float(minimize_scalar(lambda level: self.loss(np.full(self.size, level)), bounds=ends).fun)

    def ordinary_share(self, objective: float) -> float:
        """By which a relative tolerance has to shrink for the rows that are not far out to be fitted well."""
        return self._ordinary_loss / objective if objective > self._ordinary_loss else 1.0

    @cached_property
    def _ordinary_loss(self) -> float:
        return self.row_loss.ordinary_loss() if self.row_loss else np.inf

    def objective(self, fit: Fit) -> float:
        return self.loss(fit.values) + 0.5 * self.gamma * float(self.weight @ squared_norms(fit.slopes))

    def dual_value(self, gradient: Gradient) -> float:
        """A lower bound on the optimum, for the forces of any θ ≥ 0. A row loss has its own."""
        in_y = float(gradient.grad_y @ (self.target - 0.5 * gradient.grad_y / self.weight))
        return in_y + self.constant + self.slope_set.least_value(self.gamma * self.weight, gradient.grad_xi)


def squared_norms(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)
