"""What a fit tells its user, while it runs and when it is done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Report:
    """What was proved about a fit, in the user's units. The optimum lies between the two bounds."""

    status: str
    """It is "optimal" if `gap <= tol` was proved; otherwise "max_iter", "max_time", "stalled" or "paper_rule"."""
    objective: float
    """The objective of the returned fit, which is feasible."""
    lower_bound: float
    """The dual value of the multipliers."""
    gap: float
    """(objective − lower_bound) / objective"""
    n_iter: int
    method: str
    gamma: float
    """The γ for which the bounds hold. With `gamma=0`, the last one on the way to zero."""
    seconds: float
    """Time spent iterating, over all runs on the same store."""
    n_rows: int
    n_points: int
    """Distinct points with positive weight, or cells."""
    reduced: bool
    """Whether `max_points` put cells in the place of the rows. The bounds are then for the fit to the cells."""
    block_size: int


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


Listener = Callable[[Progress], object]
Announce = Callable[[str, str], object]  # told a fit's phase, and a few words on it


@dataclass(frozen=True)
class Audience:
    listeners: Sequence[Listener] = ()
    announcers: Sequence[Announce] = ()

    def announce(self, phase: str, detail: str = "") -> None:
        for announcer in self.announcers:
            announcer(phase, detail)

    def notify(self, progress: Progress) -> None:
        for listener in self.listeners:
            listener(progress)
