"""Dask, zarr and chunked xarray input, as the rows of a fit or as the argument of a fitted function.

X, y and the weights are cut into pieces of the same rows, which come out of one Dask computation.

Dask shuffles a frame for `shuffle`, `merge`, `sort_values` and `set_index`. Without a cluster, a shuffle goes through
files, and a partition's rows come out in the order in which threads happened to write them. `frame[features].values`
and `frame[target].values` each have a shuffle of their own, and so does each run of a fit. Here those get the order
that Dask's other shuffles have, which is that of the partitions that the rows came from.
"""

import io
import pickle
import uuid
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import pandas as pd
import zarr
from dask import delayed
from dask.base import is_dask_collection
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef
from sklearn.exceptions import DataConversionWarning
from zarr.storage import LocalStore, StorePath, WrapperStore

from dcvx._common.errors import InputError, warn
from dcvx._dataflow.dask_internals import ANY_SHUFFLE, DISK_READ, DISK_WRITE, as_task_objects, frames_as_one_graph
from dcvx._dataflow.resources import Footprint, memory_shortfall
from dcvx._dataflow.runners import computed, current_client, current_runner
from dcvx._ingest.rows import BATCH_BYTES, BATCH_WORK, Rows, Upstream, name_of, rows_per_batch
from dcvx._io.cells import is_categorical, level_counts, missing_input
from dcvx._io.in_memory import (
    as_table,
    check_lengths,
    check_table_shape,
    check_vector_shape,
    checked_features,
    checked_sample,
    column_at,
    column_names,
    in_memory,
    reordered_index,
    rows_between,
)
from dcvx._kernels.jit import Floats
from dcvx._problem.options import Columns, linear_positions
from dcvx._problem.points import Sample

_LABELS = ("X", "y", "sample_weight")
_ORIGIN = "__dcvx_origin__"  # This column carries a row's first partition through a shuffle.
_SHUFFLED_APART = (
    "Some of X, y and sample_weight come from a shuffled, merged, sorted or re-indexed Dask frame, and they are not "
    "partitioned alike. They are paired by position, and Dask may have put their rows in different orders. Pass "
    "columns of one frame, as in fit(frame[features], frame[target]), or persist() the frame before you convert it."
)


def rows_of(X: Any, y: Any, weight: Any, linear_features: Any, known: Columns | None = None) -> Rows:
    """Turn an estimator's input into rows, whose columns may be `known` from a fit.

    Input in memory is checked now, and lazy input as it is read.
    """
    if y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")
    given = [X, y] if weight is None else [X, y, weight]
    parts = [_as_dask(part) for part in given]
    parts = [p if is_dask_collection(p) else in_memory(p, label) for p, label in zip(parts, _LABELS, strict=False)]
    columns = known or _columns_of(parts[0], column_names(X), linear_features, _name_of(y))
    if parts[1].ndim == 2 and parts[1].shape[1] == 1:
        message = "A column-vector y was passed when a 1d array was expected. It is taken as one number for each row."
        warn(message, DataConversionWarning)
    for vector, part, label in zip(given[1:], parts[1:], _LABELS[1:], strict=False):
        check_vector_shape(part.shape, label)
        if doubt := reordered_index(X, vector, label, is_whole=True):
            warn(str(doubt), type(doubt))
    if not any(map(is_dask_collection, parts)):
        return Rows.of(checked_sample(parts[0], y, weight, columns), columns)
    upstream, blocks, lengths = partitions_of(parts)
    starts = [None] * len(blocks) if lengths is None else [0, *accumulate(lengths)]
    pieces = [(partial(_samples, columns, at, starts[at]), *chunks) for at, chunks in enumerate(blocks)]
    return Rows(columns, pieces, piece_bytes=8 * max(lengths or [0]) * (columns.count + 2), upstream=upstream)


def lazy_rows(X: Any, columns: Columns, fitted_by: str) -> da.Array | None:
    """Return X as a Dask array of whole rows, or None if it is in memory."""
    table = _as_dask(X)
    if not is_dask_collection(table):
        return None
    rows: da.Array = table if isinstance(table, da.Array) else _frame_as_array(table)
    check_table_shape(rows.shape, columns.count, fitted_by)
    return rows


def map_rows(
    function: Callable[[Floats], Floats], rows: da.Array, columns: Columns, name: str, width: int | None
) -> da.Array:
    """Apply a function lazily to the checked rows. It gives `width` numbers for each, or one if that is None."""
    _check_chunks_fit(rows, width or 1)
    shaping: dict[str, Any] = {"drop_axis": 1} if width is None else {"chunks": (rows.chunks[0], (width,))}
    # Under a key of its own, each worker gets the planes once.
    shared = delayed(function, name=f"planes-{uuid.uuid4().hex}", traverse=False)
    meta = np.empty((0,) if width is None else (0, 0))
    return da.map_blocks(partial(_on_chunk, columns), shared, rows, token=name, meta=meta, **shaping)


def _check_chunks_fit(rows: da.Array, width: int) -> None:
    """Warn if the chunks are too large for the workers. The array may be computed elsewhere, so it is not refused."""
    if not np.isfinite(longest := max(rows.chunks[0])) or not (client := current_client()) or not client.nthreads():
        return
    with current_runner() as runner:
        resources, task = runner.resources(), 8 * longest * (rows.shape[1] + 2 * width) + BATCH_WORK
        if shortfall := memory_shortfall(Footprint(task, resources.threads * task, 0, 0), resources):
            warn(f"Computing this array needs {shortfall}. Give X smaller chunks.", UserWarning)


def _on_chunk(columns: Columns, function: Callable[[Floats], Floats], chunk: Any) -> Floats:
    step, results = rows_per_batch(max(columns.width, columns.count)), []
    for first in range(0, len(chunk) or 1, step):
        batch = rows_between(chunk, first, first + step)
        results.append(function(checked_features(batch, columns, partial(_row_in, "a chunk", first))))
    return np.concatenate(results)


def _row_in(place: str | None, first: int, row: int) -> str:
    return f"row {first + row} of {place}" if place else f"row {first + row}"


def _columns_of(table: Any, names: list[str] | None, linear_features: Any, target: str | None) -> Columns:
    check_table_shape(table.shape)
    linear, levels = linear_positions(linear_features, table.shape[1], names), {}
    for at in linear:
        column, label = column_at(table, at), f"Column {names[at] if names else at!r} of X"
        if is_categorical(_head(column), label):
            if isinstance(column, da.Array):
                column = computed(da.unique(column))
            elif is_dask_collection(column):
                column = computed(column.drop_duplicates(split_out=1))
            levels[at] = sorted(level_counts([column], label))
    return Columns(table.shape[1], names, linear, levels, target)


def _head(column: Any) -> Any:
    """Take enough of a column to tell its kind. Only text has to be read for that."""
    if not is_dask_collection(column):
        return column
    if column.dtype.kind in "biuf" or isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series([], dtype=column.dtype)
    blocks = np.ravel(column.to_delayed()) if isinstance(column, da.Array) else column.to_delayed()
    return next((part for block in blocks if len(part := computed(block))), np.zeros(0))


def _name_of(column: Any) -> str | None:
    """Give a column's name. That of a Dask or zarr array is its key, and means nothing to a reader."""
    name = None if isinstance(column, da.Array | zarr.Array) else getattr(column, "name", None)
    return name if isinstance(name, str) else None


def _frame_as_array(frame: Any) -> da.Array:
    """Wrap a frame as an array with a block for each partition. The blocks stay frames, and so keep their types."""
    upstream, (blocks,) = joint_blocks([frame], keep_partitions=True)
    name, shape = f"partition-{uuid.uuid4().hex}", [len(frame.columns)] if frame.ndim == 2 else []
    keys: list[Any] = [(name, at, *[0] * len(shape)) for at in range(len(blocks))]
    tasks = upstream.whole() | {key: Alias(key, block.key) for key, block in zip(keys, blocks, strict=True)}
    return da.Array(tasks, name, ((np.nan,) * len(blocks), *((size,) for size in shape)), float)


def _as_dask(data: Any) -> Any:
    """Turn lazy input into a Dask collection whose chunks are whole rows. Other input stays in memory."""
    table = as_table(data)
    if isinstance(table, zarr.Array) and table.ndim:
        stored = table.chunks[0]
        per_chunk = max(1, BATCH_BYTES // (8 * stored * max(1, int(np.prod(table.shape[1:])))))
        table = da.from_zarr(table, chunks=(stored * per_chunk, *table.shape[1:]))
    if isinstance(table, da.Array) and table.ndim == 2 and table.numblocks[1] > 1:
        table = table.rechunk({1: -1})
    if isinstance(table, da.Array):
        graph, table = table.dask, copy(table)
        table.dask = HighLevelGraph(
            {name: _with_checked_stores(one) for name, one in graph.layers.items()}, graph.dependencies
        )
    return table


def _samples(
    columns: Columns, chunk: int, start: int | None, X: Any, y: Any, weight: Any = None
) -> Iterator[Sample | Warning]:
    """Yield a chunk's rows in checked batches. `start` is the number of its first row, if that is known."""
    for part, label in ((y, "y"), (weight, "sample_weight")):
        if part is not None and len(part) != len(X):
            raise InputError(
                f"Partition {chunk} has {len(X)} rows in X, but {len(part)} in {label}. Take both from one frame, "
                "or convert them with to_dask_array(lengths=True)."
            )
        if doubt := reordered_index(X, part, label, is_whole=False):
            yield doubt
    step = rows_per_batch(columns.width)
    for first in range(0, len(X), step):
        row_label = partial(_row_in, f"partition {chunk}" if start is None else None, (start or 0) + first)
        batch = [None if part is None else rows_between(part, first, first + step) for part in (X, y, weight)]
        yield checked_sample(batch[0], batch[1], batch[2], columns, row_label)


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
    for cut, label in zip(cuts[1:], _LABELS[1:], strict=False):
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
        tasks |= _with_checked_stores(their_tasks)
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
        with_origin = Task(None, pd.DataFrame.assign, partition, **{_ORIGIN: key[1]})
        return Task(key, task.func, with_origin, *others, **task.kwargs)
    if isinstance(task, Task) and name_of(key).startswith(DISK_READ):
        return Task(key, _by_origin, Task(None, task.func, *task.args, **task.kwargs))
    return task


def _by_origin(partition: pd.DataFrame) -> pd.DataFrame:
    if _ORIGIN not in partition.columns:  # No rows came here.
        return partition
    return partition.sort_values(_ORIGIN, kind="stable").drop(columns=_ORIGIN)


class _CheckedStore(WrapperStore[Any]):
    """A store that raises an error, in place of reporting a missing chunk, if the array at `path` is missing too.

    zarr pickles an array with its metadata and its path as given, and takes any chunk that is not there for one of
    fill values. So the driver makes the path absolute, and a task that misses a chunk checks that the array is there.
    """

    _supports_sync_io = False  # Otherwise later versions of zarr would read without calling `get`.

    def __init__(self, store: Any, path: str = "") -> None:
        if isinstance(store, LocalStore):
            store = LocalStore(store.root.resolve(), read_only=store.read_only)
        super().__init__(store)
        self._array = StorePath(store, path)

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        with suppress(FileNotFoundError):  # A local store raises this if it finds no folder when it is first used.
            chunk = await self._store.get(key, *args, **kwargs)
            if chunk is not None or any([await (self._array / name).exists() for name in ("zarr.json", ".zarray")]):
                return chunk
        raise missing_input(str(self._array))


def _with_checked_stores(tasks: Any) -> Any:
    """Give any zarr arrays among some Dask tasks a checked store, in a copy of the tasks.

    An array may lie deep inside a task, as in xarray's wrappers. Pickling finds it there, and the copy shares all data.
    """
    shared: list[Any] = []

    class ArraySeeker(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, StorePath | np.ndarray | pd.DataFrame | pd.Series | TaskRef):
                return None
            shared.append(part)
            return len(shared) - 1

    class Replacer(pickle.Unpickler):
        def persistent_load(self, at: int) -> Any:
            part = shared[at]
            return StorePath(_CheckedStore(part.store, part.path), part.path) if isinstance(part, StorePath) else part

    try:
        ArraySeeker(pickled := io.BytesIO()).dump(tasks)
    except Exception:  # What cannot be pickled never leaves this process.
        return tasks
    if not any(isinstance(part, StorePath) for part in shared):
        return tasks
    return Replacer(io.BytesIO(pickled.getvalue())).load()
