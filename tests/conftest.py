import hashlib
import signal

import dask
import pytest

from dcvx._fitting import plan
from dcvx._ingest import reduce
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.papg import costs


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
def hearing_ctrl_c():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def one_thread():
    """For many iterations on tiny blocks, where handing tasks to threads takes longer than the tasks."""
    with dask.config.set(num_workers=1):
        yield


@pytest.fixture
def little_memory(monkeypatch):
    """Make P-APG treat more than 60 points as more than a process can hold, with a chunk for each block."""
    monkeypatch.setattr(reduce, "_GATHERED_POINTS", 60)
    monkeypatch.setattr(costs, "_BLOCKS_PER_SPILLED_CHUNK", 1)
    for module in (costs, plan):
        monkeypatch.setattr(module, "must_spill", lambda *_: True)
