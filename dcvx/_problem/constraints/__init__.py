"""Constraints beyond the shape and the slope set. A new one is a file, and an entry in this table."""

from collections.abc import Mapping
from typing import Any

from dcvx._problem.constraints.constraint import Constraint, KernelLists
from dcvx._problem.constraints.homogeneous import Homogeneous

__all__ = ["CONSTRAINTS", "Constraint", "KernelLists", "constraints_of"]

CONSTRAINTS: tuple[type[Constraint], ...] = (Homogeneous,)


def constraints_of(settings: Mapping[str, Any]) -> tuple[Constraint, ...]:
    """Those that the estimator's parameters, or a store's facts, ask for."""
    return tuple(kind.of(settings[kind.name]) for kind in CONSTRAINTS if settings.get(kind.name))
