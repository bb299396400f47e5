"""What surrounds a command's work: the cluster that it runs on, its messages, and its exit status.

Results go to standard output, and all else to standard error.
"""

import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from dcvx import __version__
from dcvx._common.errors import ClusterError, DamagedStoreError, InputError, MissingValueError, OtherFitError

DONE, FAILED, BAD_INPUT, STOPPED_EARLY, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 3, 130, 141


def say(message: str) -> None:
    print(message, file=sys.stderr)


def say_warning(message: object) -> None:
    say(f"dcvx: warning: {message}")


def say_dropped(count: int, arguments: Namespace) -> None:
    if arguments.drop_missing:
        say(f"Dropped {count:,} row(s) with missing values.")


@contextmanager
def warnings_said() -> Iterator[None]:
    """Show each warning as one line, without Python's file name and source line."""
    with warnings.catch_warnings(action="default", category=UserWarning):
        warnings.showwarning = lambda message, *_: say_warning(message)
        yield


@contextmanager
def chosen_cluster(arguments: Namespace) -> Iterator[None]:
    """Start or join the cluster that the flags ask for, if they ask for one."""
    if arguments.memory_limit and not arguments.workers:
        raise InputError("--memory-limit is for the processes that --workers starts, so give --workers too.")
    if not (arguments.workers or arguments.scheduler):
        yield
        return
    from dcvx._cluster import connect, dask_logs_silenced, local_cluster
    from dcvx._diagnostics.dashboard import print_link

    with dask_logs_silenced():
        cluster: AbstractContextManager[Any]
        if arguments.workers:
            cluster = local_cluster(arguments.workers, memory_limit=arguments.memory_limit or "auto")
        else:
            cluster = connect(arguments.scheduler)
        with cluster as client:
            print_link(client, for_fit=arguments.command in ("fit", "frontier"))
            yield


def explain(error: BaseException, arguments: Namespace) -> int:
    """Print what happened, and return the exit status. Only a bug gets more than one line."""
    resumes = " The same command resumes the fit." if arguments.command == "fit" and arguments.out else ""
    if isinstance(error, KeyboardInterrupt):
        say(f"dcvx: interrupted.{resumes}")
        return INTERRUPTED
    if isinstance(error, InputError):
        say(" ".join([f"dcvx: error: {error}{_remedy(error, arguments)}", *getattr(error, "__notes__", ())]))
        return BAD_INPUT
    if isinstance(error, ClusterError):
        would_resume = " With --out, the same command would resume the fit." if arguments.command == "fit" else ""
        say(f"dcvx: error: {error}{resumes or would_resume}")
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
    if isinstance(error, OtherFitError | DamagedStoreError) and hasattr(arguments, "overwrite"):
        return " --overwrite replaces it."
    return ""
