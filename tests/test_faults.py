"""Real processes, really killed."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest

import dcvx
from dcvx import ConvexRegressor, StoreError
from dcvx._cli import main
from tests.reference import assert_certified, bowl

pytestmark = pytest.mark.slow
X, Y = bowl(48, 6)
OPTIONS = {"gamma": 0.1, "block_size": 16}


@pytest.fixture(scope="module")
def client():
    with dcvx.local_cluster(2, threads_per_worker=1) as client:
        yield client


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def test_the_driver_killed_at_random_moments_resumes(method, tmp_path, capsys):
    store, rng = tmp_path / "fit.zarr", np.random.default_rng(0)
    pd.DataFrame(X).add_prefix("x").assign(y=Y).to_csv(tmp_path / "table.csv", index=False)
    words = ["fit", str(tmp_path / "table.csv"), "--target=y", f"--out={store}", f"--method={method}"]
    words += ["--gamma=0.1", "--block-size=16", "--tol=1e-6"]

    def checkpoints():
        return set(store.glob("checkpoints/*/c"))

    def stop(stopping_signal, moment):
        with subprocess.Popen([sys.executable, "-m", "dcvx", *words], stderr=subprocess.PIPE, text=True) as driver:
            wait_until(moment)
            time.sleep(rng.uniform(0, 0.02))
            driver.send_signal(stopping_signal)
            return driver.communicate()[1], driver.returncode

    assert stop(signal.SIGKILL, store.exists)[1] == -signal.SIGKILL
    assert stop(signal.SIGKILL, checkpoints)[1] == -signal.SIGKILL
    before = checkpoints()
    message, status = stop(signal.SIGINT, lambda: checkpoints() and not checkpoints() & before)
    assert (status, message.splitlines()[-1]) == (130, "dcvx: interrupted. The same command resumes the fit.")

    assert main(words) == 0
    assert "iteration 1 " not in capsys.readouterr().err
    assert_certified(dcvx.load(store), X, Y)


def test_the_driver_killed_while_it_reads_the_rows_resumes(method, tmp_path):
    table = pd.DataFrame(X).add_prefix("x").assign(y=Y)
    for part in range(200):
        table.to_csv(tmp_path / f"{part}.csv", index=False)
    words = ["fit", str(tmp_path / "*.csv"), "--target=y", f"--out={tmp_path / 'fit.zarr'}", f"--method={method}"]
    with subprocess.Popen([sys.executable, "-m", "dcvx", *words], stderr=subprocess.PIPE, text=True) as driver:
        next(line for line in driver.stderr if "reading rows" in line)
        driver.kill()
    assert driver.returncode == -signal.SIGKILL
    assert main(words) == 0
    model, plain = dcvx.load(tmp_path / "fit.zarr"), ConvexRegressor().fit(X, Y)
    assert model.report_.objective == pytest.approx(200 * plain.report_.objective, rel=1e-4)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(("method", "sharded"), [("papg", False), ("alcc-newton", False), ("alcc-newton", True)])
def test_a_worker_killed_mid_iteration_does_not_stop_the_fit(client, method, sharded, in_shards, tmp_path, stored):
    in_shards(sharded)
    wait_until(lambda: len(client.nthreads()) == 2)  # a local cluster's own wait can miss a restarted worker
    before = client.run(os.getpid)
    victim = min(before.values())
    killer = threading.Timer(0.1 if sharded else 0.01, os.kill, (victim, signal.SIGKILL))

    def kill_soon(event):
        if event.iteration == 2:
            killer.start()

    model = ConvexRegressor(**OPTIONS, method=method, store=tmp_path if stored else None, callback=kill_soon)
    assert_certified(model.fit(X, Y), X, Y)
    assert killer.finished.is_set()
    wait_until(lambda: len(set(client.nthreads()) - set(before)) == 1)


@pytest.mark.usefixtures("client")
def test_a_store_that_workers_cannot_see_is_found_before_the_first_iteration():
    with pytest.raises(StoreError, match=r"The worker tcp://127\.0\.0\.1:\d+ cannot see the store"):
        ConvexRegressor(**OPTIONS, store="memory://only-on-the-driver", callback=pytest.fail).fit(X, Y)
