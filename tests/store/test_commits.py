"""Only what the driver can see is committed, and a signal loses no finished iteration."""

import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest

from dcvx import ConvexRegressor, StoreError
from dcvx._fitting import solving
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._store import generations
from tests.processes import commit_every
from tests.reference import ROOT, assert_certified, bowl

pytestmark = pytest.mark.usefixtures("one_thread")
X, Y = bowl(16, 2)
OPTIONS = {"gamma": 0.5, "block_size": 8, "tol": 1e-2}
WRITERS = {
    "papg": generations.StoredGeneration,
    "dual-ascent": generations.ArrayGeneration,
    "alcc-newton": generations.StoredGeneration,
}


@pytest.mark.parametrize("method", WRITERS)
@pytest.mark.parametrize(("sees_a_copy", "message"), [(False, "cannot see the store"), (True, "is not in|Cannot read")])
def test_a_task_that_writes_to_another_disk_leaves_the_last_commit(method, sees_a_copy, message, tmp_path, monkeypatch):
    store, elsewhere, events = tmp_path / "shared", tmp_path / "elsewhere", []
    kind, write = WRITERS[method], WRITERS[method].write

    def write_elsewhere(generation, *given, **where):
        if not events:
            return write(generation, *given, **where)
        if sees_a_copy:
            shutil.copytree(store, elsewhere, dirs_exist_ok=True)
        part = write(replace(generation, url=str(elsewhere)), *given, **where)
        return replace(part, generation=generation)  # To a worker with another disk, the path is the same.

    model = ConvexRegressor(**OPTIONS, method=method, store=store, callback=events.append)
    with monkeypatch.context() as patch:
        commit_every(1, patch)
        patch.setattr(AlccNewton, "_outgrows_a_worker", lambda _: True)
        patch.setattr(kind, "write", write_elsewhere)
        with pytest.raises(StoreError, match=message):
            model.fit(X, Y)
    assert elsewhere.exists() == sees_a_copy
    assert_certified(model.set_params(tol=0.1).fit(X, Y), X, Y)
    assert [event.iteration for event in events[:2]] == [1, 2]


def papg(store, callback, **more):
    return ConvexRegressor(**OPTIONS | {"tol": 1e-5}, method="papg", store=store, callback=callback, **more)


def resumes_at(store):
    def stop(progress):
        raise InterruptedError(progress.iteration)

    with pytest.raises(InterruptedError) as stopped:
        papg(store, stop).fit(X, Y)
    return stopped.value.args[0]


@pytest.mark.parametrize(("presses", "iteration"), [(1, 6), (2, 2)])
@pytest.mark.usefixtures("hearing_ctrl_c")
def test_ctrl_c_commits_the_running_iteration_unless_it_is_pressed_again(presses, iteration, tmp_path, monkeypatch):
    monkeypatch.setattr(solving, "_WORK_PER_COMMIT", 1e9)
    step = solving.Loop.step

    def interrupted_step(loop, deadline):
        for _ in range(presses if len(loop.history) == 4 else 0):
            signal.raise_signal(signal.SIGINT)
        return step(loop, deadline)

    with monkeypatch.context() as patch:
        patch.setattr(solving.Loop, "step", interrupted_step)
        with pytest.raises(KeyboardInterrupt):
            papg(tmp_path, None).fit(X, Y)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert resumes_at(tmp_path) == iteration


@pytest.mark.slow
def test_sigterm_commits_and_still_ends_the_process(tmp_path):
    code = (
        "import signal, sys; from tests.store.test_commits import *; solving._WORK_PER_COMMIT = 1e9\n"
        "papg(sys.argv[1], lambda event: event.iteration == 4 and signal.raise_signal(signal.SIGTERM)).fit(X, Y)"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path], cwd=ROOT, check=False).returncode == -signal.SIGTERM
    assert resumes_at(tmp_path) == 5


@pytest.mark.parametrize(("seconds", "second_commit"), [(1, 32), (1000, 1301)])
def test_a_slow_commit_puts_off_the_next_by_five_minutes_at_most(seconds, second_commit, monkeypatch):
    now, committed_at = [0], []

    def commit():
        committed_at.append(now[0])
        now[0] += seconds

    monkeypatch.setattr(solving, "time", SimpleNamespace(monotonic=lambda: now[0]))
    loop = SimpleNamespace(history=[], commit=commit, commits_by_time=True)
    commits = solving.Commits(loop)
    while len(committed_at) < 2:
        now[0] += 1
        loop.history.append(None)
        commits.commit_if_due()
    assert committed_at == [1, second_commit]


def test_a_fit_says_that_it_resumes(tmp_path, capsys):
    assert resumes_at(tmp_path) == 1
    for said in ("has the first 1 iteration", "already holds the finished fit"):
        papg(tmp_path, None, verbose=True).set_params(tol=1e-2).fit(X, Y)
        assert f"resuming: {tmp_path} {said}" in capsys.readouterr().err
