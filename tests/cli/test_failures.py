import numpy as np
import pytest
from distributed.core import clean_exception, error_message

from dcvx import ClusterError
from dcvx._cli import fit, main
from dcvx._common.errors import InputError, cannot_read, optional_module
from dcvx._kernels.order import kd_order
from dcvx._kernels.tree import build_plane_tree

BUGS = {
    "in numpy's Python": lambda: np.linalg.cholesky(-np.eye(2)),
    "in numpy, called by dcvx": lambda: build_plane_tree(np.ones((2, 4)), np.ones(3), np.ones((2, 4)), 4),
    "of another type": lambda: kd_order(None, 1),
}


def refuse():
    optional_module("no_such_module", "extra", "This")


def raising(error):
    def fail():
        raise error

    return fail


@pytest.fixture
def run(monkeypatch, capsys):
    def run(work, *words):
        monkeypatch.setattr(fit, "fit", lambda _: work())
        return main(["fit", "rows.csv", "--target=y", *words]), capsys.readouterr().err.splitlines()

    return run


@pytest.mark.parametrize("bug", BUGS)
def test_a_bug_is_called_one(run, bug):
    status, lines = run(BUGS[bug])
    assert (status, lines[0]) == (1, "Traceback (most recent call last):")
    assert "This is a bug in dcvx" in lines[-1]


@pytest.mark.parametrize(
    ("work", "status", "ending"),
    [
        (refuse, 2, 'pip install "dcvx[extra]"'),
        (raising(ClusterError("It was lost.")), 1, "It was lost. The same command resumes the fit."),
        (raising(MemoryError()), 1, "Out of memory. The same command resumes the fit."),
        (raising(OSError("No space left")), 1, "dcvx: error: No space left"),
    ],
)
def test_anything_else_gets_one_line(run, work, status, ending):
    found, (line,) = run(work, "--out=fit.zarr")
    assert found == status
    assert line.endswith(ending)


def test_no_resume_is_promised_without_a_store(run):
    assert run(raising(ClusterError("Lost.")))[1][0].endswith("With --out, the same command would resume the fit.")


@pytest.mark.parametrize("work", [refuse, *BUGS.values()])
def test_an_error_from_a_worker_is_judged_alike(work):
    with pytest.raises((ValueError, TypeError)) as caught:
        work()
    try:
        raise caught.value
    except Exception as error:
        message = error_message(error)
    _, error, _ = clean_exception(*(message[part].data for part in ("exception", "traceback")))
    assert isinstance(error, InputError) == (work is refuse)


def test_a_readers_own_value_error_is_a_fault_of_the_file():
    with pytest.raises(InputError, match=r"Cannot read rows\.csv: .*decode"), cannot_read("rows.csv"):
        b"\xff".decode()
