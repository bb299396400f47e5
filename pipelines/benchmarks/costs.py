"""What a pair and a task cost on a cluster: the figures behind the projection to many cores."""

import tempfile
import warnings
from collections import Counter
from typing import Any

from dask.distributed import get_task_stream

import dcvx
from benchmarks.cases import make_case
from benchmarks.measures import timed
from dcvx._dataflow.graph import Graph
from dcvx._dataflow.placement import current_runner

_OVER_PAIRS = {"sweep-block-pairs", "certify-block-pairs", "repair-slopes", "step-block-pairs"}


def fit_costs(name: str, options: dict[str, Any]) -> dict[str, float]:
    X, y, own = make_case(name)
    with tempfile.TemporaryDirectory() as store, dcvx.local_cluster(2, threads_per_worker=1) as client:
        model = dcvx.ConvexRegressor(**own | options, store=store)
        dcvx.ConvexRegressor(method=model.method, block_size=50, tol=0.05).fit(X[:100], y[:100])
        with get_task_stream(client) as stream, warnings.catch_warnings(action="ignore"):
            wall, _ = timed(lambda: model.fit(X, y))
    seconds: Counter[str] = Counter()
    for task in stream.data:
        seconds[task["key"][0]] += sum(s["stop"] - s["start"] for s in task["startstops"] if s["action"] == "compute")
    over_pairs = sum(seconds[name] for name in _OVER_PAIRS)
    return {
        "Iterations": model.n_iter_,
        "ns a pair and iteration": 1e9 * over_pairs / len(X) ** 2 / model.n_iter_,
        "Block solves, core-s": seconds["alcc-block"],
        "Newton steps, s": seconds["newton-steps"],
        "Other serial s": wall - (over_pairs + seconds["alcc-block"]) / 2 - seconds["newton-steps"],
    }


def scheduling_costs() -> tuple[float, float]:
    """Milliseconds for a graph of one empty task, and for each task of a large graph."""
    with dcvx.local_cluster(2, threads_per_worker=1), current_runner() as runner:

        def run(count: int) -> float:
            graph = Graph()
            return timed(lambda: runner.run(graph, [graph.add("nothing", int) for _ in range(count)]))[0]

        run(10)
        return 1e3 * sum(run(1) for _ in range(100)) / 100, 1e3 * run(2000) / 2000
