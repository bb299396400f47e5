"""What the solvers, the certificate and the store ask of a further constraint. By default it changes nothing.

Constant returns to scale: every plane passes through the origin.

Bounds on the function's values, such as a price that cannot be negative.

Points that the function passes through exactly, such as the origin.

Constraints beyond the shape and the slope set. A new one is a file, and an entry in this table.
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
    """A working set as the Newton kernels see it. The rows of x beyond the problem's points have the value zero."""

    x: Floats
    lists: WorkingSet
    equations: int = 0  # the entries at the start of each list that are equations


class Constraint(ABC):
    name: ClassVar[str]  # the estimator's parameter, and the key in a store
    fixes_level: ClassVar[bool] = False  # whether adding a constant to a fit can break it
    fixes_origin: ClassVar[bool] = False  # whether moving the origin of x and y changes it

    @classmethod
    @abstractmethod
    def of(cls, setting: Any) -> Self:
        """From the estimator's parameter, or from what `stored` gave."""

    @abstractmethod
    def stored(self) -> Any:
        """As JSON can hold it."""

    @property
    def n_parts(self) -> int:
        """That can be left out one by one, to find those that conflict."""
        return 1

    def without(self, part: int) -> Any:
        """What `stored` would give without that part, or None if no other is left."""
        return None

    # A constraint on the values alone has these, in the user's units. `ValueLimits` does the rest for all of them.

    def needed_points(self, n: int) -> tuple[Floats, Floats]:
        """Points that the problem must have even if no row lies there, and their values."""
        return np.zeros((0, n)), np.zeros(0)

    def value_limits(self, X: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest value that it allows at each of the problem's points."""
        return np.full(len(X), self.value_range[0]), np.full(len(X), self.value_range[1])

    @property
    def value_range(self) -> tuple[float, float]:
        """The limits that all points share."""
        return -math.inf, math.inf

    # A constraint on the planes has these, in the solvers' units.

    def violation(self, x: Floats, fit: Fit) -> Floats:
        """By how much each of some planes breaks it."""
        return np.zeros(len(x))

    def enforced(self, x: Floats, fit: Fit) -> Fit:
        """A fit that meets it exactly, near one that meets it nearly."""
        return fit

    def listed(self, lists: WorkingSet) -> WorkingSet:
        """Empty lists, with entries for its own multipliers."""
        return lists

    def newton_terms(self, seen: KernelLists) -> KernelLists:
        """Those entries in a form that the kernels can work on."""
        return seen

    def add_gradient(self, x: Floats, lists: WorkingSet, gradient: Gradient) -> None:  # noqa: B027
        """Its share of the dual bound: add its gradient, times its multipliers in `lists`."""

    def bowl(self, bowl: Fit) -> Fit:
        """A convex function that can be added to a feasible fit, in the place of a quadratic."""
        return bowl

    def user_intercepts(self, intercepts: Floats) -> Floats:
        """The planes' intercepts in the user's units, without the rounding that would break it."""
        return intercepts

    def __str__(self) -> str:
        return self.name


class Homogeneous(Constraint):
    """y_j = ξ_j·x_j. Its multiplier is θ_jj, of either sign."""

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
        """The quadratic's square root, which is a cone."""
        root = np.sqrt(2 * bowl.values)
        return Fit(root, ratio(bowl.slopes, root[:, None], 0.0))

    def user_intercepts(self, intercepts: Floats) -> Floats:
        return np.zeros(len(intercepts))


@dataclass(frozen=True)
class ValueBounds(Constraint):
    """low ≤ y_i ≤ high at every point, before any linear term is added."""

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
    """y_k is given at the point x_k, before any linear term is added."""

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
        (low, high), point = super().value_limits(X), Finder(X).find(self._X)
        np.maximum.at(low, point, self._y)  # a point that is given two values gets limits that cross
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


__all__ = ["CONSTRAINTS", "Constraint", "KernelLists", "constraints_of", "value_range_of"]

CONSTRAINTS: tuple[type[Constraint], ...] = (Homogeneous, ValueBounds, Through)


def constraints_of(settings: Mapping[str, Any]) -> tuple[Constraint, ...]:
    """Those that the estimator's parameters, or a store's facts, ask for."""
    return tuple(kind.of(settings[kind.name]) for kind in CONSTRAINTS if settings.get(kind.name))


def value_range_of(constraints: Sequence[Constraint]) -> tuple[float, float]:
    lows, highs = zip((-math.inf, math.inf), *(constraint.value_range for constraint in constraints), strict=True)
    return max(lows), min(highs)
