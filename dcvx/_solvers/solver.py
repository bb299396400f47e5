"""What the main loop asks of a method.

What a user can set inside a method: the block solver, and the entries of `method_options`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

from dcvx._certificate.bounds import Iterate, Schedule
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.resources import Footprint, Resources, Size
from dcvx._problem.constraints import CONSTRAINTS
from dcvx._problem.options import Options
from dcvx._problem.stored_lists import StoredLists
from dcvx._problem.theta import Generation


@dataclass(frozen=True)
class Tuning:
    block_solver: str = "alcc-newton"
    stop: str = "certificate"  # or "paper"
    as_printed: bool = False
    b_theta: float | None = None  # B_θ, in the user's units
    inner: str = "mapg"  # or "apg"
    inner_step: float = 0.5  # in units of 1/L
    max_inner: float = 200_000  # ℓ_max soon runs into the billions
    mu: float | None = None  # μ₁, in the solvers' units like τ₁ and α₁
    tau: float | None = None
    alpha_y: float | None = None
    alpha_xi: float | None = None
    c: float = 4.0
    kappa: float = 0.01
    step: float = 4.0  # t₁, in units of 1/N

    @classmethod
    def of(cls, options: Options) -> Self:
        return cls(options.block_solver, **options.method_options)


if TYPE_CHECKING:
    from dcvx._solvers.papg.column_theta import WrittenColumns

Snapshot = Any  # all that a method needs to carry on: a record of its own, which the store's schema lays out

MODELS = frozenset({"slope_bounds", "lipschitz", "loss", "linear_features", *(kind.name for kind in CONSTRAINTS)})


class Storage(Protocol):
    """Where tasks put what is too large to pass through the driver."""

    def new_generation(self) -> Generation: ...

    def new_lists(self) -> StoredLists: ...

    def new_columns(self) -> "WrittenColumns": ...


class Solver(ABC):
    patience: ClassVar[int]  # iterations without a better gap before the method counts as stalled
    models: ClassVar[frozenset[str]] = frozenset({"slope_bounds"})  # the options that it can fit
    is_decomposed: ClassVar[bool] = False  # whether it has a block solver
    has_long_iterations: ClassVar[bool] = False  # beside which a certificate costs nothing
    commits_by_time: ClassVar[bool] = False  # and not after every iteration
    first_gamma: ClassVar[float] = 1e-2  # on the way to zero
    most_iterations: ClassVar[int | None] = None  # where the user sets no limit

    def __init__(self, flow: Flow, storage: Storage, tuning: Tuning, start: Snapshot | None) -> None:
        """Begin cold, or from a snapshot, which may have been taken at another γ."""
        self._flow, self._storage, self._tuning = flow, storage, tuning

    @classmethod
    def refused(cls, options: Options) -> list[str]:
        """Those of the options in use that it cannot fit."""
        return [name for name in options.models if name not in cls.models]

    @staticmethod
    @abstractmethod
    def block_size_for(points: int, tuning: Tuning, slots: int = 1) -> int:
        """Where `slots` tasks can run at once."""

    @classmethod
    def block_size_on(cls, resources: Resources, points: int, tuning: Tuning) -> int:
        return cls.block_size_for(points, tuning, resources.slots)

    @classmethod
    @abstractmethod
    def footprint(cls, size: Size, resources: Resources, tuning: Tuning, on_disk: bool) -> Footprint:
        """The projected peaks, with or without a store to keep state in."""

    def schedule(self) -> Schedule:
        """Of the certificates, unless it has long iterations."""
        return Schedule(self._flow.problem.size)

    @abstractmethod
    def step(self, deadline: float) -> Iterate:
        """An inner loop that has no end in sight gives up at the `deadline`, which is a `time.time()`."""

    @abstractmethod
    def snapshot(self) -> Snapshot: ...
