"""A scheduler and workers that are started as users start them, all on loopback."""

import os
import subprocess
import sys
import time

from dask.distributed import Client

from dcvx._fitting.solving import Commits

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
IMPATIENT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s"}  # else a call to a dead worker waits for 30 s


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def commit_every(iterations, monkeypatch):
    """Instead of by the clock."""
    monkeypatch.setattr(Commits, "commit_if_due", lambda self: len(self._loop.history) % iterations or self.commit())


class Cluster:
    def __init__(self, stack, folder):
        self._stack, self._folder, self._file = stack, folder, str(folder / "scheduler.json")
        self.scheduler = self._start("scheduler", "--port", "0")
        self.client = stack.enter_context(Client(scheduler_file=self._file))
        self._workers = []

    @property
    def workers(self):
        return [worker for worker in self._workers if worker.poll() is None]

    def add_worker(self):
        self._workers.append(self._start("worker", "--nthreads", "1", "--no-nanny"))

    def grow_to(self, count):
        while len(self.workers) < count:
            self.add_worker()
        self.settle()

    def settle(self):
        """Wait until the scheduler knows who has come and gone."""
        wait_until(lambda: len(self.client.nthreads()) == len(self.workers))

    def _start(self, *words):
        command = [sys.executable, "-m", "dask", *words, "--scheduler-file", self._file, *LOOPBACK]
        process = subprocess.Popen(command, cwd=self._folder, env=os.environ | IMPATIENT, stderr=subprocess.DEVNULL)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process
