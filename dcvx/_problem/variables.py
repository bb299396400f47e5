"""The unknowns of the program, the gradient of its constraints, and the units of both."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcvx._kernels.jit import Floats

NO_COEF: Floats = np.zeros(0)


class Fit(NamedTuple):
    """A fit has a plane for each point. It is the paper's η."""

    values: Floats  # These are y, of shape (N,).
    slopes: Floats  # These are ξ, of shape (N, width).

    @classmethod
    def joined(cls, parts: Sequence["Fit"]) -> "Fit":
        return cls(np.concatenate([part.values for part in parts]), np.concatenate([part.slopes for part in parts]))

    def plus(self, other: "Fit", factor: float) -> "Fit":
        return Fit(self.values + factor * other.values, self.slopes + factor * other.slopes)


NO_FIT = Fit(NO_COEF, np.zeros((0, 0)))  # It stands for a fit that stays in its chunks.


class AnchoredPlanes(NamedTuple):
    """Plane j has the value `values[j]` at the point `x[j]`."""

    x: Floats
    values: Floats
    slopes: Floats


class Gradient(NamedTuple):
    """This is the gradient of Σ θ_ij v_ij, which is the paper's −Cᵀθ."""

    grad_y: Floats  # In y_j it is Σ_i θ_ij − Σ_k θ_jk.
    grad_xi: Floats  # In ξ_j it is Σ_i θ_ij (x_i − x_j).

    @classmethod
    def joined(cls, parts: Sequence["Gradient"]) -> "Gradient":
        return cls(np.concatenate([part.grad_y for part in parts]), np.concatenate([part.grad_xi for part in parts]))

    def plus(self, other: "Gradient", factor: float = 1.0) -> "Gradient":
        return Gradient(self.grad_y + factor * other.grad_y, self.grad_xi + factor * other.grad_xi)

    def part(self, rows: slice) -> "Gradient":
        return Gradient(self.grad_y[rows], self.grad_xi[rows])


class Units(NamedTuple):
    """These are the sizes of the solvers' units in the problem as the user stated it."""

    x: float = 1.0  # This is the unit of the features after any standardising that the user asked for.
    y: float = 1.0
    weight: float = 1.0
    degree: int = 2  # The loss is measured in this power of y's unit.

    @property
    def theta(self) -> float:
        return self.weight * self.y ** (self.degree - 1)

    @property
    def objective(self) -> float:
        return self.theta * self.y


def squared_norms(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)


def row_dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)


def ratio(above: Floats, below: Floats, otherwise: float) -> Floats:
    """Divide where the divisor is positive, and give `otherwise` elsewhere."""
    return np.divide(above, below, out=np.full(above.shape, otherwise), where=below > 0)


def towards(average: Floats, latest: Floats, share: float) -> Floats:
    """Return a running average in which the `latest` has this share. A share of one forgets even a NaN."""
    return latest if share == 1 else average + share * (latest - average)
