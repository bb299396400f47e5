import itertools
import os
import subprocess
import sys
from collections import Counter
from unittest import mock
from urllib.request import urlopen

import dask
import numpy as np
import psutil
import pytest
from dask.distributed import get_task_stream
from dask.utils import key_split
from sklearn.exceptions import ConvergenceWarning

import dcvx
from dcvx import ConvexRegressor
from dcvx import _cluster as cluster
from dcvx._dataflow.runners import current_runner
from dcvx._solvers.papg.column import Column
from dcvx._store.generations import ArrayGeneration, DenseTile, StoredGeneration, StoredPart
from tests.problem.reference import Model
from tests.problem.test_against_cvxpy import problem
from tests.processes import commit_every, wait_until
from tests.reference import ROOT, assert_certified, bowl

pytestmark = pytest.mark.slow
X, Y = bowl(60, 6)
OPTIONS = {"gamma": 0.1, "block_size": 16}
TASKS = {
    "alcc-newton": {"newton-steps", "sweep-block-pairs", "certify-block-pairs"},
    "papg": {"start-column", "share-values", "alcc-block", "pass-on-gradients", "reduce-block"},
    "dual-ascent": {"alcc-block", "step-block-pairs", "reduce-block", "certify-block-pairs"},
}


@pytest.fixture(scope="module")
def client():
    environment = dict(os.environ)
    with dcvx.local_cluster(2, threads_per_worker=1) as client:
        yield client
    assert os.environ.get("OMP_NUM_THREADS") == environment.get("OMP_NUM_THREADS")


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("method", TASKS)
def test_a_fit_runs_on_the_workers_under_names_that_mean_something(client, method, tmp_path, stored):
    tol = 0.2 if method == "dual-ascent" else 1e-4
    with get_task_stream(client) as stream:
        model = ConvexRegressor(**OPTIONS, method=method, tol=tol, store=tmp_path if stored else None).fit(X, Y)
    assert_certified(model, X, Y)
    names = [key_split(task["key"]) for task in stream.data]
    assert TASKS[method] <= set(names)
    if method != "alcc-newton":
        assert names.count("alcc-block") == (2 if method == "papg" else 4) * model.n_iter_  # Two blocks share a chunk.
        assert len({task["worker"] for task in stream.data}) == 2
    in_one_block = ConvexRegressor(gamma=0.1).fit(X, Y)
    assert model.report_.objective == pytest.approx(in_one_block.report_.objective, rel=tol / (1 - tol))


@pytest.mark.usefixtures("client")
def test_the_driver_never_touches_a_chunk_of_the_dense_theta(tmp_path, monkeypatch):
    monkeypatch.setattr(DenseTile, "read", pytest.fail)
    monkeypatch.setattr(ArrayGeneration, "write", pytest.fail)
    model = ConvexRegressor(**OPTIONS, method="dual-ascent", tol=0.3, store=tmp_path)
    assert model.fit(X, Y).report_.status == "optimal"


def test_columns_stay_on_the_workers_and_a_commit_cuts_their_chain(client, tmp_path, monkeypatch):
    monkeypatch.setattr(Column, "__setstate__", pytest.fail, raising=False)  # none is unpickled here
    monkeypatch.setattr(StoredPart, "read", pytest.fail)
    monkeypatch.setattr(StoredGeneration, "write", pytest.fail)
    commit_every(6, monkeypatch)
    known = {}

    def count_tasks(event):
        known[event.iteration] = len(client.cluster.scheduler.tasks)

    model = ConvexRegressor(method="papg", block_size=150, store=tmp_path, max_iter=30, callback=count_tasks)
    with get_task_stream(client) as stream, pytest.warns(ConvergenceWarning):
        model.fit(*bowl(1200, 4))
    # The fifth iteration after a commit has the longest chain. The first such reaches back to the start.
    assert 5 * 8 <= max(known.values()) <= 6 * (8 + 8) + 4 * 8

    solves = [task for task in stream.data if key_split(task["key"]) == "alcc-block"]
    solves.sort(key=lambda task: task["startstops"][-1]["start"])
    by_block = [[task["worker"] for task in solves if task["key"][2] == block] for block in range(8)]
    stays = [here == there for workers in by_block for here, there in itertools.pairwise(workers)]
    assert np.mean(stays) > 0.9  # a few move, to even out the workers
    assert min(Counter(task["worker"] for task in solves).values()) > len(solves) / 5
    assert len({task["worker"] for task in solves}) == 2


def test_many_blocks_share_tasks_and_give_the_same_iterates_as_on_one_thread(client, tmp_path):
    X, y = bowl(2100, 3)
    model = ConvexRegressor(method="papg", block_size=60, max_iter=12)
    with get_task_stream(client) as stream, pytest.warns(ConvergenceWarning):
        there = model.set_params(store=tmp_path).fit(X, y).to_xarray()

    def in_the_same_chunks():
        with mock.patch("dcvx._solvers.papg.costs.chunk_count", return_value=2):
            return model.set_params(store=None).fit(X, y)

    here = client.submit(in_the_same_chunks).result().to_xarray()  # A fit inside a task has one thread.
    np.testing.assert_array_equal(there.lower_bound, here.lower_bound)
    assert sum(key_split(task["key"]) == "alcc-block" for task in stream.data) <= 12 * 12


def test_columns_fit_expectiles_and_linear_terms_on_workers_that_spill(client, tmp_path):
    def spill_all(dask_worker):
        while dask_worker.data.fast:
            dask_worker.data.evict()
        return len(dask_worker.data.slow)

    spilled = []
    model, X, Z, y, w = problem(("bounds", "expectile", "linear"), 1)
    model.set_params(callback=lambda _: spilled.append(sum(client.run(spill_all).values())))
    model.set_params(method="papg", block_size=8, tol=1e-2, store=tmp_path).fit(np.c_[X, Z], y, w)
    Model(model, X, Z, y, w).assert_certified()
    assert max(spilled) > len(X) / 8


@pytest.mark.usefixtures("client")
def test_gamma_zero_reaches_the_workers():
    assert_certified(ConvexRegressor(gamma=0, block_size=16, tol=1e-2).fit(X, Y), X, Y)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("stored", "sharded"), [(False, False), (True, True)])
@pytest.mark.usefixtures("client")
def test_the_other_models_run_on_the_workers(stored, sharded, in_shards, tmp_path):
    in_shards(sharded)
    model, X, Z, y, w = problem(("bounds", "lipschitz", "expectile", "linear", "homogeneous"), 1)
    model.set_params(block_size=8, tol=1e-2, store=tmp_path if stored else None).fit(np.c_[X, Z], y, w)
    Model(model, X, Z, y, w).assert_certified()


@pytest.mark.parametrize("method", ["alcc", "ipm"])
@pytest.mark.usefixtures("client")
def test_the_papers_other_methods_run_on_the_workers(method):
    assert_certified(ConvexRegressor(**OPTIONS, method=method, tol=1e-2).fit(X[:20], Y[:20]), X[:20], Y[:20])


def test_every_worker_keeps_its_copy_of_the_observations_between_graphs(client):
    with current_runner() as runner:
        shared, other = runner.share("read-observations", list), client.submit(list, pure=False)
        for worker in client.nthreads():
            client.submit(max, shared, other, workers=worker, pure=False).result()
        client.amm.run_once()
        wait_until(lambda: len(client.who_has([other])[other.key]) == 1)
        assert len(client.who_has([shared])[shared.key]) == 2


def test_a_local_cluster_watches_itself_less_unless_the_user_has_a_setting(client):
    tick, profile = "distributed.admin.tick.interval", "distributed.worker.profile.interval"
    assert set(client.run(dask.config.get, tick).values()) == {"500ms"}
    arenas = "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX"
    assert set(client.run(os.getenv, "MALLOC_ARENA_MAX").values()) == {"1"}
    with dask.config.set({tick: "30ms", profile: "10ms", arenas: 4}):
        settings = cluster._lighter_settings()
    assert settings[profile] == "200ms"
    assert not {tick, arenas} & settings.keys()


def test_a_worker_that_freed_memory_has_paused_goes_on():
    def fill(dask_worker):
        dask_worker.arrays = []
        while psutil.Process().memory_info().rss < 0.86 * 500e6:
            dask_worker.arrays.append(np.ones(100_000))

    def free_all_but_the_last(dask_worker):
        del dask_worker.arrays[:-1]  # The last one keeps the heap from shrinking by itself.

    def is_paused():
        return set(own.run(lambda dask_worker: dask_worker.status.name).values()) == {"paused"}

    with dcvx.local_cluster(1, memory_limit="500MB") as own:
        own.run(fill)
        wait_until(is_paused)
        own.run(free_all_but_the_last)
        assert own.submit(abs, -1).result(timeout=20) == 1


def test_folds_run_side_by_side(client):
    with get_task_stream(client) as stream:
        dcvx.ConvexRegressorCV(cv=4).fit(X, Y)
    assert len({task["worker"] for task in stream.data if key_split(task["key"]) == "cross-validate-fold"}) == 2


def test_a_fit_inside_a_task_does_not_wait_for_its_own_thread(client):
    fits = [client.submit(ConvexRegressor(**OPTIONS).fit, X, Y, pure=False) for _ in range(2)]
    assert [fit.result(timeout=120).report_.status for fit in fits] == ["optimal"] * 2


def test_everything_listens_on_loopback_and_the_dashboard_answers(client):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = [c.laddr.ip for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN]
    assert len(listening) >= 6
    assert set(listening) == {"127.0.0.1"}
    with urlopen(client.dashboard_link) as page:
        assert b"Dask" in page.read()


def test_the_pipeline_runs_on_a_given_cluster(client, tmp_path):
    words = ["--store", tmp_path, "--scheduler", client.scheduler.address, "--rows", "300", "--tol", "1e-2"]
    script = ROOT / "pipelines" / "fit_on_cluster.py"
    done = subprocess.run([sys.executable, script, *words], capture_output=True, text=True, check=True)
    assert "/dcvx\n" in done.stderr
    assert done.stdout.endswith(f"{dcvx.load(tmp_path).summary()}\n")
    assert dcvx.load(tmp_path).report_.method == "papg"
