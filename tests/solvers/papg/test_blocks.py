"""The graphs of P-APG by columns, for clusters that are too large to start. They run here, on one thread."""

import threading
import warnings
from collections import Counter, defaultdict
from contextlib import nullcontext

import numpy as np
import pytest
from dask.sizeof import sizeof

from dcvx import ConvexRegressor
from dcvx._dataflow import search
from dcvx._dataflow.assignment import Assignment
from dcvx._dataflow.graph import Runner
from dcvx._fitting import fit
from dcvx._fitting import solving as commits
from dcvx._solvers.papg import block_solve, blocks, papg
from dcvx._solvers.papg.costs import block_size_for
from tests.reference import assert_certified, bowl


class Cluster(Runner):
    """It keeps each graph, and the bytes that every task's result would take to the other workers that need it."""

    is_remote = True

    def __init__(self, workers, threads):
        super().__init__(1)
        self._workers, self.graphs = {f"worker {k}": threads for k in range(workers)}, []

    def workers(self):
        return self._workers

    def hold(self, graph, wanted):
        results = dict(zip(graph.tasks, super().hold(graph, list(graph.tasks.values())), strict=True))
        needed_at = defaultdict(set)
        for key, task in graph.tasks.items():
            for source in task.dependencies:
                needed_at[source] |= {graph.places.get(key)} - {graph.places.get(source)}
        self.graphs.append((graph, {key: (len(at), sizeof(results[key])) for key, at in needed_at.items()}))
        return [results[task.key] for task in wanted]

    def iterations(self):
        """For each, the number of tasks by name, and the copies and bytes by task."""
        named = ((Counter(key[0] for key in graph.tasks), sent) for graph, sent in self.graphs)
        return [(names, sent) for names, sent in named if names["alcc-block"]]


def fitted_on(runner, data, monkeypatch, **options):
    monkeypatch.setattr(fit._Job, "_runner", lambda *_: nullcontext(runner))
    monkeypatch.setattr(commits, "_WORK_PER_COMMIT", np.inf)
    with warnings.catch_warnings(action="ignore"):
        return ConvexRegressor(method="papg", **options).fit(*data)


def test_the_iterates_are_the_same_wherever_the_blocks_are_and_however_they_move(monkeypatch):
    data, options, rng = bowl(200, 2), {"block_size": 5, "max_iter": 10}, np.random.default_rng(0)
    alone = fitted_on(Runner(1), data, monkeypatch, **options)
    record, cluster = Assignment.record, Cluster(2, 1)
    monkeypatch.setattr(Assignment, "record", lambda self, seconds: record(self, rng.lognormal(0, 3, len(seconds))))
    spread = fitted_on(cluster, data, monkeypatch, **options)
    np.testing.assert_array_equal(spread.multipliers_.toarray(), alone.multipliers_.toarray())
    assert spread.report_.objective == alone.report_.objective
    assert sum(names["regroup-columns"] for names, _ in cluster.iterations()) > 0
    assert max(names["alcc-block"] for names, _ in cluster.iterations()) <= 10


def test_only_a_sweep_sends_all_values_and_then_through_a_few_workers(monkeypatch):
    cluster, points = Cluster(36, 1), 720
    monkeypatch.setattr(papg, "_ALWAYS_MEASURED", 0)
    monkeypatch.setattr(papg, "_UNLISTED", np.inf)
    fitted_on(cluster, bowl(points, 2), monkeypatch, block_size=points // 36, max_iter=5)
    for names, sent in cluster.iterations():
        assert names["index-points"] in (0, 36)
        assert max(copies for copies, _ in sent.values()) <= 12
    names, sent = next((names, sent) for names, sent in reversed(cluster.iterations()) if not names["index-points"])
    whole = 20 * points  # the bytes of a consensus at all points
    assert 0 < max(nbytes for key, (_, nbytes) in sent.items() if key[0] == "share-values") < 0.7 * whole


def test_spare_threads_work_inside_the_blocks_and_the_certificate(monkeypatch):
    threads, data = defaultdict(set), bowl(1600, 6)

    def watched(module):
        def in_threads(function, batches, count, in_threads=module.in_threads):
            return in_threads(lambda one: threads[module].add(threading.get_ident()) or function(one), batches, count)

        monkeypatch.setattr(module, "in_threads", in_threads)

    watched(block_solve)
    watched(search)
    assert_certified(fitted_on(Cluster(1, 8), data, monkeypatch, block_size=800, tol=1e-2), *data)
    assert min(len(threads[block_solve]), len(threads[search])) > 1


def test_the_blocks_of_a_worker_with_threads_for_all_share_a_task_and_run_at_once(monkeypatch):
    cluster, together, solve = Cluster(32, 4), threading.Barrier(2, timeout=60), blocks.solve_block
    monkeypatch.setattr(blocks, "solve_block", lambda *given: (together.wait(), solve(*given))[1])
    fitted_on(cluster, bowl(320, 2), monkeypatch, block_size=5, max_iter=2)
    assert [names["alcc-block"] for names, _ in cluster.iterations()] == [32, 32]


@pytest.mark.parametrize(
    ("points", "workers", "threads", "count"),
    [(1_000_000, 31, 32, 124), (1_000_000, 300, 1, 300), (200_000, 1, 64, 128), (40_000, 2, 1, 8), (3000, 31, 32, 3)],
)
def test_automatic_blocks_leave_further_threads_to_work_inside_them(points, workers, threads, count):
    assert -(-points // block_size_for(points, workers, threads)) == count
