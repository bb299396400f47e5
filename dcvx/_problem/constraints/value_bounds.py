"""Bounds on the function's values, such as a price that cannot be negative."""

import math
from dataclasses import dataclass
from typing import Any, Self

from dcvx._problem.constraints.constraint import Constraint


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
