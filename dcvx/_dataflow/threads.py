"""Threads inside a task, for when a worker has more of them than it has tasks."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from dcvx._dataflow.graph import split_evenly

_Batch = TypeVar("_Batch")
_Result = TypeVar("_Result")

_BATCHES_PER_THREAD = 4  # batches differ in their work, and several for each thread even that out
_LEAST_BATCH = 200


def batches_of(rows: int, threads: int, tasks: int = 1) -> list[slice]:
    """As many for each of the `tasks`, which have so many `threads` each."""
    each = 1 if threads * tasks == 1 else min(_BATCHES_PER_THREAD * threads, rows // (tasks * _LEAST_BATCH))
    return [slice(run.start, run.stop) for run in split_evenly(rows, tasks * max(each, 1))]


def in_threads(function: Callable[[_Batch], _Result], batches: Sequence[_Batch], threads: int) -> list[_Result]:
    if min(threads, len(batches)) <= 1:
        return [function(batch) for batch in batches]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, batches))
