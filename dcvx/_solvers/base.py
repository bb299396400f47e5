"""What the main loop asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

from dcvx._dataflow.flow import Flow
from dcvx._problem import Fit, Forces
from dcvx._theta import Generation, Theta

# Names to arrays, numbers, values of θ, and further snapshots: all that a store has to keep.
Snapshot = Mapping[str, Any]


class Iterate(NamedTuple):
    fit: Fit  # need not be feasible
    theta: Theta
    forces: Forces  # of theta
    infeasibility: float  # in any measure that falls in proportion to the violations


class Solver(ABC):
    patience: ClassVar[int]  # iterations without a better gap before the method counts as stalled

    def __init__(self, flow: Flow, new_generation: Callable[[], Generation], start: Snapshot | None) -> None:
        """Begin cold, or from a snapshot, which may have been taken at another γ."""
        self._flow, self._new_generation = flow, new_generation

    @staticmethod
    @abstractmethod
    def block_size_for(points: int) -> int: ...

    @abstractmethod
    def step(self) -> Iterate: ...

    @abstractmethod
    def snapshot(self) -> Snapshot: ...
