"""Cutting X, y and the weights into pieces of the same rows, out of one Dask computation.

Dask shuffles a frame for `shuffle`, `merge`, `sort_values` and `set_index`. Without a cluster, a shuffle goes through
files, and a partition's rows come out in the order in which threads happened to write them. `frame[features].values`
and `frame[target].values` each have a shuffle of their own, and so does each run of a fit. Here those get the order
that Dask's other shuffles have, which is that of the partitions that the rows came from.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from dask.base import is_dask_collection
from dask.core import flatten
from dask.task_spec import DataNode, Task, TaskRef

from dcvx._common.errors import warn
from dcvx._dataflow.dask_internals import ANY_SHUFFLE, DISK_READ, DISK_WRITE, as_task_objects, frames_as_one_graph
from dcvx._dataflow.runners import current_runner
from dcvx._ingest.rows import Upstream, name_of
from dcvx._io.in_memory import LABELS, check_lengths, rows_between
from dcvx._io.zarr_input import with_checked_stores

_ORIGIN = "__dcvx_origin__"  # This column carries a row's first partition through a shuffle.
_SHUFFLED_APART = (
    "Some of X, y and sample_weight come from a shuffled, merged, sorted or re-indexed Dask frame, and they are not "
    "partitioned alike. They are paired by position, and Dask may have put their rows in different orders. Pass "
    "columns of one frame, as in fit(frame[features], frame[target]), or persist() the frame before you convert it."
)


def partitions_of(parts: list[Any]) -> tuple[Upstream, list[tuple[Any, ...]], Sequence[int] | None]:
    """Cut all parts like the first lazy one. Unless they are partitioned alike, unknown lengths cost a pass.

    Return their tasks, each piece as a task argument for each part, and the pieces' lengths if those are known.
    """
    upstream, blocks = joint_blocks(parts)
    is_shuffled = [_has_shuffle(upstream.ancestors(block.key for block in own)) for own in blocks]
    cuts = [_known_lengths(part) for part in parts]
    is_alike = all(blocks) and all(cut == cuts[0] for cut in cuts) and len({len(own) for own in blocks}) == 1
    if not is_alike:
        cuts = _counted(cuts, upstream, blocks)
    if any(is_shuffled) and not (all(is_shuffled) and all(cut == cuts[0] for cut in cuts)):
        warn(_SHUFFLED_APART, UserWarning)
    if is_alike:
        return upstream, list(zip(*blocks, strict=True)), cuts[0]
    for cut, label in zip(cuts[1:], LABELS[1:], strict=False):
        check_lengths(sum(cuts[0]), sum(cut), label)
    lengths = next(cut for cut, own in zip(cuts, blocks, strict=True) if own)
    runs = list(pairwise([0, *accumulate(lengths)]))
    recut = [
        _recut(own, cut, runs) if own else [DataNode(None, rows_between(part, *run)) for run in runs]
        for part, own, cut in zip(parts, blocks, cuts, strict=True)
    ]
    return upstream, list(zip(*recut, strict=True)), lengths


def joint_blocks(parts: list[Any], keep_partitions: bool = False) -> tuple[Upstream, list[list[TaskRef]]]:
    """Make one graph, and list each part's blocks in it. Optimised apart, each would copy what they share."""
    arrays = [at for at, part in enumerate(parts) if isinstance(part, da.Array)]
    frames = [at for at, part in enumerate(parts) if is_dask_collection(part) and at not in arrays]
    tasks: dict[Any, Any] = {}
    keys = {at: list(flatten(parts[at].__dask_keys__())) for at in arrays}
    layers = [layer for at in arrays for layer in parts[at].__dask_graph__().layers.values() if layer.annotations]
    annotations = {key: layer.annotations for layer in layers for key in layer}
    if arrays:
        graph = {key: task for at in arrays for key, task in parts[at].__dask_graph__().items()}
        # Fusing tasks would hide a shuffle, the user's annotations, or what the arrays share with a frame.
        is_fused = not (frames or annotations or _has_shuffle(graph))
        tasks |= da.optimize(graph, list(keys.values())) if is_fused else graph
    if frames:
        their_tasks, their_keys = frames_as_one_graph([parts[at] for at in frames], keep_partitions)
        tasks |= with_checked_stores(their_tasks)
        keys |= dict(zip(frames, their_keys, strict=True))
    persisted = {key: task for key, task in tasks.items() if isinstance(task, TaskRef)}
    ordered = {key: _in_fixed_order(key, task) for key, task in as_task_objects(tasks).items()}
    upstream = Upstream(ordered, persisted, annotations)
    return upstream, [[TaskRef(key) for key in keys.get(at, ())] for at in range(len(parts))]


def _known_lengths(part: Any) -> Any:
    if not is_dask_collection(part):
        return (len(part),)
    return part.chunks[0] if isinstance(part, da.Array) and np.isfinite(part.shape[0]) else None


def _counted(cuts: list[Any], upstream: Upstream, blocks: list[list[TaskRef]]) -> list[Any]:
    """Count the rows in the blocks of each part whose lengths are not known."""
    unknown = [own if cut is None else [] for cut, own in zip(cuts, blocks, strict=True)]
    if not any(unknown):
        return cuts
    with current_runner() as runner:
        upstream.hold_shared([(block,) for own in blocks for block in own], runner)
        graph = upstream.graph_for(unknown)
        found = runner.run_groups(graph, *([graph.add("count-rows", len, block) for block in own] for own in unknown))
    return [cut or tuple(lengths) for cut, lengths in zip(cuts, found, strict=True)]


def _recut(blocks: list[TaskRef], lengths: Sequence[int], runs: list[tuple[int, int]]) -> list[Any]:
    """Make a task for each run of rows, which joins the slices that the blocks have of it."""
    edges = [0, *accumulate(lengths)]
    if list(pairwise(edges)) == runs:
        return blocks
    recut = []
    for start, stop in runs:
        first = min(bisect_right(edges, start), len(blocks)) - 1
        overlapping = range(first, max(first + 1, bisect_right(edges, stop - 1)))
        slices = (
            Task(None, rows_between, blocks[at], max(start - edges[at], 0), stop - edges[at]) for at in overlapping
        )
        recut.append(Task(None, _stacked, *slices))
    return recut


def _stacked(*slices: Any) -> Any:
    if len(slices) == 1:
        return slices[0]
    if isinstance(slices[0], pd.DataFrame | pd.Series):
        return pd.concat(slices)
    return np.ma.concatenate(slices) if any(map(np.ma.is_masked, slices)) else np.concatenate(slices)


def _has_shuffle(keys: Iterable[Any]) -> bool:
    return any(name_of(key).startswith(ANY_SHUFFLE) for key in keys)


def _in_fixed_order(key: Any, task: Any) -> Any:
    if isinstance(task, Task) and name_of(key).startswith(DISK_WRITE):
        partition, *others = task.args
        return Task(key, task.func, Task(None, _with_origin, partition, key[1]), *others, **task.kwargs)
    if isinstance(task, Task) and name_of(key).startswith(DISK_READ):
        return Task(key, _by_origin, Task(None, task.func, *task.args, **task.kwargs))
    return task


def _with_origin(partition: pd.DataFrame, origin: int) -> pd.DataFrame:
    return partition.assign(**{_ORIGIN: origin})


def _by_origin(partition: pd.DataFrame) -> pd.DataFrame:
    if _ORIGIN not in partition.columns:  # No rows came here.
        return partition
    return partition.sort_values(_ORIGIN, kind="stable").drop(columns=_ORIGIN)
