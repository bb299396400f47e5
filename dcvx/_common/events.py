"""What a fit tells its observers while it runs."""

import logging
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Progress:
    """The state of a running fit after an iteration. The bounds are the best so far at this γ."""

    __module__ = "dcvx"  # pickles name it by its public path

    iteration: int
    seconds: float
    gamma: float
    objective: float
    lower_bound: float
    gap: float
    tol: float
    loss: float
    """Of the iterate, which need not be feasible. Likewise the paper's measures below."""
    duality_gap: float
    infeasibility: float
    normalized_duality_gap: float
    normalized_infeasibility: float
    working_set: int
    """The pairs that the method holds a multiplier for."""
    block_seconds: tuple[float, ...] = ()
    """The seconds that each block's task took in this iteration. Empty for a method without blocks."""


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
    if phase == "waiting":
        logging.getLogger("dcvx").warning("dcvx is waiting: %s", detail)


# Those of the fit that this thread is running, for code that lies far below it.
current_observers: ContextVar[Observers | None] = ContextVar("current_observers", default=None)
