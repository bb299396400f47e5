"""The `dcvx` command. Each of its commands is one module, which `parser` lists."""

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from dcvx._cli.console import PIPE_CLOSED, explain
from dcvx._cli.parser import COMMANDS, build_parser
from dcvx._common.interrupts import interrupt_deferred, interrupt_enforced


def main(words: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(words)
    try:
        with interrupt_enforced():
            _import_stack(arguments.command, is_own_process=words is None)
            status: int = COMMANDS[arguments.command].run(arguments)
            sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
        return PIPE_CLOSED
    except (Exception, KeyboardInterrupt) as error:
        return explain(error, arguments)


def _import_stack(command: str, is_own_process: bool) -> None:
    """Modules last as long as the process, so the garbage collector need not search them, now or at the exit."""
    if is_own_process:
        gc.disable()
    with interrupt_deferred():  # some libraries take Ctrl-C for a failed import
        import_module("dcvx._cli.choices" if command == "fit" else "dcvx._estimators")
        import_module("dcvx._files.input_files")
    if is_own_process:
        gc.freeze()
        gc.enable()
