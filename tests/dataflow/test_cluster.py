import os
import subprocess
import sys
from urllib.request import urlopen

import numpy as np
import psutil
import pytest
from dask.distributed import get_task_stream
from dask.utils import key_split

import dcvx
from dcvx import ConvexRegressor
from dcvx._store.generations import DenseGeneration
from tests.problem.reference import Model
from tests.problem.test_against_cvxpy import problem
from tests.reference import ROOT, assert_certified, bowl

pytestmark = pytest.mark.slow
X, Y = bowl(60, 6)
OPTIONS = {"gamma": 0.1, "block_size": 16}
TASKS = {
    "alcc-newton": {"newton-steps", "sweep-block-pairs", "certify-block-pairs"},
    "papg": {"alcc-block", "step-block-pairs", "reduce-block", "certify-block-pairs"},
}


@pytest.fixture(scope="module")
def client():
    environment = dict(os.environ)
    with dcvx.local_cluster(2, threads_per_worker=1) as client:
        yield client
    assert os.environ.get("OMP_NUM_THREADS") == environment.get("OMP_NUM_THREADS")


@pytest.mark.parametrize("stored", [False, True])
def test_a_fit_runs_on_the_workers_under_names_that_mean_something(client, method, tmp_path, stored):
    with get_task_stream(client) as stream:
        model = ConvexRegressor(**OPTIONS, method=method, store=tmp_path if stored else None).fit(X, Y)
    assert_certified(model, X, Y)
    names = [key_split(task["key"]) for task in stream.data]
    assert TASKS[method] <= set(names)
    if method == "papg":
        assert names.count("alcc-block") == 4 * model.n_iter_
        assert len({task["worker"] for task in stream.data}) == 2
    in_one_block = ConvexRegressor(gamma=0.1).fit(X, Y)
    assert model.report_.objective == pytest.approx(in_one_block.report_.objective, rel=1e-4)


@pytest.mark.usefixtures("client")
def test_the_driver_never_touches_a_chunk_of_theta(tmp_path, monkeypatch):
    monkeypatch.setattr(DenseGeneration, "read", pytest.fail)
    monkeypatch.setattr(DenseGeneration, "write", pytest.fail)
    assert ConvexRegressor(**OPTIONS, method="papg", tol=0.1, store=tmp_path).fit(X, Y).report_.status == "optimal"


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
    words = ["--store", tmp_path, "--scheduler", client.scheduler.address, "--tol", "1e-2"]
    script = ROOT / "pipelines" / "fit_on_cluster.py"
    done = subprocess.run([sys.executable, script, *words], capture_output=True, text=True, check=True)
    assert "status='optimal'" in done.stdout
    assert dcvx.load(tmp_path).report_.method == "papg"
