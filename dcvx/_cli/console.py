"""What the commands give back: results on standard output, all else on standard error, and an exit status.

Telling the user why a command ended early, and whose fault that is.
"""

import json
import sys
import traceback
from argparse import Namespace
from typing import TYPE_CHECKING

from dcvx import __version__
from dcvx._common.errors import ClusterError, InputError, MissingValueError, OtherFitError, TextCellError

if TYPE_CHECKING:
    from dcvx._model.interface import FittedModel

DONE, FAILED, BAD_INPUT, STOPPED_EARLY, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 3, 130, 141


def say(message: str) -> None:
    print(message, file=sys.stderr)


def print_result(model: "FittedModel", location: str | None, as_json: bool) -> None:
    from dcvx._diagnostics.summary import Summary

    if not as_json:
        print(Summary.of(model, location, for_command=True))
        return
    columns = {"target": model.columns.target, "features": model.columns.labels, "coef": model.coefficients()}
    print(json.dumps(columns | model.as_json()))


def explain(error: BaseException, arguments: Namespace) -> int:
    """Print what happened, and return the exit status. Only a bug gets more than one line."""
    resumes = " The same command resumes the fit." if arguments.command == "fit" and arguments.out else ""
    if isinstance(error, KeyboardInterrupt):
        say(f"dcvx: interrupted.{resumes}")
        return INTERRUPTED
    if isinstance(error, InputError):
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
