"""Progress on standard error: a live bar in a terminal, and plain lines into a pipe."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from dcvx._diagnostics.compiling import compilation_notice
from dcvx._report import Listener, Progress

_SECONDS_BETWEEN_LINES = 5.0


@contextmanager
def progress_display() -> Iterator[Listener]:
    with _display() as listener, compilation_notice():
        yield listener


@contextmanager
def _display() -> Iterator[Listener]:
    console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
    if not (console.is_terminal or console.is_jupyter):
        yield _Lines(console)
        return
    columns = (
        bars.SpinnerColumn(),
        bars.BarColumn(20),
        bars.TextColumn("{task.description}"),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(*columns, console=console, redirect_stdout=False, refresh_per_second=5) as bar:
        task = bar.add_task("starting", total=1.0)
        yield lambda event: bar.update(task, completed=_share_done(event), description=_describe(event))


class _Lines:
    """A line whenever the gap has halved or γ has changed, and otherwise now and then."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._last: Progress | None = None

    def __call__(self, event: Progress) -> None:
        last = self._last
        if (
            last is None
            or event.gap <= last.gap / 2
            or event.gap <= event.tol < last.gap
            or event.gamma != last.gamma
            or event.seconds - last.seconds >= _SECONDS_BETWEEN_LINES
        ):
            self._console.print(f"{event.seconds:7.1f} s  {_describe(event)}")
            self._last = event


def _describe(event: Progress) -> str:
    return f"iteration {event.iteration}  gap {event.gap:.1e} (tol {event.tol:.0e})  gamma {event.gamma:.3g}"


def _share_done(event: Progress) -> float:
    """The gap falls geometrically, so count its digits."""
    return math.log(min(max(event.gap, event.tol), 1.0)) / math.log(event.tol)
