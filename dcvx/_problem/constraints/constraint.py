"""What the solvers, the certificate and the store ask of a further constraint. By default it changes nothing."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.variables import Fit, Gradient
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
