"""The estimator's parameters in one plain form, which JSON can hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.constraints import CONSTRAINTS, Constraint, constraints_of
from dcvx._problem.losses import LOSSES, Loss


@dataclass(frozen=True)
class Options:
    shape: str
    monotonic_cst: list[int]  # one for each convex feature
    slope_bounds: list[list[float | None]] | None  # the lows and the highs, likewise; None is no bound
    lipschitz: float | None
    homogeneous: bool
    value_bounds: list[float | None] | None  # the low and the high
    through: list[Any] | None  # the points, and their values
    loss: str
    tau: float
    delta: float
    linear_features: list[int]
    gamma: float
    standardize: bool
    method: str  # never "auto"
    block_solver: str
    method_options: dict[str, Any]
    block_size: int | None  # None to choose
    tol: float
    max_iter: int | None
    max_time: float | None
    max_points: int | None

    @property
    def loss_function(self) -> Loss:
        return LOSSES[self.loss].of(vars(self))

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        return constraints_of(vars(self))

    @property
    def models(self) -> list[str]:
        """The options in use that go beyond monotone least squares."""
        names = ("slope_bounds", "lipschitz", *(kind.name for kind in CONSTRAINTS), "linear_features")
        return [name for name in names if getattr(self, name)] + ["loss"] * (not self.loss_function.needs_only_means)

    @property
    def keeps_rows_apart(self) -> bool:
        """Whether the objective needs more of the rows at a point than their mean."""
        return not self.loss_function.needs_only_means or bool(self.linear_features)

    def slope_limits(self) -> tuple[Floats, Floats]:
        return slope_limits(self.monotonic_cst, self.slope_bounds)


def slope_limits(monotonic_cst: list[int], slope_bounds: list[list[float | None]] | None) -> tuple[Floats, Floats]:
    """What `slope_bounds` and `monotonic_cst` allow between them."""
    signs = np.array(monotonic_cst)
    low, high = np.array(slope_bounds or [[None] * len(signs)] * 2, float)
    return np.fmax(low, np.where(signs > 0, 0.0, -np.inf)), np.fmin(high, np.where(signs < 0, 0.0, np.inf))
