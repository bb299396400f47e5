"""The losses that a user can name. Each is a convex function of the residual r = prediction − target.

The residual is in standard deviations of the target. A new loss is a subclass of `Loss`, and an entry in `LOSSES`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dcvx._kernels.jit import Floats

# Where a loss is straight, Newton's method sees this share of the curvature at its bend, and less further out. That
# keeps a step from running far past the target.
_QUANTILE_DAMPING, _HUBER_DAMPING = 0.04, 0.1
_WALL = 1e15  # A row has to outweigh all the others to hold an envelope back, which this slope lets it do.


class Effort(NamedTuple):
    """How far a round of Newton steps minimises. The thresholds limit the squared gradient over Σ (Δλ)²/σ."""

    steps: int = 6
    accurate: float = 1.0  # The steps stop below this.
    acceptable: float = 10.0  # Above this λ is not updated, as the method could diverge.


@dataclass(frozen=True)
class Loss(ABC):
    """A loss's fields are the estimator's parameters of the same names, which also serve as its stored form."""

    name: ClassVar[str]
    degree: ClassVar[int] = 2  # The loss is measured in this power of the target's unit.
    needs_only_means: ClassVar[bool] = False  # If so, the rows at one point can be merged into their mean.
    is_scored_by_r_squared: ClassVar[bool] = False  # Otherwise a fit is scored by the loss that it saves.
    has_threshold: ClassVar[bool] = False  # If so, the loss changes its form at a multiple of the target's spread.
    error_per_loss: ClassVar[float] = 1.0  # The error that users are shown is this multiple of the loss.
    effort: ClassVar[Effort] = Effort()

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> Self:
        """Make the loss from the estimator's parameters, ignoring those that it has no use for."""
        return cls(**{field.name: parameters[field.name] for field in fields(cls)})

    @abstractmethod
    def value(self, residual: Floats) -> Floats: ...

    @abstractmethod
    def newton_terms(self, residual: Floats, last_slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        """Return each row's value, slope and positive curvature.

        A kink is smoothed by an augmented Lagrangian with this `penalty`, whose multiplier is the last round's slope.
        """

    @abstractmethod
    def conjugate(self, slope: Floats) -> Floats:
        """Return the convex conjugate, which is the loss's share of the dual bound, for slopes in `slope_range`."""

    @property
    def slope_range(self) -> tuple[float, float]:
        return -np.inf, np.inf

    @property
    def kept_side(self) -> int:
        """It is 1 if the fit has to be on or above every target, −1 if on or below, and otherwise 0."""
        return 0

    @property
    def least_curvature(self) -> float:
        """The loss's modulus of strong convexity."""
        return 0.0

    @property
    def error_name(self) -> str:
        return f"{self.name} loss"

    @property
    def parameters(self) -> dict[str, float]:
        return asdict(self)

    def progress(self, slope: Floats, last_slope: Floats, penalty: float) -> Floats | float:
        """Return each row's (Δλ)²/σ, if the slopes serve as the multipliers λ of a kink."""
        return 0.0

    def mirrored(self) -> Self:
        """Return the loss of −r, which a concave fit needs."""
        return self

    def __str__(self) -> str:
        return " ".join([self.name, *(f"at {value:g}" for value in self.parameters.values())])


@dataclass(frozen=True)
class Squared(Loss):
    """The loss of least squares is ½r²."""

    name = "squared"
    needs_only_means = is_scored_by_r_squared = True
    error_name, error_per_loss = "squared error", 2.0
    least_curvature = 1.0

    def value(self, residual: Floats) -> Floats:
        return 0.5 * residual**2

    def newton_terms(self, residual: Floats, last_slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        return self.value(residual), residual, np.ones(len(residual))

    def conjugate(self, slope: Floats) -> Floats:
        return 0.5 * slope**2


@dataclass(frozen=True)
class Expectile(Loss):
    """The loss is τr² below the target and (1 − τ)r² above it. At τ = ½ that is least squares."""

    tau: float
    name = "expectile"

    def value(self, residual: Floats) -> Floats:
        return self._side(residual) * residual**2

    def newton_terms(self, residual: Floats, last_slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        side = self._side(residual)
        return side * residual**2, 2 * side * residual, 2 * side

    def conjugate(self, slope: Floats) -> Floats:
        return slope**2 / (4 * self._side(slope))

    @property
    def least_curvature(self) -> float:
        return 2 * min(self.tau, 1 - self.tau)

    def mirrored(self) -> Self:
        return replace(self, tau=1 - self.tau)

    def _side(self, signed: Floats) -> Floats:
        return np.where(signed > 0, 1 - self.tau, self.tau)


@dataclass(frozen=True)
class Quantile(Loss):
    """The pinball loss is τ|r| below the target and (1 − τ)|r| above it. Its minimiser is the quantile τ."""

    tau: float
    name = "quantile"
    degree = 1
    # It has almost no curvature, so a small gradient can be far from the minimum.
    effort = Effort(steps=10, accurate=0.03, acceptable=0.3)

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> "Quantile":
        tau = parameters["tau"]
        return Envelope(tau) if tau in (0, 1) else Quantile(tau)

    def value(self, residual: Floats) -> Floats:
        return np.maximum(-self.tau * residual, (1 - self.tau) * residual)

    def newton_terms(self, residual: Floats, last_slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        unclipped = last_slope + penalty * residual
        slope = np.clip(unclipped, *self.slope_range)
        beyond = np.maximum(*(unclipped / limit for limit in self.slope_range))
        curvature = penalty * np.where(beyond <= 1, 1.0, _QUANTILE_DAMPING / np.maximum(beyond, 1.0))
        return slope * residual - (slope - last_slope) ** 2 / (2 * penalty), slope, curvature

    def conjugate(self, slope: Floats) -> Floats:
        return np.zeros(len(slope))

    @property
    def slope_range(self) -> tuple[float, float]:
        return -self.tau, 1 - self.tau

    def progress(self, slope: Floats, last_slope: Floats, penalty: float) -> Floats:
        return (slope - last_slope) ** 2 / penalty

    def mirrored(self) -> Self:
        return replace(self, tau=1 - self.tau)


@dataclass(frozen=True)
class Envelope(Quantile):
    """The quantiles 1 and 0 are the nearest functions on or above every target, and on or below. Their loss is |r|.

    The wrong side is forbidden. To the Newton steps and the lower bound, the loss is a steep wall there. That only
    relaxes the problem, so the bound holds. A feasible fit gets the targets as limits on its values, in `Problem.at`.
    """

    def value(self, residual: Floats) -> Floats:
        return np.abs(residual)

    @property
    def slope_range(self) -> tuple[float, float]:
        return (-_WALL, 1.0) if self.tau else (-1.0, _WALL)

    @property
    def kept_side(self) -> int:
        return 1 if self.tau else -1

    @property
    def error_name(self) -> str:
        return "distance from the rows"

    def __str__(self) -> str:
        return f"on or {'above' if self.tau else 'below'} every row"


@dataclass(frozen=True)
class Huber(Loss):
    """Huber's loss is ½r² while |r| ≤ δ, and δ|r| − ½δ² beyond. It limits the influence of outliers."""

    delta: float
    name = "huber"
    has_threshold = True
    # Beyond δ it has no curvature, so a small gradient can be far from the minimum.
    effort = Effort(steps=12, accurate=0.1, acceptable=1.0)

    def value(self, residual: Floats) -> Floats:
        slope = np.clip(residual, *self.slope_range)
        return slope * (residual - 0.5 * slope)

    def newton_terms(self, residual: Floats, last_slope: Floats, penalty: float) -> tuple[Floats, Floats, Floats]:
        beyond = np.abs(residual) / self.delta
        curvature = np.where(beyond <= 1, 1.0, _HUBER_DAMPING / np.maximum(beyond, 1.0))
        return self.value(residual), np.clip(residual, *self.slope_range), curvature

    def conjugate(self, slope: Floats) -> Floats:
        return 0.5 * slope**2

    @property
    def slope_range(self) -> tuple[float, float]:
        return -self.delta, self.delta


LOSSES: dict[str, type[Loss]] = {kind.name: kind for kind in (Squared, Expectile, Quantile, Huber)}
