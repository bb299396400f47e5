"""Telling the user why a command ended early, and whose fault that is."""

import traceback
from argparse import Namespace

from dcvx import __version__
from dcvx._cli.console import BAD_INPUT, FAILED, INTERRUPTED, say
from dcvx._common.errors import ClusterError, MissingValueError, OtherFitError, TextCellError, is_refusal


def explain(error: BaseException, arguments: Namespace) -> int:
    """Print what happened, and return the exit status. Only a bug gets more than one line."""
    resumes = " The same command resumes the fit." if arguments.command == "fit" and arguments.out else ""
    if isinstance(error, KeyboardInterrupt):
        say(f"dcvx: interrupted.{resumes}")
        return INTERRUPTED
    if is_refusal(error):
        say(f"dcvx: error: {error}{_remedy(error, arguments)}")
        return BAD_INPUT
    if isinstance(error, ClusterError):
        say(f"dcvx: error: {error}{resumes or ' With --out, the same command would resume the fit.'}")
    elif isinstance(error, MemoryError):
        say(f"dcvx: error: Out of memory{f' ({error})' if str(error) else ''}.{resumes}")
    elif isinstance(error, OSError):
        say(f"dcvx: error: {error}")
    else:
        traceback.print_exception(error)
        say(f"dcvx: internal error: This is a bug in dcvx {__version__}. Please report it, with the lines above.")
    return FAILED


def _remedy(error: BaseException, arguments: Namespace) -> str:
    if isinstance(error, MissingValueError):
        return " --drop-missing leaves such rows out."
    if isinstance(error, OtherFitError) and hasattr(arguments, "overwrite"):
        return " --overwrite replaces it."
    linear = [f"Column {name!r}".casefold() for name in getattr(arguments, "linear", ())]
    if isinstance(error, TextCellError) and error.label.casefold() in linear:
        return " If it holds categories, name it in --categorical."
    return ""
