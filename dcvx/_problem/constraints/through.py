"""Points that the function passes through exactly, such as the origin."""

from typing import Any, Self

import numpy as np

from dcvx._common.errors import listing
from dcvx._kernels.jit import Floats
from dcvx._problem.constraints.constraint import Constraint
from dcvx._problem.points import Finder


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
