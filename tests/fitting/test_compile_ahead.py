import subprocess
import sys
from contextlib import ExitStack

import pytest

from dcvx import ConvexRegressor
from dcvx._fitting.compile_ahead import compile_later_kernels, start_compiling_ahead
from dcvx._kernels import hessian, pairs, search, tree
from tests.reference import ROOT, bowl


@pytest.fixture
def started(monkeypatch):
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1])
    return processes


def check_what_is_compiled():
    kernels = hessian.assemble, hessian._multiply, pairs.merge_lists, search._search, tree._fill_tree
    assert not any(kernel.signatures for kernel in kernels)
    compile_later_kernels()
    ahead = [kernel.signatures for kernel in kernels]
    assert all(ahead)
    ConvexRegressor().fit(*bowl(30, 2))
    assert [kernel.signatures for kernel in kernels] == ahead


@pytest.mark.slow
def test_it_compiles_the_very_signatures_that_a_fit_calls():
    """It needs a process in which no other test has called the kernels."""
    code = f"from {__name__} import check_what_is_compiled; check_what_is_compiled()"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=False).returncode == 0


def test_the_process_does_not_outlive_the_fit(started):
    with ExitStack() as fit:
        start_compiling_ahead(fit)
        assert started[0].poll() is None
    assert started[0].returncode is not None


@pytest.mark.parametrize("executable", [None, "/bin/true", "/no/such/python"])
def test_it_is_left_out_without_an_interpreter(executable, started, monkeypatch):
    monkeypatch.setattr(sys, "executable", executable)
    with ExitStack() as fit:
        start_compiling_ahead(fit)
    assert not started


@pytest.mark.slow
def test_the_process_does_its_work_from_any_folder(started, tmp_path, monkeypatch):
    (tmp_path / "numpy.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    with ExitStack() as fit:
        start_compiling_ahead(fit)
        assert started[0].wait() == 0
