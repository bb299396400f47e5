import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError
from contextlib import ExitStack
from types import SimpleNamespace

import pandas as pd
import pytest
from distributed import KilledWorker
from distributed.comm import CommClosedError

from dcvx import ClusterError, ConvexRegressor
from dcvx._dataflow import workers
from dcvx._dataflow.dask_internals import WorkerFacts
from dcvx._dataflow.workers import WorkerHealth, failures_explained
from tests.processes import Cluster, wait_until
from tests.reference import FIRMS, assert_certified, bowl


def worker(last_seen, status="running"):
    return WorkerFacts("host", 1, 0, last_seen, status == "paused")


def test_only_a_lasting_silence_or_pause_is_trouble():
    trouble = WorkerHealth().trouble
    assert "no workers" in trouble({}, 0)
    assert trouble({"a": worker(1), "b": worker(1, "paused")}, 0) == ""
    assert trouble({"a": worker(1), "b": worker(2, "paused")}, 9) == ""
    assert trouble({"a": worker(1), "b": worker(3)}, 11).startswith("1 of 2 worker(s) stopped answering: a.")
    assert trouble({"a": worker(2), "b": worker(4, "paused")}, 13) == ""
    assert trouble({"a": worker(3), "b": worker(5, "paused")}, 24) == "1 of 2 worker(s) paused for lack of memory: b."


@pytest.mark.parametrize(
    ("status", "error", "message"),
    [
        ("running", KilledWorker(("solve", 0), SimpleNamespace(address="there"), 3), "died 4 time.*'solve'.*there"),
        ("running", CommClosedError(), "scheduler here was lost"),
        ("connecting", AttributeError(), "scheduler here was lost"),
        ("running", CancelledError(), "cancelled the tasks"),
        ("running", ValueError("of a task"), "of a task"),
    ],
)
def test_each_failure_of_the_cluster_becomes_one_error(status, error, message):
    client = SimpleNamespace(status=status, scheduler=SimpleNamespace(address="here"))
    kind = ValueError if isinstance(error, ValueError) else ClusterError
    with pytest.raises(kind, match=message), failures_explained(client):
        raise error


@pytest.mark.slow
def test_a_stopped_worker_is_named_and_a_killed_scheduler_gets_one_line(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(workers, "_SECONDS_BETWEEN_LOOKS", 0.1)
    monkeypatch.setattr(workers, "_PATIENCE_SECONDS", 2.0)
    X, y = bowl(48, 6)

    def once_it_is_logged(words, action):
        threading.Thread(target=lambda: (wait_until(lambda: words in caplog.text), action()), daemon=True).start()

    def stop_the_worker(event):
        if event.iteration == 1:
            caplog.clear()
            cluster.workers[0].send_signal(signal.SIGSTOP)
            once_it_is_logged("stopped answering", lambda: cluster.workers[0].send_signal(signal.SIGCONT))

    with ExitStack() as stack:
        cluster = Cluster(stack, tmp_path)
        once_it_is_logged("has no workers", cluster.add_worker)
        assert_certified(ConvexRegressor(gamma=0.1, block_size=16, callback=stop_the_worker).fit(X, y), X, y)
        assert "dcvx is waiting: 1 of 1 worker(s) stopped answering" in caplog.text

        address = cluster.client.scheduler.address
        cluster.client.close()
        words = ["fit", FIRMS, "--target=Energy", "--method=papg", "--block-size=30", "--tol=1e-12"]
        words += ["--features=OPEX,CAPEX", f"--scheduler={address}", f"--out={tmp_path / 'fit.zarr'}"]
        with subprocess.Popen([sys.executable, "-m", "dcvx", *words], stderr=subprocess.PIPE, text=True) as driver:
            next(line for line in driver.stderr if "iteration 1 " in line)
            cluster.scheduler.kill()
            said = [line for line in driver.stderr if "  iteration " not in line]
    lost = f"dcvx: error: The connection to the scheduler {address} was lost. The same command resumes the fit.\n"
    assert (driver.returncode, said) == (1, [lost])

    events, firms = [], pd.read_csv(FIRMS)
    resumed = ConvexRegressor(method="papg", block_size=30, store=tmp_path / "fit.zarr", callback=events.append)
    resumed.fit(firms[["OPEX", "CAPEX"]], firms["Energy"])
    assert events[0].iteration > 1
    assert_certified(resumed, firms[["OPEX", "CAPEX"]], firms["Energy"])
