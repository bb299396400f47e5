"""Progress on standard error: a live bar in a terminal, and plain lines into a pipe."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from dcvx._common.events import Announce, Delay, Listener, Progress

_SECONDS_BETWEEN_LINES, _SECONDS_BEFORE_COUNTING = 5.0, 3.0
# What these say is too long for the bar, and worth keeping.
_PHASES_WITH_A_LINE = ("choosing", "planning", "resuming", *Delay)


@contextmanager
def progress_display() -> Iterator[tuple[Listener, Announce]]:
    """Show a fit's progress for the length of a block. It gives the two functions that feed the display."""
    console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
    if not (console.is_terminal or console.is_jupyter):
        lines = _PlainDisplay(console)
        yield lines.update, lines.announce
        return
    phase, detail = (bars.TextColumn(f"{{task.fields[{name}]}}", markup=False) for name in ("phase", "detail"))
    columns = bars.SpinnerColumn(), phase, bars.BarColumn(10), detail, bars.TimeElapsedColumn()
    with bars.Progress(*columns, console=console, redirect_stdout=False, refresh_per_second=5) as bar:
        task = bar.add_task("", total=1.0, phase="starting", detail="")

        def announce(phase: str, detail: str) -> None:
            bar.update(task, phase=phase)
            if detail and phase in _PHASES_WITH_A_LINE:
                console.print(f"{phase}: {detail}")
            elif detail:  # Without one, the last iteration stays in view.
                bar.update(task, detail=detail)

        def update(event: Progress) -> None:
            bar.update(task, completed=_share_done(event), detail=_describe(event))

        yield update, announce
        bar.update(task, phase="done")


def occasional_lines(quiet: bool) -> Announce:
    """Return a function that prints what it is told now and then, but not in a short run."""
    next_line = math.inf if quiet else time.monotonic() + _SECONDS_BEFORE_COUNTING

    def announce(phase: str, detail: str) -> None:
        nonlocal next_line
        if time.monotonic() >= next_line:
            print(f"{phase}: {detail}", file=sys.stderr)
            next_line = time.monotonic() + _SECONDS_BETWEEN_LINES

    return announce


class _PlainDisplay:
    """Prints a line whenever the phase or γ has changed or the gap has halved, and otherwise now and then."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._last: Progress | None = None
        self._announced: dict[str, float] = {}

    def announce(self, phase: str, detail: str) -> None:
        is_due = time.monotonic() - self._announced.get(phase, -math.inf) >= _SECONDS_BETWEEN_LINES
        if detail and (is_due or phase in _PHASES_WITH_A_LINE):
            self._console.print(f"{phase}: {detail}")
            self._announced[phase] = time.monotonic()

    def update(self, event: Progress) -> None:
        last = self._last
        if (
            last is None
            or event.gap <= last.gap / 2
            or event.gap <= event.tol < last.gap
            or event.gamma != last.gamma
            or event.seconds - last.seconds >= _SECONDS_BETWEEN_LINES
        ):
            self._console.print(f"{event.seconds:7.1f} s  {_describe(event)}  gamma {event.gamma:.3g}")
            self._last = event


def _describe(event: Progress) -> str:
    return f"iteration {event.iteration}  gap {event.gap:.1e} (tol {event.tol:.0e})"


def _share_done(event: Progress) -> float:
    """Return the share of the digits of `tol` that the gap has reached, since it falls geometrically."""
    return math.log(min(max(event.gap, event.tol), 1.0)) / math.log(event.tol)
