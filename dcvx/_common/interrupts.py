"""Ctrl-C must never be lost, and must not leave work half done, such as a write in zarr's own thread."""

import _thread
import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from types import FrameType
from typing import Any


@contextmanager
def interrupt_enforced() -> Iterator[None]:
    """End the block in a KeyboardInterrupt after Ctrl-C, even if code in it drops that or raises something else.

    Python itself drops one that lands in a destructor, or in a callback from C.
    """
    if not _is_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    is_open, was_pressed, report = True, False, sys.unraisablehook

    class Interrupt(KeyboardInterrupt):
        def __del__(self) -> None:
            # An interrupt that is freed inside the block was dropped, so it is sent again until one gets through.
            if is_open:
                threading.Timer(0.01, repeat).start()

    def repeat() -> None:
        if is_open:
            _thread.interrupt_main()

    def interrupt(*_: object) -> None:
        nonlocal was_pressed
        was_pressed = True
        logging.disable()  # Dask logs a traceback for each task that is cut off.
        raise Interrupt

    def report_others(dropped: Any) -> None:
        if dropped.exc_type is not Interrupt:
            report(dropped)

    try:
        sys.unraisablehook = report_others
        signal.signal(signal.SIGINT, interrupt)
        yield
    finally:
        is_open, sys.unraisablehook = False, report
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if was_pressed:
            raise KeyboardInterrupt


@contextmanager
def interrupt_deferred() -> Iterator[None]:
    """Hold back Ctrl-C until the end of the block. A second one acts at once, as a store may never answer."""
    handler = signal.getsignal(signal.SIGINT)
    if not _is_main_thread() or not callable(handler):
        yield
        return
    held: list[tuple[int, FrameType | None]] = []

    def hold(number: int, frame: FrameType | None) -> None:
        held.append((number, frame))
        signal.signal(signal.SIGINT, handler)

    try:
        signal.signal(signal.SIGINT, hold)
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


@contextmanager
def children_deaf_to_interrupts() -> Iterator[None]:
    """Keep Ctrl-C from the threads and processes started in the block. A terminal would send it to all of them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Starting it later would lift the mask.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
