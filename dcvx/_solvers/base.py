"""What the main loop asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.room import Needs, Room, Size
from dcvx._kept_lists import KeptLists
from dcvx._kernels.jit import Floats
from dcvx._problem import NO_COEF, Fit
from dcvx._solvers.tuning import Tuning
from dcvx._theta import Generation, Theta

# Names to arrays, numbers, values of θ, and further snapshots: all that a store has to keep.
Snapshot = Mapping[str, Any]

MODELS = frozenset({"slope_bounds", "lipschitz", "homogeneous", "loss", "linear_features"})


class Iterate(NamedTuple):
    fit: Fit  # need not be feasible
    theta: Theta
    lower_bound: float  # that theta proves
    unrest: float  # any measure that falls in proportion to the violations; it times the certificates
    duality_gap: float  # the paper's two measures
    infeasibility: float
    working_set: int  # the pairs that the method holds a multiplier for
    coef: Floats = NO_COEF


class Keeper(Protocol):
    """Where tasks put what is too large to pass through the driver."""

    def new_generation(self) -> Generation: ...

    def new_lists(self) -> KeptLists: ...


class Solver(ABC):
    patience: ClassVar[int]  # iterations without a better gap before the method counts as stalled
    models: ClassVar[frozenset[str]] = frozenset({"slope_bounds"})  # the options that it can fit
    is_decomposed: ClassVar[bool] = False  # whether it has a block solver
    has_long_iterations: ClassVar[bool] = False  # beside which a certificate costs nothing
    first_gamma: ClassVar[float] = 1e-2  # on the way to zero
    most_iterations: ClassVar[int | None] = None  # where the user sets no limit

    def __init__(self, flow: Flow, keeper: Keeper, tuning: Tuning, start: Snapshot | None) -> None:
        """Begin cold, or from a snapshot, which may have been taken at another γ."""
        self._flow, self._keeper, self._tuning = flow, keeper, tuning

    @staticmethod
    @abstractmethod
    def block_size_for(points: int, tuning: Tuning) -> int: ...

    @classmethod
    @abstractmethod
    def needs(cls, size: Size, room: Room, tuning: Tuning, on_disk: bool) -> Needs:
        """The projected peaks, with or without a store to keep state in."""

    @abstractmethod
    def step(self, deadline: float) -> Iterate:
        """An inner loop that has no end in sight gives up at the `deadline`, which is a `time.time()`."""

    @abstractmethod
    def snapshot(self) -> Snapshot: ...
