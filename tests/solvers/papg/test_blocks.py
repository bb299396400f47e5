"""The graphs of P-APG by columns, for clusters that are too large to start. They run here, on one thread."""

import pickle
import threading
import tracemalloc
import warnings
from collections import Counter
from contextlib import nullcontext

import numpy as np
import pytest

from dcvx import ConvexRegressor
from dcvx._dataflow import search
from dcvx._dataflow.graph import Assignment, Runner
from dcvx._dataflow.resources import Size
from dcvx._fitting import fit, solving
from dcvx._solvers.papg import block_solve, costs, papg
from tests.reference import assert_certified, bowl


class Cluster(Runner):
    """It keeps the number of tasks of each name in each graph."""

    is_remote = True

    def __init__(self, workers, threads):
        super().__init__(1)
        self._workers, self.graphs = {f"worker {k}": threads for k in range(workers)}, []

    def workers(self):
        return self._workers

    def resources(self):
        return super().resources()._replace(workers=len(self._workers), threads=max(self._workers.values()))

    def hold(self, graph, wanted):
        self.graphs.append(Counter(key[0] for key in graph.tasks))
        return super().hold(graph, wanted)


def fitted_on(runner, data, monkeypatch, **options):
    monkeypatch.setattr(fit._Job, "_runner", lambda *_: nullcontext(runner))
    monkeypatch.setattr(solving, "_WORK_PER_COMMIT", np.inf)
    with warnings.catch_warnings(action="ignore"):
        return ConvexRegressor(method="papg", **options).fit(*data)


def test_the_iterates_are_the_same_however_the_chunks_move(monkeypatch):
    data, options, rng = bowl(200, 2), {"block_size": 10, "max_iter": 10}, np.random.default_rng(0)
    monkeypatch.setattr(costs, "_WORTHWHILE_CHUNK", 10)
    settled = fitted_on(Cluster(2, 1), data, monkeypatch, **options)
    record = Assignment.record
    monkeypatch.setattr(Assignment, "record", lambda self, seconds: record(self, rng.lognormal(0, 3, len(seconds))))
    moving = fitted_on(Cluster(2, 1), data, monkeypatch, **options)
    np.testing.assert_array_equal(moving.multipliers_.toarray(), settled.multipliers_.toarray())
    assert moving.report_.objective == settled.report_.objective


def test_an_iteration_is_one_graph_with_a_solve_and_a_reduction_for_each_chunk(monkeypatch):
    cluster = Cluster(6, 1)
    fitted_on(cluster, bowl(120, 2), monkeypatch, block_size=20, max_iter=5)
    iterations = [names for names in cluster.graphs if names["alcc-block"]]
    assert [(names["alcc-block"], names["reduce-block"]) for names in iterations] == [(6, 6)] * 5


def test_the_blocks_newton_steps_seldom_fall_short_where_points_are_dense(monkeypatch):
    """With a stiffer penalty a tenth of them did, and on a million points the method hardly converged."""
    accepted, descend = [], block_solve.descend

    def watched(*given, **options):
        state = descend(*given, **options)
        accepted.append(state.accepted)
        return state

    monkeypatch.setattr(block_solve, "descend", watched)
    X = np.random.default_rng(0).uniform(-1, 1, (20_000, 2))
    y = (X**2).sum(axis=1) + np.random.default_rng(1).normal(0, 0.3, len(X))
    assert ConvexRegressor(method="papg", block_size=2500).fit(X, y).report_.status == "optimal"
    assert np.mean(accepted) > 0.98


def test_spare_threads_work_inside_the_blocks_and_the_certificate(monkeypatch):
    threads, data, in_threads = set(), bowl(1600, 6), search.in_threads

    def watched(function, batches, count):
        return in_threads(lambda one: threads.add(threading.get_ident()) or function(one), batches, count)

    monkeypatch.setattr(search, "in_threads", watched)
    assert_certified(fitted_on(Cluster(1, 8), data, monkeypatch, block_size=800, tol=1e-2), *data)
    assert len(threads) > 1


def test_what_the_driver_fetches_in_an_iteration_does_not_grow_with_the_points(monkeypatch):
    class Counting(Cluster):
        def fetch(self, held):
            if self.graphs[-1]["alcc-block"]:
                fetched.append(len(pickle.dumps(held)))
            return super().fetch(held)

    fetched = []
    for points in (200, 4000):
        fitted_on(Counting(4, 1), bowl(points, 2), monkeypatch, block_size=points // 4, max_iter=3)
    assert len(fetched) == 6
    assert max(fetched) < min(1.05 * min(fetched), 2000)


@pytest.mark.parametrize(("points", "n"), [(6000, 2), (3000, 8)])
def test_the_projected_peak_of_a_solve_is_near_the_measured_one(points, n, monkeypatch, one_thread, tmp_path):
    """The columns are spilled, so that a task's peak includes those that it reads."""
    peaks, solve = [], papg.solve_chunk

    def measured(*given):
        tracemalloc.start()
        try:
            return solve(*given)
        finally:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()

    ConvexRegressor(method="papg", block_size=50, tol=0.1).fit(*bowl(100, n))  # Loading the kernels takes memory too.
    monkeypatch.setattr(papg, "solve_chunk", measured)
    monkeypatch.setattr(costs, "must_spill", lambda *_: True)
    monkeypatch.setattr(costs, "_BLOCKS_PER_SPILLED_CHUNK", 1)
    ConvexRegressor(method="papg", block_size=points // 2, tol=0.05, store=tmp_path).fit(*bowl(points, n))
    projected = costs.task_bytes(Size(points, n, points // 2, is_plain=True))
    assert 0.3 * projected < max(peaks) < projected


@pytest.mark.parametrize(
    ("points", "workers", "threads", "count"),
    [(1_000_000, 31, 32, 124), (1_000_000, 300, 1, 300), (200_000, 1, 64, 128), (40_000, 2, 1, 4), (3000, 31, 32, 3)],
)
def test_automatic_blocks_leave_further_threads_to_work_inside_them(points, workers, threads, count):
    assert -(-points // costs.block_size_for(points, workers, threads)) == count
