"""Gathering all that watches one fit: the progress display, the dashboard's page and the user's callback."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from dcvx._common.events import Listener, Observers, current_observers, log_waiting
from dcvx._diagnostics.compiling import compilation_watched
from dcvx._diagnostics.dashboard import dashboard_feed
from dcvx._diagnostics.progress import Display, progress_display


@contextmanager
def observers_of_fit(verbose: bool, callback: Listener | None) -> Iterator[Observers]:
    with ExitStack() as stack:
        displays = [stack.enter_context(progress_display()) if verbose else Display(lambda _: None, log_waiting)]
        if feed := stack.enter_context(dashboard_feed()):
            displays.append(Display(feed.update, feed.announce))
        listeners = [display.update for display in displays] + ([callback] if callback else [])
        observers = Observers(listeners, [display.announce for display in displays])
        stack.callback(current_observers.reset, current_observers.set(observers))
        stack.enter_context(compilation_watched(observers))
        observers.announce("reading rows")
        yield observers
