"""The quadratic program that every solver sees: convex, on distinct points, in units near one.

minimise    ½ Σ w_j (y_j − ȳ_j)² + (γ/2) Σ w_j ‖ξ_j‖² + constant
subject to  v_ij = y_j + ξ_j·(x_i − x_j) − y_i ≤ 0  for all i ≠ j,   low ≤ ξ_j ≤ high
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.rows import pad_columns


class Fit(NamedTuple):
    """The paper's η."""

    values: Floats  # y, (N,)
    slopes: Floats  # ξ, (N, width)

    @classmethod
    def joined(cls, parts: Sequence["Fit"]) -> "Fit":
        return cls(np.concatenate([part.values for part in parts]), np.concatenate([part.slopes for part in parts]))


class Forces(NamedTuple):
    """The gradient of Σ θ_ij v_ij, which is the paper's −Cᵀθ."""

    net: Floats  # in y: Σ_i θ_ij − Σ_k θ_jk
    pull: Floats  # in ξ: Σ_i θ_ij (x_i − x_j)

    @classmethod
    def joined(cls, parts: Sequence["Forces"]) -> "Forces":
        return cls(np.concatenate([part.net for part in parts]), np.concatenate([part.pull for part in parts]))

    def plus(self, other: "Forces", factor: float = 1.0) -> "Forces":
        return Forces(self.net + factor * other.net, self.pull + factor * other.pull)

    def part(self, rows: slice) -> "Forces":
        return Forces(self.net[rows], self.pull[rows])


class Units(NamedTuple):
    """What one of the solvers' units is in the problem as the user stated it."""

    x: float = 1.0  # of x/s
    y: float = 1.0
    weight: float = 1.0

    @property
    def theta(self) -> float:
        return self.weight * self.y

    @property
    def objective(self) -> float:
        return self.theta * self.y


@dataclass(frozen=True)
class Problem:
    x: Floats  # (N, width): n features, then the zeros that the kernels' rows need
    n: int
    target: Floats
    weight: Floats
    low: Floats  # (width,)
    high: Floats
    gamma: float
    constant: float  # the spread of the targets within ties, which no fit can explain
    block_size: int
    units: Units = Units()  # noqa: RUF009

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

    def rows(self, blocks: range) -> slice:
        """The points of a run of blocks."""
        return slice(blocks.start * self.block_size, min(blocks.stop * self.block_size, self.size))

    def block_rows(self, block: int) -> slice:
        return self.rows(range(block, block + 1))

    def block(self, block: int) -> "Problem":
        """The problem on one block's points alone."""
        rows = self.block_rows(block)
        return replace(self, x=self.x[rows], target=self.target[rows], weight=self.weight[rows], constant=0.0)

    def strong_convexity(self) -> float:
        """The objective's least curvature, with ξ in the units of the user's problem."""
        return min(self.gamma * self.units.x**2, 1.0) * float(self.weight.min())

    def no_forces(self) -> Forces:
        return Forces(np.zeros(self.size), np.zeros(self.x.shape))

    def constant_fit(self) -> Fit:
        """The best constant, which is always feasible."""
        return Fit(np.full(self.size, np.average(self.target, weights=self.weight)), np.zeros(self.x.shape))

    def sum_of_squares(self, values: Floats) -> float:
        return float(self.weight @ (values - self.target) ** 2 + 2 * self.constant)

    def objective(self, fit: Fit) -> float:
        penalty = self.gamma * float(self.weight @ squared_norms(fit.slopes))
        return 0.5 * (self.sum_of_squares(fit.values) + penalty)

    def minimiser(self, forces: Forces) -> Fit:
        """The minimiser of the Lagrangian whose multipliers exert these forces."""
        slopes = forces.pull / (-self.gamma * self.weight[:, None])
        return Fit(self.target - forces.net / self.weight, np.clip(slopes, self.low, self.high))

    def dual_value(self, forces: Forces) -> float:
        """A lower bound on the optimum, for the forces of any θ ≥ 0."""
        fit = self.minimiser(forces)
        return self.objective(fit) + float(forces.net @ fit.values + np.vdot(forces.pull, fit.slopes))


def slope_limits(signs: Ints) -> tuple[Floats, Floats]:
    """`low` and `high` for slopes with these signs, where 0 is either."""
    wide = pad_columns(signs.astype(float))
    return np.where(wide > 0, 0.0, -np.inf), np.where(wide < 0, 0.0, np.inf)


def squared_norms(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)
