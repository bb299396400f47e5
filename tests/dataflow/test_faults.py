"""Real processes, really killed."""

import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask.distributed import WorkerPlugin, get_task_stream

import dcvx
from dcvx import ConvexRegressor, StoreError
from dcvx._cli import main
from dcvx._model.routed import RoutedModel
from tests.processes import Cluster, commit_every, wait_until
from tests.reference import FIRMS, assert_certified, bowl

pytestmark = pytest.mark.slow
X, Y = bowl(48, 6)
OPTIONS = {"gamma": 0.1, "block_size": 16}
INTERRUPTED = "dcvx: interrupted. The same command resumes the fit."

# The command, held at its third commit, so that it cannot finish before the signal however late that comes.
HELD_BACK = """
import itertools, runpy, time
from dcvx._fitting import solving as commits
from dcvx._store.store import Store

def commit_twice(store, snapshot, commit=Store.commit, count=itertools.count(1)):
    if next(count) > 2:
        for _ in range(12_000):
            time.sleep(0.01)
    commit(store, snapshot)

Store.commit, commits._WORK_PER_COMMIT = commit_twice, 0
runpy.run_module("dcvx", run_name="__main__")
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path_factory.mktemp("cluster"))


def start_command(words):
    """As a terminal starts it: in a process group of its own, which hears Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        command = [sys.executable, "-c", HELD_BACK, *words]
        return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0)
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_driver_killed_at_random_moments_resumes(method, tmp_path, capsys):
    store, rng = tmp_path / "fit.zarr", np.random.default_rng(0)
    pd.DataFrame(X).add_prefix("x").assign(y=Y).to_csv(tmp_path / "table.csv", index=False)
    words = ["fit", str(tmp_path / "table.csv"), "--target=y", f"--out={store}", f"--method={method}"]
    words += ["--gamma=0.1", "--block-size=16", "--tol=1e-6"]

    def checkpoints():
        return set(store.glob("checkpoints/*/c"))

    def stop(stopping_signal, moment):
        with start_command(words) as driver:
            wait_until(moment)
            time.sleep(rng.uniform(0, 0.02))
            driver.send_signal(stopping_signal)
            return driver.communicate()[1], driver.returncode

    assert stop(signal.SIGKILL, store.exists)[1] == -signal.SIGKILL
    assert stop(signal.SIGKILL, checkpoints)[1] == -signal.SIGKILL
    before = checkpoints()
    message, status = stop(signal.SIGINT, lambda: checkpoints() and not checkpoints() & before)
    assert (status, message.splitlines()[-1]) == (130, INTERRUPTED), message

    assert main(words) == 0
    assert "iteration 1 " not in capsys.readouterr().err
    assert_certified(dcvx.load(store), X, Y)


def test_the_driver_killed_while_it_reads_the_rows_resumes(tmp_path):
    table = pd.DataFrame(X).add_prefix("x").assign(y=Y)
    for part in range(200):
        table.to_csv(tmp_path / f"{part}.csv", index=False)
    words = ["fit", str(tmp_path / "*.csv"), "--target=y", f"--out={tmp_path / 'fit.zarr'}"]
    with start_command(words) as driver:
        next(line for line in driver.stderr if "reading rows" in line)
        driver.kill()
    assert driver.returncode == -signal.SIGKILL
    assert main(words) == 0
    model, plain = dcvx.load(tmp_path / "fit.zarr"), ConvexRegressor().fit(X, Y)
    assert model.report_.objective == pytest.approx(200 * plain.report_.objective, rel=1e-4)


def test_ctrl_c_in_a_terminal_is_left_to_the_driver(tmp_path):
    words = ["fit", FIRMS, "--target=Energy", "--method=papg", "--block-size=30", "--tol=1e-12", "--workers=1"]
    with start_command([*words, f"--out={tmp_path}"]) as driver:
        next(line for line in driver.stderr if "iteration 1 " in line)
        os.killpg(driver.pid, signal.SIGINT)
        message = driver.stderr.read()
    assert driver.returncode == 130
    assert INTERRUPTED in message
    assert "KeyboardInterrupt" not in message


@pytest.mark.parametrize(
    ("method", "sharded", "stored"),
    [
        ("papg", False, False),
        ("papg", False, True),
        ("dual-ascent", False, True),
        ("alcc-newton", False, False),
        ("alcc-newton", True, True),
    ],
)
def test_a_worker_killed_mid_iteration_does_not_stop_the_fit(cluster, method, sharded, in_shards, tmp_path, stored):
    in_shards(sharded)
    cluster.grow_to(2)
    workers, first_death = cluster.workers, tmp_path / "first death"

    class KillOne(WorkerPlugin):
        """It strikes when a task has done its writing and the scheduler has not heard, so that task runs twice."""

        def transition(self, key, start, finish, **_):
            if (start, finish) == ("executing", "memory"):
                with suppress(FileExistsError):
                    first_death.touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)

    def arm(event):
        if event.iteration == 2:
            cluster.client.run(lambda dask_worker: dask_worker.plugins.update(killer=KillOne()))

    model = ConvexRegressor(**OPTIONS, method=method, store=tmp_path / "fit" if stored else None, callback=arm)
    model.set_params(tol=0.1 if method == "dual-ascent" else 1e-4)
    assert_certified(model.fit(X, Y), X, Y)
    wait_until(lambda: len(cluster.workers) == 1)
    assert {worker.poll() for worker in workers} == {None, -signal.SIGKILL}


def test_the_loss_of_every_worker_costs_only_the_iterations_since_the_last_commit(cluster, tmp_path, monkeypatch):
    cluster.grow_to(2)
    commit_every(5, monkeypatch)

    def replace_the_workers(event):
        if event.iteration == 8:
            for worker in cluster.workers:
                worker.kill()
                worker.wait()
            cluster.add_worker()

    model = ConvexRegressor(**OPTIONS, method="papg", tol=1e-6, store=tmp_path, callback=replace_the_workers)
    with get_task_stream(cluster.client) as stream:
        model.fit(X, Y)
    assert_certified(model, X, Y)
    solves = sum(task["key"][0] == "alcc-block" for task in stream.data)
    assert solves == 2 * (model.n_iter_ + 8 - 5)  # Each worker has one chunk.


def test_a_store_that_workers_cannot_see_is_found_before_the_first_iteration(cluster):
    cluster.grow_to(1)
    with pytest.raises(StoreError, match=r"The worker tcp://127\.0\.0\.1:\d+ cannot see the store"):
        ConvexRegressor(**OPTIONS, store="memory://only-on-the-driver", callback=pytest.fail).fit(X, Y)


def routed_fit(store, **options):
    """Fit 90 lazy rows that count as more than a process can hold."""
    X, y = bowl(90, 2)
    model = ConvexRegressor(method="papg", block_size=30, gamma=0.03, tol=1e-2, store=store, **options)
    model.fit(da.from_array(X, chunks=(25, 2)), da.from_array(y, chunks=25))
    assert isinstance(model._model, RoutedModel)
    assert_certified(model, X, y)
    return model


def kill_after(client, task, marker, pid=None):
    """Let the first worker that ends such a task kill a process, or itself, before the scheduler has heard."""

    class Kill(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if (key[0], start, finish) == (task, "executing", "memory"):
                with suppress(FileExistsError):
                    marker.touch(exist_ok=False)
                    os.kill(pid or os.getpid(), signal.SIGKILL)

    client.run(lambda dask_worker: dask_worker.plugins.update(killer=Kill()))


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize(
    "task", ["route-rows", "write-points", "alcc-block", "certify-block-pairs", "write-block-pairs"]
)
def test_a_worker_killed_in_any_phase_does_not_stop_a_routed_fit(cluster, task, tmp_path):
    cluster.grow_to(2)
    kill_after(cluster.client, task, tmp_path / "death")
    routed_fit(tmp_path / "fit")
    assert len(cluster.workers) == 1


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("task", ["route-rows", "certify-block-pairs"])
def test_a_routed_fit_whose_scheduler_is_killed_resumes_and_repeats_no_iteration(task, tmp_path):
    seen = []
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}), ExitStack() as stack:
        doomed = Cluster(stack, tmp_path)
        doomed.grow_to(1)
        kill_after(doomed.client, task, tmp_path / "death", doomed.scheduler.pid)
        with pytest.raises(dcvx.ClusterError, match="scheduler"):
            routed_fit(tmp_path / "fit", callback=lambda event: seen.append(event.iteration))
    with dask.config.set(scheduler="threads"):
        model = routed_fit(tmp_path / "fit", callback=lambda event: seen.append(event.iteration))
    assert seen == list(range(1, model.n_iter_ + 1))
