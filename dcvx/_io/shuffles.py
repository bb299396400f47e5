"""Dask's shuffles, which are behind `shuffle`, `merge`, `sort_values` and `set_index`.

Without a cluster they go through files, and the rows of a partition come out in the order in which threads happened
to write them. `frame[features].values` and `frame[target].values` each have a shuffle of their own, and so does each
run of a fit. Here those get the order that Dask's other shuffles have, which is that of the partitions they came from.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from dask.task_spec import GraphNode, Task

from dcvx._ingest.rows import name_of

_WRITES, _READS = "shuffle-partition-", "diskshuffle-"
_SHUFFLES = (_READS, "taskshuffle-", "simpleshuffle-", "shuffle-transfer-", "hash-join-transfer-")
_ORIGIN = "__dcvx_origin__"


def in_fixed_order(tasks: Mapping[Any, GraphNode]) -> dict[Any, GraphNode]:
    return {key: _fixed(key, task) if isinstance(task, Task) else task for key, task in tasks.items()}


def has_shuffle(keys: Iterable[Any]) -> bool:
    return any(name_of(key).startswith(_SHUFFLES) for key in keys)


def _fixed(key: Any, task: Task) -> Task:
    if name_of(key).startswith(_WRITES):
        partition, *others = task.args
        return Task(key, task.func, Task(None, _with_origin, partition, key[1]), *others, **task.kwargs)
    if name_of(key).startswith(_READS):
        return Task(key, _by_origin, Task(None, task.func, *task.args, **task.kwargs))
    return task


def _with_origin(partition: pd.DataFrame, origin: int) -> pd.DataFrame:
    return partition.assign(**{_ORIGIN: origin})


def _by_origin(partition: pd.DataFrame) -> pd.DataFrame:
    if _ORIGIN not in partition.columns:  # no rows came here
        return partition
    return partition.sort_values(_ORIGIN, kind="stable").drop(columns=_ORIGIN)
