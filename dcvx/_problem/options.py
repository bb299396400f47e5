"""What the user asked for: the estimator's parameters, and the part that each column of X plays.

Both have a plain form that JSON can hold. Once a row has been read, it has its convex features and then its linear
terms, with categories as indicators.
"""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

import numpy as np

from dcvx._common.errors import InputError, unknown
from dcvx._kernels.jit import Floats
from dcvx._problem.constraints import CONSTRAINTS, Constraint, constraints_of
from dcvx._problem.losses import LOSSES, Loss


@dataclass(frozen=True)
class Options:
    shape: str
    monotonic_cst: list[int]  # Each convex feature has one.
    slope_bounds: list[list[float | None]] | None  # It has the lows and then the highs. None is no bound.
    lipschitz: float | None
    homogeneous: bool
    value_bounds: list[float | None] | None  # It has the low and the high.
    through: list[Any] | None  # It has the points and then their values.
    loss: str
    tau: float
    delta: float
    linear_features: list[int]
    gamma: float
    standardize: bool
    method: str  # By now "auto" has been replaced.
    block_solver: str
    method_options: dict[str, Any]
    block_size: int | None  # With None, dcvx chooses.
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
        used = [name for name in names if getattr(self, name)]
        return used if self.loss_function.needs_only_means else [*used, "loss"]

    @property
    def keeps_rows_apart(self) -> bool:
        """Whether the objective needs more of the rows at a point than their mean."""
        return not self.loss_function.needs_only_means or bool(self.linear_features)

    def slope_limits(self) -> tuple[Floats, Floats]:
        return slope_limits(self.monotonic_cst, self.slope_bounds)


def slope_limits(monotonic_cst: list[int], slope_bounds: list[list[float | None]] | None) -> tuple[Floats, Floats]:
    """Return the least and the greatest slopes that both `slope_bounds` and `monotonic_cst` allow."""
    signs = np.array(monotonic_cst)
    low, high = np.array(slope_bounds or [[None] * len(signs)] * 2, float)
    return np.fmax(low, np.where(signs > 0, 0.0, -np.inf)), np.fmin(high, np.where(signs < 0, 0.0, np.inf))


@dataclass(frozen=True)
class Columns:
    """The columns of X enter the convex function, unless their positions are in `linear`."""

    count: int
    names: list[str] | None
    linear: list[int] = field(default_factory=list)
    levels: dict[int, list[str]] = field(default_factory=dict)  # A category's first level gets no term.
    target: str | None = None  # This is the name of y, for labels.

    @classmethod
    def from_facts(cls, facts: dict[str, Any]) -> Self:
        levels = {int(at): labels for at, labels in facts["levels"].items()}
        return cls(facts["n_features"], facts["feature_names"], facts["linear_features"], levels)

    def facts(self) -> dict[str, Any]:
        """Return the columns in a form that JSON can hold."""
        return {
            "n_features": self.count,
            "feature_names": self.names,
            "linear_features": self.linear,
            "levels": {str(at): labels for at, labels in self.levels.items()},
        }

    @property
    def convex(self) -> list[int]:
        return [at for at in range(self.count) if at not in self.linear]

    @property
    def labels(self) -> list[str]:
        return self.names or [f"x{at}" for at in range(self.count)]

    @property
    def convex_labels(self) -> list[str]:
        return [label for at, label in enumerate(self.labels) if at not in self.linear]

    @property
    def term_labels(self) -> list[str]:
        terms = []
        for at in self.linear:
            name = self.labels[at]
            terms += [f"{name}={level}" for level in self.levels[at][1:]] if at in self.levels else [name]
        return terms

    @property
    def width(self) -> int:
        return len(self.convex) + len(self.term_labels)


def linear_positions(given: Any, count: int, names: list[str] | None) -> list[int]:
    """Return the positions of the `linear_features`, which are given as names or positions."""
    if given is None:
        given = []
    positions = []
    for feature in [given] if np.ndim(given) == 0 else given:
        if isinstance(feature, str):
            positions.append(position_of(feature, names, "linear_features"))
        elif isinstance(feature, Integral) and not isinstance(feature, bool) and -count <= int(feature) < count:
            positions.append(int(feature) % count)
        else:
            raise InputError(f"linear_features takes names or positions of the {count} columns of X, not {feature!r}.")
    if len(set(positions)) < len(positions):
        raise InputError("linear_features has a column twice.")
    if len(positions) == count:
        raise InputError(f"linear_features takes all {count} feature(s), which leaves none for the convex function.")
    return positions


def position_of(name: str, names: list[str] | None, option: str) -> int:
    if names is None:
        raise InputError(f"{option} goes by name, but X has no column names. Give a list by position instead.")
    if name not in names:
        raise InputError(unknown(f"column in {option}", name, names))
    return names.index(name)
