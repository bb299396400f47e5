"""What a fit tells its observers while it runs."""

import logging
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Progress:
    """The state of a running fit after an iteration, as a `callback` receives it.

    Attributes
    ----------
    iteration : int
        The number of iterations so far.
    seconds : float
        The time spent on them.
    gamma : float
        The γ in use, which falls during a fit with ``gamma=0``.
    objective : float
        The objective of the best feasible fit so far at this γ.
    lower_bound : float
        The best lower bound so far at this γ.
    gap : float
        The relative gap between the two.
    tol : float
        The gap at which the fit stops.
    loss : float
        The loss of the iterate, which need not be feasible.
    duality_gap : float
        The paper's θᵀCη, at the iterate.
    infeasibility : float
        The 2-norm of the iterate's violations of the constraints.
    normalized_duality_gap : float
        `duality_gap` divided by the number of pairs of points.
    normalized_infeasibility : float
        `infeasibility` divided by the root of that number.
    working_set : int
        The number of pairs that the method holds a multiplier for.
    block_seconds : tuple of float
        The seconds that each block's task took in this iteration. It is empty for a method without blocks.

    Examples
    --------
    >>> import dcvx
    >>> seen = []
    >>> model = dcvx.ConvexRegressor(callback=seen.append).fit([[0], [1], [2], [3]], [2.0, 0.0, 1.0, 1.0])
    >>> seen[-1].iteration == model.n_iter_
    True
    """

    __module__ = "dcvx"  # pickles name it by its public path

    iteration: int
    seconds: float
    gamma: float
    objective: float
    lower_bound: float
    gap: float
    tol: float
    loss: float
    duality_gap: float
    infeasibility: float
    normalized_duality_gap: float
    normalized_infeasibility: float
    working_set: int
    block_seconds: tuple[float, ...] = ()


Listener = Callable[[Progress], object]
Announce = Callable[[str, str], object]  # told a fit's phase, and a few words on it


@dataclass
class Observers:
    listeners: Sequence[Listener] = ()
    announcers: Sequence[Announce] = ()
    _phase: str = field(default="", init=False)

    def announce(self, phase: str, detail: str = "") -> None:
        self._phase = phase
        self.announce_delay(phase, detail)

    def announce_delay(self, phase: str, detail: str = "") -> None:
        """Announce something that can hold up any phase: compiling, or waiting for the cluster."""
        for announcer in self.announcers:
            announcer(phase, detail)

    def end_delay(self) -> None:
        self.announce_delay(self._phase)

    def notify(self, progress: Progress) -> None:
        for listener in self.listeners:
            listener(progress)


def log_waiting(phase: str, detail: str) -> None:
    """Even a user who asked for no progress is told why nothing happens."""
    if phase in ("waiting", "compiling") and detail:
        logging.getLogger("dcvx").warning("dcvx is %s: %s", phase, detail)


# Those of the fit that this thread is running, for code that lies far below it.
current_observers: ContextVar[Observers | None] = ContextVar("current_observers", default=None)
