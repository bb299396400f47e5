"""What a fit tells its observers while it runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Progress:
    """The state of a running fit after an iteration. The bounds are the best so far at this γ."""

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


@dataclass(frozen=True)
class Observers:
    listeners: Sequence[Listener] = ()
    announcers: Sequence[Announce] = ()

    def announce(self, phase: str, detail: str = "") -> None:
        for announcer in self.announcers:
            announcer(phase, detail)

    def notify(self, progress: Progress) -> None:
        for listener in self.listeners:
            listener(progress)
