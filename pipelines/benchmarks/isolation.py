"""Run one measurement in a process of its own, so that it can be timed out and its peak memory read."""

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


def isolated(limit: float, function: Callable[..., Any], *args: Any) -> Any:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(theirs, function, args))
    process.start()
    theirs.close()
    try:
        _wait(ours, psutil.Process(process.pid), limit)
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


def _wait(pipe: Connection, process: psutil.Process, limit: float) -> None:
    deadline, most = time.monotonic() + limit + _START_UP_SECONDS, psutil.virtual_memory().total / 2
    while not pipe.poll(0.2):
        too_large = process.memory_info().rss > most
        if too_large or time.monotonic() > deadline:
            for child in process.children(recursive=True):
                child.kill()
            raise UnfinishedError(f"over {most / 1e9:.0f} GB" if too_large else f"over {limit:g}")


def peak_gigabytes() -> float:
    if (status := Path("/proc/self/status")).exists():  # there, getrusage also counts the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _answer(pipe: Connection, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    try:
        pipe.send(function(*args))
    except Exception as error:  # a peer may fail in any way, and the table says how
        pipe.send(UnfinishedError(f"failed: {type(error).__name__}: {str(error)[:60]}"))
