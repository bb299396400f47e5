"""The constraints that a user can add to the shape and the bounds on the slopes.

A new one is a subclass of `Constraint`, and an entry in `CONSTRAINTS`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dcvx._common.errors import listing
from dcvx._kernels.jit import Floats
from dcvx._problem.points import Finder
from dcvx._problem.variables import Fit, Gradient, ratio, row_dots
from dcvx._problem.working_set import WorkingSet


class KernelLists(NamedTuple):
    """This is a working set as the Newton kernels see it. Rows of x beyond the problem's points have the value zero."""

    x: Floats
    lists: WorkingSet
    equations: int = 0  # Each list begins with this many equations.


class Constraint(ABC):
    """A constraint overrides the methods that concern it. By default they change nothing."""

    name: ClassVar[str]  # This is the estimator's parameter, and the key in a store.
    fixes_level: ClassVar[bool] = False  # If so, adding a constant to a fit can break it.
    fixes_origin: ClassVar[bool] = False  # If so, moving the origin of x and y changes it.

    @classmethod
    @abstractmethod
    def of(cls, setting: Any) -> Self:
        """Make the constraint from the estimator's parameter, or from what `stored` gave."""

    @abstractmethod
    def stored(self) -> Any:
        """Return the constraint's setting in a form that JSON can hold."""

    @property
    def n_parts(self) -> int:
        """The number of parts that can be left out one by one, to find those that conflict."""
        return 1

    def without(self, part: int) -> Any:
        """Return the stored setting without one of its parts, or None if no other is left."""
        return None

    # A constraint on the values has the next methods, which work in the user's units. `ValueLimits` does the rest.

    def needed_points(self, n: int) -> tuple[Floats, Floats]:
        """Return the points that the problem must have even if no row lies there, and their values."""
        return np.zeros((0, n)), np.zeros(0)

    def value_limits(self, X: Floats) -> tuple[Floats, Floats]:
        """Return the least and the greatest value that are allowed at each of the problem's points."""
        return np.full(len(X), self.value_range[0]), np.full(len(X), self.value_range[1])

    @property
    def value_range(self) -> tuple[float, float]:
        """The least and the greatest value that are allowed at any point."""
        return -math.inf, math.inf

    # A constraint on the planes has the next methods, which work in the solvers' units.

    def violation(self, x: Floats, fit: Fit) -> Floats:
        """Return by how much each of the planes at the points `x` breaks the constraint."""
        return np.zeros(len(x))

    def enforced(self, x: Floats, fit: Fit) -> Fit:
        """Move a fit that nearly meets the constraint until it meets it exactly."""
        return fit

    def listed(self, lists: WorkingSet) -> WorkingSet:
        """Give empty lists the entries that hold the constraint's own multipliers."""
        return lists

    def newton_terms(self, seen: KernelLists) -> KernelLists:
        """Put the constraint's entries in a form that the kernels can work on."""
        return seen

    def add_gradient(self, x: Floats, lists: WorkingSet, gradient: Gradient) -> None:  # noqa: B027
        """Add the constraint's gradient, times its multipliers in `lists`, for the dual bound."""

    def bowl(self, bowl: Fit) -> Fit:
        """Turn a quadratic into a convex function that can be added to a fit without breaking the constraint."""
        return bowl

    def user_intercepts(self, intercepts: Floats) -> Floats:
        """Remove from the planes' intercepts, in the user's units, any rounding that would break the constraint."""
        return intercepts

    def __str__(self) -> str:
        return self.name


class Homogeneous(Constraint):
    """Returns to scale are constant, so y_j = ξ_j·x_j. The multiplier of that equation is θ_jj, of either sign."""

    name = "homogeneous"
    fixes_level = fixes_origin = True

    @classmethod
    def of(cls, setting: Any) -> Self:
        return cls()

    def stored(self) -> bool:
        return True

    def violation(self, x: Floats, fit: Fit) -> Floats:
        return np.abs(fit.values - row_dots(fit.slopes, x))

    def enforced(self, x: Floats, fit: Fit) -> Fit:
        return Fit(row_dots(fit.slopes, x), fit.slopes)

    def listed(self, lists: WorkingSet) -> WorkingSet:
        return WorkingSet.of_entries(len(lists.owner), lists.owner, lists.owner, np.zeros(len(lists.owner)))

    def newton_terms(self, seen: KernelLists) -> KernelLists:
        """To the kernels the origin is one more point, which each plane has to touch."""
        x, lists, _ = seen
        point = lists.point.copy()
        point[lists.start[:-1]] = len(x)
        return KernelLists(np.vstack([x, np.zeros(x.shape[1])]), replace(lists, point=point), equations=1)

    def add_gradient(self, x: Floats, lists: WorkingSet, gradient: Gradient) -> None:
        own = lists.equations()
        plane, lam = lists.point[own], lists.lam[own]
        gradient.grad_y[plane] += lam
        gradient.grad_xi[plane] -= lam[:, None] * x[plane]

    def bowl(self, bowl: Fit) -> Fit:
        root = np.sqrt(2 * bowl.values)  # The square root of a quadratic is a cone.
        return Fit(root, ratio(bowl.slopes, root[:, None], 0.0))

    def user_intercepts(self, intercepts: Floats) -> Floats:
        return np.zeros(len(intercepts))


@dataclass(frozen=True)
class ValueBounds(Constraint):
    """The value at every point lies between two bounds, before any linear term is added."""

    name = "value_bounds"
    fixes_level = True

    sides: tuple[float | None, ...]

    @classmethod
    def of(cls, setting: Any) -> Self:
        return cls(tuple(setting))

    def stored(self) -> list[float | None]:
        return list(self.sides)

    @property
    def value_range(self) -> tuple[float, float]:
        low, high = self.sides
        return -math.inf if low is None else low, math.inf if high is None else high

    @property
    def n_parts(self) -> int:
        return 2

    def without(self, part: int) -> list[float | None] | None:
        sides = [None if at == part else side for at, side in enumerate(self.sides)]
        return None if sides == [None, None] else sides

    def __str__(self) -> str:
        sides = zip(("at least", "at most"), self.sides, strict=True)
        return f"{self.name} of {' and '.join(f'{words} {side:.12g}' for words, side in sides if side is not None)}"


class Through(Constraint):
    """The function passes exactly through some given points, before any linear term is added."""

    name = "through"
    fixes_level = True

    def __init__(self, X: Floats, y: Floats) -> None:
        self._X, self._y = X, y

    @classmethod
    def of(cls, setting: Any) -> Self:
        return cls(*(np.array(part, float) for part in setting))

    def stored(self) -> list[Any]:
        return [self._X.tolist(), self._y.tolist()]

    def needed_points(self, n: int) -> tuple[Floats, Floats]:
        return self._X, self._y

    def value_limits(self, X: Floats) -> tuple[Floats, Floats]:
        low, high = super().value_limits(X)
        point = Finder(X).find(self._X)
        np.maximum.at(low, point, self._y)  # A point that is given two values gets limits that cross.
        np.minimum.at(high, point, self._y)
        return low, high

    @property
    def n_parts(self) -> int:
        return len(self._y)

    def without(self, part: int) -> list[Any] | None:
        return [whole[:part] + whole[part + 1 :] for whole in self.stored()] if self.n_parts > 1 else None

    def __str__(self) -> str:
        points = zip(self._X, self._y, strict=True)
        return "through " + listing([f"f({', '.join(f'{one:.12g}' for one in x)}) = {y:.12g}" for x, y in points])


CONSTRAINTS: tuple[type[Constraint], ...] = (Homogeneous, ValueBounds, Through)


def constraints_of(settings: Mapping[str, Any]) -> tuple[Constraint, ...]:
    """Return the constraints that the estimator's parameters, or a store's facts, ask for."""
    return tuple(kind.of(settings[kind.name]) for kind in CONSTRAINTS if settings.get(kind.name))


def value_range_of(constraints: Sequence[Constraint]) -> tuple[float, float]:
    ranges = [(-math.inf, math.inf), *(constraint.value_range for constraint in constraints)]
    return max(low for low, _ in ranges), min(high for _, high in ranges)
