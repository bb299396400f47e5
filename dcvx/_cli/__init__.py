"""The `dcvx` command. Results go to standard output, and all else to standard error."""

import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from dcvx._cli.parser import build_parser
from dcvx._common.interrupts import interrupt_deferred, interrupt_enforced

_FAILED, _BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


def main(words: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(words)
    try:
        with interrupt_enforced():
            with interrupt_deferred():  # some libraries take Ctrl-C for a failed import
                from dcvx._cli import commands  # takes seconds, which --help should not wait for

            status: int = getattr(commands, arguments.command)(arguments)
            sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
        return _PIPE_CLOSED
    except (ValueError, OSError) as error:
        print(f"dcvx: error: {error}{_way_out(str(error), arguments)}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, ValueError) else _FAILED
    except KeyboardInterrupt:
        resumes = arguments.command == "fit" and arguments.out
        print("dcvx: interrupted." + (" The same command resumes the fit." if resumes else ""), file=sys.stderr)
        return _INTERRUPTED


def _way_out(message: str, arguments: Namespace) -> str:
    if "has a missing value" in message:
        return " --drop-missing leaves such rows out."
    if any(f"{name!r} has text".casefold() in message.casefold() for name in getattr(arguments, "linear", ())):
        return " If it holds categories, name it in --categorical."
    return ""
