"""The process of the `dcvx` command."""

import _thread
import logging
import signal
import sys
import threading
from typing import Any

from dcvx._cli import main


def _run() -> None:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt_quietly)
    sys.unraisablehook = _repeat_lost_interrupt
    sys.exit(main())


def _interrupt_quietly(*_: object) -> None:
    logging.disable()  # Dask logs a traceback for each task that is cut off
    raise KeyboardInterrupt


def _repeat_lost_interrupt(lost: Any) -> None:
    """Python drops a Ctrl-C that lands in a destructor, or in one of the compiler's callbacks."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(lost)


if __name__ == "__main__":
    _run()
