"""Constraints beyond the shape and the slope set. A new one is a file, and an entry in this table."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dcvx._problem.constraints.constraint import Constraint, KernelLists
from dcvx._problem.constraints.homogeneous import Homogeneous
from dcvx._problem.constraints.through import Through
from dcvx._problem.constraints.value_bounds import ValueBounds

__all__ = ["CONSTRAINTS", "Constraint", "KernelLists", "constraints_of", "value_range_of"]

CONSTRAINTS: tuple[type[Constraint], ...] = (Homogeneous, ValueBounds, Through)


def constraints_of(settings: Mapping[str, Any]) -> tuple[Constraint, ...]:
    """Those that the estimator's parameters, or a store's facts, ask for."""
    return tuple(kind.of(settings[kind.name]) for kind in CONSTRAINTS if settings.get(kind.name))


def value_range_of(constraints: Sequence[Constraint]) -> tuple[float, float]:
    lows, highs = zip((-math.inf, math.inf), *(constraint.value_range for constraint in constraints), strict=True)
    return max(lows), min(highs)
