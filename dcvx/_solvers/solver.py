"""What the main loop asks of a method, and what a method is given: its tuning and its storage."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from dcvx._certificate.bounds import Bounds, Iterate, Schedule
from dcvx._common.parts import Generation
from dcvx._dataflow.flow import Flow
from dcvx._dataflow.resources import Footprint, Resources, Size
from dcvx._problem.constraints import CONSTRAINTS
from dcvx._problem.options import Options
from dcvx._problem.problem import Problem
from dcvx._problem.theta import ShardedLists, Theta, TiledTheta

Snapshot = Any  # It is all that a method needs to carry on. Each has its own record, which the store's schema lays out.

# These are the options that go beyond monotone least squares. A method may fit only some of them.
MODELS = frozenset({"slope_bounds", "lipschitz", "loss", "linear_features", *(kind.name for kind in CONSTRAINTS)})


@dataclass(frozen=True)
class Tuning:
    """The block solver and the entries of `method_options`. docs/paper.md explains them, in the paper's notation."""

    block_solver: str = "alcc-newton"
    stop: str = "certificate"  # The other rule is "paper".
    as_printed: bool = False
    b_theta: float | None = None  # It is B_θ, in the user's units.
    inner: str = "mapg"  # The other inner method is "apg".
    inner_step: float = 0.5  # It is in units of 1/L.
    max_inner: float = 200_000  # It caps ℓ_max, which soon runs into the billions.
    mu: float | None = None  # This and the next three are ALCC's first values, in the solvers' units.
    tau: float | None = None
    alpha_y: float | None = None
    alpha_xi: float | None = None
    c: float = 4.0
    kappa: float = 0.01
    step: float = 4.0  # It is the subgradient method's first step, in units of 1/N.

    @classmethod
    def of(cls, options: Options) -> Self:
        return cls(options.block_solver, **options.method_options)


class Storage(Protocol):
    """The place where tasks put what is too large to pass through the driver. Each call opens a new generation."""

    def new_generation(self) -> Generation: ...

    def new_lists(self) -> ShardedLists: ...

    def new_tiles(self) -> TiledTheta: ...

    def commit(self, checkpoint: Any) -> None:
        """Keep what the loop's checkpoint uses, and free the rest."""

    def lasting(self, theta: Theta) -> Theta:
        """Return θ in a form that can still be read after the fit."""


class Solver(ABC):
    """A method, which gives one iterate after another. The main loop certifies them and decides when to stop."""

    patience: ClassVar[int]  # After so many iterations without a better gap, the method has stalled.
    models: ClassVar[frozenset[str]] = frozenset({"slope_bounds"})  # It can fit these of `MODELS`.
    is_decomposed: ClassVar[bool] = False  # A decomposed method has a block solver.
    has_long_iterations: ClassVar[bool] = False  # Beside a long iteration a certificate is cheap, so each gets one.
    commits_by_time = False  # Otherwise it commits after every iteration.
    first_gamma: ClassVar[float] = 1e-2  # The path to γ = 0 starts here.
    most_iterations: ClassVar[int | None] = None  # It applies if the user sets no limit.
    iterations_per_gamma = 0  # So many keep the method near the path to γ = 0. With none, each γ has to be solved.

    def __init__(self, flow: Flow, storage: Storage, tuning: Tuning, start: Snapshot | None) -> None:
        """Begin cold, or from a snapshot, which may have been taken at another γ."""
        self._flow, self._storage, self._tuning = flow, storage, tuning

    @classmethod
    def first_gamma_for(cls, problem: Problem) -> float:
        return cls.first_gamma

    @classmethod
    def refused(cls, options: Options) -> list[str]:
        """Return the options in use that this method cannot fit."""
        return [name for name in options.models if name not in cls.models]

    @staticmethod
    @abstractmethod
    def block_size_for(points: int, tuning: Tuning, slots: int = 1) -> int:
        """Return the block size that suits this method when `slots` tasks can run at once."""

    @classmethod
    def block_size_on(cls, resources: Resources, points: int, tuning: Tuning) -> int:
        return cls.block_size_for(points, tuning, resources.slots)

    @staticmethod
    def smaller_block(block_size: int, points: int, resources: Resources) -> int:
        """Return the block size to try next, if this one needs too much memory."""
        return -(-block_size // 2)

    @classmethod
    @abstractmethod
    def footprint(cls, size: Size, resources: Resources, tuning: Tuning, on_disk: bool) -> Footprint:
        """Project the peaks of memory and disk, with the multipliers kept either on disk or in memory."""

    def first_bounds(self) -> Bounds:
        """Return the bounds that hold before any iteration."""
        problem = self._flow.problem
        return Bounds.initial(problem, problem.flattest_fit(), np.zeros(problem.datafit.n_terms))

    def schedule(self) -> Schedule:
        """Return the rule for when to certify an iterate. A method with long iterations needs none."""
        return Schedule(self._flow.problem.size)

    @abstractmethod
    def step(self, deadline: float) -> Iterate:
        """Take one iteration. An inner loop with no end in sight gives up at `deadline`, which is a `time.time()`."""

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """Return the state from which a new solver of this class carries on."""
