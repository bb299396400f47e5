"""The `dcvx` command. Each of its commands is one module, which `parser` lists."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from dcvx._cli.console import PIPE_CLOSED
from dcvx._cli.failures import explain
from dcvx._cli.parser import COMMANDS, build_parser
from dcvx._common.interrupts import interrupt_deferred, interrupt_enforced


def main(words: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(words)
    try:
        with interrupt_enforced():
            with interrupt_deferred():  # some libraries take Ctrl-C for a failed import
                import_module("dcvx._estimators")
                import_module("dcvx._io.files")
            status: int = COMMANDS[arguments.command].run(arguments)
            sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
        return PIPE_CLOSED
    except (Exception, KeyboardInterrupt) as error:
        return explain(error, arguments)
