"""A record of one P-APG fit on two worker processes with a store: every task's time, and the bytes that travel.

Times are CPU seconds, so they leave out waiting, for a disk as well as for another program. Each block is a chunk of
its own, as it is on a large cluster.
"""

import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple
from unittest import mock

import cloudpickle
import numpy as np
from dask.distributed import WorkerPlugin

import dcvx
from benchmarks.cases import make_case
from benchmarks.tables import Rows
from dcvx._dataflow.remote import ClusterRunner
from dcvx._dataflow.search import Forest
from dcvx._solvers.papg import costs


class Trace(NamedTuple):
    points: int
    features: int
    blocks: int
    iterations: int
    tasks: Counter[str]  # It has the number of tasks of each name.
    searching: float  # The tasks spent these seconds on searches over the pairs, which threads can share.
    solving: float  # They spent these on everything else.
    unevenness: float  # This is the slowest block's time against the mean, over all iterations.
    between_workers: int  # So many bytes went from one worker to the other.
    through_driver: int  # So many bytes of graph and results does the median iteration send and fetch.


class Recorder(WorkerPlugin):
    """A worker with one thread spends its CPU time on the task that it is running."""

    name = "recorder"

    def setup(self, worker: Any) -> None:
        self._states, self._began, self.tasks = worker.state.tasks, 0.0, Counter[str]()
        self.seconds, self.searching, self.fetched = 0.0, 0.0, 0
        for name in ("search", "squared_violations"):
            setattr(Forest, name, self._timed(getattr(Forest, name)))

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if finish == "executing":
            self._began = time.process_time()
        elif (start, finish) == ("executing", "memory"):
            self.tasks[key[0]] += 1
            self.seconds += time.process_time() - self._began
        elif (start, finish) == ("flight", "memory"):
            self.fetched += self._states[key].nbytes

    def _timed(self, search: Any) -> Any:
        def timed(*given: Any) -> Any:
            began, found = time.thread_time(), search(*given)
            self.searching += time.thread_time() - began
            return found

        return timed


def traced_fit(name: str, rows: int, blocks: int) -> Trace:
    """Trace a fit to the first `rows` of a case."""
    X, y, own = make_case(name)
    block_seconds, exchanged, by_iteration = list[Any](), list[int](), list[int]()
    hold, fetch = ClusterRunner.hold, ClusterRunner.fetch

    def counting_hold(runner: ClusterRunner, graph: Any, wanted: Any) -> Any:
        exchanged.append(len(cloudpickle.dumps(graph.tasks)))
        return hold(runner, graph, wanted)

    def counting_fetch(runner: ClusterRunner, held: Any) -> Any:
        exchanged.append(len(cloudpickle.dumps(results := fetch(runner, held))))
        return results

    def note(event: dcvx.Progress) -> None:
        block_seconds.append(event.block_seconds)
        by_iteration.append(sum(exchanged))
        exchanged.clear()

    with (
        tempfile.TemporaryDirectory() as folder,
        dcvx.local_cluster(2, threads_per_worker=1) as client,
        warnings.catch_warnings(action="ignore"),
        mock.patch.object(costs, "chunk_count", return_value=blocks),
        mock.patch.multiple(ClusterRunner, hold=counting_hold, fetch=counting_fetch),
    ):
        model = dcvx.ConvexRegressor(**own, method="papg", block_size=50, tol=0.05, store=f"{folder}/warm-up")
        model.fit(X[:200], y[:200])
        client.register_plugin(Recorder())
        model.set_params(block_size=-(-rows // blocks), tol=1e-4, store=f"{folder}/fit", callback=note)
        if model.fit(X[:rows], y[:rows]).report_.status != "optimal":
            raise RuntimeError(f"the fit ended as {model.report_.status}")
        tasks, seconds, searching, fetched = zip(*client.run(_recorded).values(), strict=True)
    unevenness = sum(map(max, block_seconds)) / sum(map(np.mean, block_seconds))
    work = sum(map(Counter, tasks), Counter[str]()), sum(searching), sum(seconds) - sum(searching), float(unevenness)
    return Trace(rows, X.shape[1], blocks, model.n_iter_, *work, sum(fetched), int(np.median(by_iteration)))


def table(traces: Sequence[Trace]) -> Rows:
    seconds, sizes = ["Searching, CPU s", "The rest, CPU s"], ["MB between workers", "kB through the driver"]
    yield ["Points × features", "Blocks", "Iterations", *seconds, "Slowest block", *sizes]
    for one in traces:
        yield [
            f"{one.points:,} × {one.features}",
            *(f"{figure:.0f}" for figure in (one.blocks, one.iterations, one.searching, one.solving)),
            f"{one.unevenness:.1f}",
            f"{one.between_workers / one.iterations / 1e6:.1f}",
            f"{one.through_driver / 1e3:.1f}",
        ]


def _recorded(dask_worker: Any) -> tuple[dict[str, int], float, float, int]:
    recorder = dask_worker.plugins[Recorder.name]
    return dict(recorder.tasks), recorder.seconds, recorder.searching, recorder.fetched
