"""What the main loop asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.room import Needs, Room, Size
from dcvx._problem import Fit, Forces
from dcvx._theta import Generation, KeptLists, Theta

# Names to arrays, numbers, values of θ, and further snapshots: all that a store has to keep.
Snapshot = Mapping[str, Any]


class Iterate(NamedTuple):
    fit: Fit  # need not be feasible
    theta: Theta
    forces: Forces  # of theta
    infeasibility: float  # in any measure that falls in proportion to the violations


class Keeper(Protocol):
    """Where tasks put what is too large to pass through the driver."""

    def new_generation(self) -> Generation: ...

    def new_lists(self) -> KeptLists: ...


class Solver(ABC):
    patience: ClassVar[int]  # iterations without a better gap before the method counts as stalled

    def __init__(self, flow: Flow, keeper: Keeper, start: Snapshot | None) -> None:
        """Begin cold, or from a snapshot, which may have been taken at another γ."""
        self._flow, self._keeper = flow, keeper

    @staticmethod
    @abstractmethod
    def block_size_for(points: int) -> int: ...

    @staticmethod
    @abstractmethod
    def needs(size: Size, room: Room, on_disk: bool) -> Needs:
        """The projected peaks, with or without a store to keep state in."""

    @abstractmethod
    def step(self) -> Iterate: ...

    @abstractmethod
    def snapshot(self) -> Snapshot: ...
