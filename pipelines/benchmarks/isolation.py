"""Run one measurement in a process of its own, so that it can be limited and its peak memory read."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

_START_UP_SECONDS = 5  # for imports, which are not the solver's time


class UnfinishedError(Exception):
    """Its text says why, short enough for a table."""

    gigabytes = 0.0  # the most that the process was seen to hold


def isolated(limit: float, function: Callable[..., Any], *args: Any, gigabytes: float | None = None) -> Any:
    """By default, the process may take half of the machine's memory."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["dcvx._estimators"])
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(theirs, function, args))
    process.start()
    theirs.close()
    try:
        _wait(ours, psutil.Process(process.pid), limit, gigabytes or psutil.virtual_memory().total / 2e9)
        answer = ours.recv()
        process.join(_START_UP_SECONDS)
    except EOFError:
        raise UnfinishedError("crashed") from None
    finally:
        process.kill()
        process.join()
    if isinstance(answer, UnfinishedError):
        raise answer
    return answer


def _wait(pipe: Connection, process: psutil.Process, limit: float, gigabytes: float) -> None:
    deadline, peak = time.monotonic() + limit + _START_UP_SECONDS, 0.0
    while not pipe.poll(0.2):
        peak = max(peak, process.memory_info().rss / 1e9)
        if peak > gigabytes or time.monotonic() > deadline:
            for child in process.children(recursive=True):
                child.kill()
            error = UnfinishedError(f"over {gigabytes:.0f} GB" if peak > gigabytes else f"over {limit:g} s")
            error.gigabytes = peak
            raise error


def peak_gigabytes() -> float:
    if (status := Path("/proc/self/status")).exists():  # there, getrusage also counts the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _answer(pipe: Connection, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    try:
        pipe.send(function(*args))
    except Exception as error:  # a peer may fail in any way, and the table says how
        pipe.send(UnfinishedError(f"failed: {type(error).__name__}: {str(error)[:60]}"))
