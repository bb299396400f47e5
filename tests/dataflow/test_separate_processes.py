"""A scheduler, workers and an S3 server that are started as users start them, all on loopback."""

import os
import threading
from contextlib import ExitStack

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import psutil
import pytest
from sklearn.exceptions import ConvergenceWarning

import dcvx
from dcvx import ConvexRegressor
from dcvx._cli import main
from tests.processes import Cluster, commit_every
from tests.reference import assert_certified, bowl

pytestmark = pytest.mark.slow
X, Y = bowl(48, 6)
OPTIONS = {"gamma": 0.1, "block_size": 16}


@pytest.fixture(scope="module")
def bucket():
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
            "AWS_ACCESS_KEY_ID": "none",
            "AWS_SECRET_ACCESS_KEY": "none",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_PROXY": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        fsspec.filesystem("s3").mkdir("fits")
        yield "s3://fits"
    server.stop()


@pytest.fixture(scope="module")
def cluster(bucket, tmp_path_factory):
    with ExitStack() as stack:
        cluster = Cluster(stack, tmp_path_factory.mktemp("cluster"))
        threading.Timer(1.0, cluster.add_worker).start()  # the first fit has to wait for it
        yield cluster


@pytest.mark.parametrize("variant", ["papg", "alcc-newton", "in shards"])
def test_workers_join_and_leave_mid_fit(cluster, variant, in_shards, tmp_path):
    client, busy, leavers = cluster.client, set(), []
    in_shards(variant == "in shards")

    def change_workers(event):
        if event.iteration == 2:
            cluster.grow_to(2)
        if event.iteration == 4:
            leavers.append(cluster.workers[0])
            threading.Timer(0.02, leavers[0].terminate).start()
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count, on_error="ignore")
        busy.update(address for address, count in counts.items() if count)

    method = "papg" if variant == "papg" else "alcc-newton"
    model = ConvexRegressor(**OPTIONS, method=method, store=tmp_path, callback=change_workers)
    assert_certified(model.fit(X, Y), X, Y)
    leavers[0].wait()
    cluster.settle()
    assert (len(busy), len(client.nthreads())) == (2, 1)


def test_a_store_on_s3_resumes_and_loads(cluster, bucket, method):
    model = ConvexRegressor(**OPTIONS, method=method, tol=0.02, store=f"{bucket}/{method}.zarr", max_iter=2)
    model.set_params(block_size=24)  # each block's commit is dozens of requests
    with pytest.warns(ConvergenceWarning):
        model.fit(X, Y)
    events = []
    model.set_params(max_iter=None, callback=events.append).fit(X, Y)
    assert events[0].iteration == 3
    assert_certified(dcvx.load(model.store), X, Y)
    assert len(fsspec.filesystem("s3").ls(f"{model.store}/theta", refresh=True)) <= 4


def test_the_workers_read_the_rows(cluster, bucket, tmp_path, capsys):
    table = pd.DataFrame(np.tile(X, (6, 1))).add_prefix("x").assign(y=np.tile(Y, 6))
    dd.from_pandas(table, npartitions=6).to_parquet(f"{bucket}/rows", write_index=False)

    def on_a_worker(part, driver=os.getpid()):  # noqa: B008
        assert os.getpid() != driver
        return part

    lazy = dd.read_parquet(f"{bucket}/rows").map_partitions(on_a_worker, meta=table[:0])
    assert_certified(ConvexRegressor().fit(lazy.drop(columns="y"), lazy.y), table.drop(columns="y"), table.y)
    words = ["fit", f"{bucket}/rows/*.parquet", "--target=y", f"--scheduler={cluster.client.scheduler.address}"]
    assert main([*words, f"--out={tmp_path}"]) == 0
    assert "288 rows at 48 distinct points" in capsys.readouterr().out


def test_the_scheduler_does_not_keep_the_iterates(cluster, monkeypatch):
    """Left alone, it would grow by the size of each iteration's messages and tasks."""
    commit_every(10, monkeypatch)
    resident, tasks = {}, {}

    def read(event):
        resident[event.iteration] = psutil.Process(cluster.scheduler.pid).memory_info().rss
        if event.iteration % 10 == 9:
            tasks[event.iteration] = cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    with pytest.warns(ConvergenceWarning):
        ConvexRegressor(method="papg", block_size=200, tol=1e-12, max_iter=200, callback=read).fit(*bowl(400, 2))
    assert resident[200] - resident[50] < 12e6
    assert 9 * 2 <= max(tasks.values()) <= 11 * 6
