"""What a fit tells its observers while it runs, and what it reports when it has finished."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum
from typing import Any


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

    __module__ = "dcvx"  # Pickles name it by its public path.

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
Announce = Callable[[str, str], object]  # It is told a fit's phase, such as "reading rows", and a few words on it.


class Delay(StrEnum):
    """Something that can hold up any phase of a fit."""

    COMPILING = "compiling"
    WAITING = "waiting"


class Observers:
    """Those who watch one fit. Its listeners are told of its iterations, and its announcers of its phases."""

    def __init__(self, listeners: Sequence[Listener] = (), announcers: Sequence[Announce] = ()) -> None:
        self.listeners, self.announcers = list(listeners), list(announcers)
        self.method = ""  # The fit sets this once it has chosen a method.
        self.model: Any = None  # Its caller sets this to the finished model, whose status the dashboard shows.
        self.bytes_read = self.bytes_written = 0
        self._phase, self._lock = "", threading.Lock()

    def add(self, listener: Listener, announcer: Announce) -> None:
        self.listeners.append(listener)
        self.announcers.append(announcer)

    def announce(self, phase: str, detail: str = "") -> None:
        self._phase = phase
        self.announce_delay(phase, detail)

    def announce_delay(self, delay: str, detail: str = "") -> None:
        """Show a `Delay` in place of the phase, until `end_delay` brings the phase back."""
        for announcer in self.announcers:
            announcer(str(delay), detail)

    def end_delay(self) -> None:
        self.announce_delay(self._phase)

    def notify(self, progress: Progress) -> None:
        for listener in self.listeners:
            listener(progress)

    def count_bytes(self, read: int, written: int) -> None:
        with self._lock:
            self.bytes_read += read
            self.bytes_written += written

    @contextmanager
    def as_current(self) -> Iterator[None]:
        """Make these the observers that `announce_phase` and `count_bytes` report to from this thread."""
        token = current_observers.set(self)
        try:
            yield
        finally:
            current_observers.reset(token)


current_observers: ContextVar[Observers | None] = ContextVar("current_observers", default=None)


def announce_phase(phase: str, detail: str = "") -> None:
    """Tell the observers what the driver is doing now. Without a `detail` no line is printed, so it may come often."""
    if observers := current_observers.get():
        observers.announce(phase, detail)


def count_bytes(read: int = 0, written: int = 0) -> None:
    """Add to the bytes that the fit has read from its store and written to it. This works in a worker's task too."""
    if observers := current_observers.get():
        observers.count_bytes(int(read), int(written))


def log_delay(phase: str, detail: str) -> None:
    """Log a `Delay`, so that even a user who asked for no progress is told why nothing happens."""
    if detail and phase in tuple(Delay):
        logging.getLogger("dcvx").warning("dcvx is %s: %s", phase, detail)


@dataclass(frozen=True, kw_only=True)
class Report:
    """What was proved about a fit, in your units. The optimum lies between `lower_bound` and `objective`.

    Attributes
    ----------
    status : str
        It is "optimal" if ``gap <= tol`` was proved. Otherwise it says why the fit stopped ("max_iter", "max_time",
        "stalled", "numerical_error" or "paper_rule"), or how the model was derived ("compressed" or "smoothed"). A
        frontier with multiplicative errors is "stationary" at best, and its bounds are those of its last step.
    objective : float
        The objective of the returned fit, which is feasible.
    lower_bound : float
        The dual value of the multipliers. No feasible fit has a lower objective.
    gap : float
        (objective − lower_bound) / objective.
    n_iter : int
        The number of iterations.
    method : str
        The algorithm that was used.
    gamma : float
        The γ for which the bounds hold. With ``gamma=0``, it is the last one on the way to zero.
    seconds : float
        The time spent iterating, over all runs on the same store.
    n_rows : int
        The number of training rows.
    n_points : int
        The number of distinct points with positive weight, or of cells.
    reduced : bool
        Whether `max_points` put cells in the place of the rows. The bounds are then for the fit to the cells.
    block_size : int
        The number of points in a block.
    gamma_zero : str
        How an optimal fit with ``gamma=0`` ended. It is "proved" if the loss is within `tol` of `loss_lower_bound`, or
        is next to zero. It is "observed" if the loss only stopped falling with γ. For every other fit it is empty.
    loss_lower_bound : float
        With ``gamma=0``, no feasible fit has a lower loss, whatever its slopes. It is zero where no more is known.

    Examples
    --------
    >>> import dcvx
    >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
    >>> model = dcvx.ConvexRegressor().fit(X, y)
    >>> model.report_.status, model.report_.gap <= model.tol
    ('optimal', True)
    """

    __module__ = "dcvx"  # Pickles name it by its public path.

    status: str
    objective: float
    lower_bound: float
    gap: float
    n_iter: int
    method: str
    gamma: float
    seconds: float
    n_rows: int
    n_points: int
    reduced: bool
    block_size: int
    gamma_zero: str = ""
    loss_lower_bound: float = 0.0
