"""The `dcvx` command. `parser` lists its commands and their flags, and names the module that does each one's work."""

import gc
import io
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from importlib import import_module

from dcvx._cli.console import PIPE_CLOSED, explain
from dcvx._cli.parser import COMMANDS, build_parser
from dcvx._common.interrupts import interrupt_deferred, interrupt_enforced


def main(words: Sequence[str] | None = None) -> int:
    """Run the command that these words give, or else those of the process, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column may have a name that the console cannot encode. Standard error escapes such letters already.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(words)
    try:
        with interrupt_enforced():
            run = _imported(arguments.command, is_own_process=words is None)
            status = run(arguments)
            sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Otherwise Python complains again at exit.
        return PIPE_CLOSED
    except (Exception, KeyboardInterrupt) as error:
        return explain(error, arguments)


def _imported(command: str, is_own_process: bool) -> Callable[[Namespace], int]:
    """Import the function that does a command's work, and with it the libraries."""
    # Modules last as long as the process, so the garbage collector need not search them, now or at the exit.
    if is_own_process:
        gc.disable()
    with interrupt_deferred():  # Some libraries take Ctrl-C for a failed import.
        module = import_module(f"dcvx._cli.{COMMANDS[command].module}")
    if is_own_process:
        gc.freeze()
        gc.enable()
    return getattr(module, command)
