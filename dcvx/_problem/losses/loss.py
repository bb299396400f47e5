"""What the solvers, the certificate and the store ask of a loss."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dcvx._kernels.jit import Floats


class Effort(NamedTuple):
    """How far a round of Newton steps minimises. The thresholds are for the squared gradient over Σ (Δλ)²/σ."""

    steps: int = 6
    accurate: float = 1.0
    acceptable: float = 10.0  # an update from further off can diverge


@dataclass(frozen=True)
class Loss(ABC):
    """A convex function of the residual r = prediction − target, in standard deviations of the target.

    Its fields are the estimator's parameters of the same names. Being public, those also serve as its stored form.
    """

    name: ClassVar[str]
    degree: ClassVar[int] = 2  # the power of y's unit that it has
    needs_only_means: ClassVar[bool] = False  # whether rows at one point can be merged into their mean
    effort: ClassVar[Effort] = Effort()

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> Self:
        """From those of the parameters that it has a use for."""
        return cls(**{field.name: parameters[field.name] for field in fields(cls)})

    @abstractmethod
    def value(self, residual: Floats) -> Floats: ...

    @abstractmethod
    def newton_terms(self, residual: Floats, last_slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        """Value, slope and a positive curvature. A kink is smoothed by `penalty`, round the last round's slope."""

    @abstractmethod
    def conjugate(self, slope: Floats) -> Floats:
        """The loss's share of the dual bound, for slopes within `slope_range`."""

    @property
    def slope_range(self) -> tuple[float, float]:
        return -np.inf, np.inf

    @property
    def least_curvature(self) -> float:
        """Its modulus of strong convexity."""
        return 0.0

    @property
    def parameters(self) -> dict[str, float]:
        return asdict(self)

    def progress(self, slope: Floats, last_slope: Floats, penalty: float) -> Floats | float:
        """(Δλ)²/σ, where the slopes serve as the multipliers of a kink."""
        return 0.0

    def mirrored(self) -> Self:
        """The loss of −r, for a concave fit."""
        return self

    def __str__(self) -> str:
        return " ".join([self.name, *(f"at {value:g}" for value in self.parameters.values())])
