import hashlib

import dask
import pytest

from dcvx._solvers.newton.alcc_newton import AlccNewton


@pytest.fixture(params=["alcc-newton", "papg"])
def method(request):
    return request.param


@pytest.fixture
def contents():
    """Every file under a folder, with a digest."""

    def read(folder):
        return {path: hashlib.sha256(path.read_bytes()).digest() for path in folder.rglob("*") if path.is_file()}

    return read


@pytest.fixture
def in_shards(monkeypatch):
    """Call it to make ALCC-Newton treat its working set as too large for a worker."""
    return lambda outgrown=True: monkeypatch.setattr(AlccNewton, "_outgrows_a_worker", lambda _: outgrown)


@pytest.fixture
def one_thread():
    """For many iterations on tiny blocks, where handing tasks to threads takes longer than the tasks."""
    with dask.config.set(num_workers=1):
        yield
