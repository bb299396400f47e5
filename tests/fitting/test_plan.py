import json
import shutil
import subprocess
import sys

import dask
import dask.array as da
import pytest

import dcvx
from dcvx import ConvexRegressor, StoreError
from dcvx._dataflow import resources
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.resources import Resources
from dcvx._fitting.plan import plan_fit
from dcvx._problem.options import Columns
from dcvx._solvers.paper.dense_papg import DensePapg
from dcvx._store import temporary
from tests.reference import ROOT, assert_certified, bowl

X, Y = bowl(40, 6)
DENSE = {"method": "dual-ascent", "block_size": 16, "gamma": 0.1, "tol": 1e-2}


def plan(points, workers, megabytes, **given):
    options = ConvexRegressor(**given)._options(Columns(4, None))
    return plan_fit(
        points, 4, options, options.block_size, Resources(True, workers, 1, 1, megabytes * 1e6), has_store=False
    )


@pytest.fixture
def spilling(monkeypatch, tmp_path):
    """A dense θ does not fit in memory, and temporary folders go under the returned one."""
    footprint = DensePapg.footprint
    monkeypatch.setattr(
        DensePapg, "footprint", staticmethod(lambda *given: footprint(*given)._replace(driver=1e18 * (not given[3])))
    )
    with dask.config.set({"temporary-directory": str(tmp_path / "temporary")}):
        yield tmp_path / "temporary"


def test_state_goes_to_disk_and_blocks_shrink_as_the_workers_do():
    plans = [
        plan(points, 2, memory, method="dual-ascent") for points, memory in [(2000, 1000), (20_000, 300), (20_000, 40)]
    ]
    assert [(one.block_size, one.on_disk) for one in plans] == [(1000, False), (1000, True), (500, True)]
    with pytest.raises(ValueError, match=r"blocks of 1,000 needs .* MiB on each of 2 worker.*smaller block_size"):
        plan(20_000, 2, 40, method="dual-ascent", block_size=1000)


def test_more_workers_allow_a_larger_problem():
    with pytest.raises(ValueError, match=r"500,000 points .* which have 295.64 MiB for data. More workers.*max_points"):
        plan(500_000, 2, 310)
    assert plan(500_000, 8, 310).on_disk


def test_too_little_memory_or_disk_is_refused_before_anything_is_written(monkeypatch, tmp_path):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(ValueError, match=r"needs .* kiB of disk, and .* has 0.98 kiB free"):
        ConvexRegressor(**DENSE, store=tmp_path / "fit").fit(X, Y)
    monkeypatch.setattr(resources, "free_memory", lambda _: 1000)
    with pytest.raises(ValueError, match=r"in this process, which has 0\.98 kiB free"):
        ConvexRegressor(store=tmp_path / "fit").fit(X, Y)
    assert not any(tmp_path.iterdir())


def test_chunks_too_large_to_read_are_refused():
    with pytest.raises(ValueError, match=r"Reading the rows needs .* Use smaller chunks"):
        ConvexRegressor().fit(da.zeros((10**12, 2), chunks=-1), da.zeros(10**12, chunks=-1))


def test_a_temporary_store_holds_few_generations_and_is_removed(spilling):
    generations = []
    model = ConvexRegressor(**DENSE, callback=lambda _: generations.append(len(list(spilling.glob("*/theta/*/dense")))))
    assert_certified(model.fit(X, Y), X, Y)
    assert 1 <= min(generations) <= max(generations) <= 3
    assert not any(spilling.iterdir())


def test_a_temporary_store_is_removed_after_an_interruption(spilling):
    def interrupt(_):
        assert any(spilling.iterdir())
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ConvexRegressor(**DENSE, callback=interrupt).fit(X, Y)
    assert not any(spilling.iterdir())


@pytest.mark.usefixtures("spilling")
def test_multipliers_too_many_to_rescue_are_said_to_be_gone(monkeypatch, tmp_path):
    monkeypatch.setattr(temporary, "_KEPT_PER_POINT", 0)
    monkeypatch.setattr(temporary, "_KEPT_ANYWAY", 0)
    ConvexRegressor(**DENSE).fit(X, Y).save(tmp_path / "saved")
    with pytest.raises(ValueError, match="fit with a store"):
        _ = dcvx.load(tmp_path / "saved").multipliers_


@pytest.mark.usefixtures("spilling")
def test_several_hosts_need_a_shared_store(monkeypatch):
    monkeypatch.setattr(Runner, "resources", lambda _: Resources(False, 4, 1, 2, 1e9))
    with pytest.raises(StoreError, match=r"2 hosts .* a store that every worker can reach"):
        ConvexRegressor(**DENSE).fit(X, Y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "options", "status"),
    [
        ("dome:4000x4", {"method": "dual-ascent", "max_iter": 4}, "max_iter"),
        ("bowl:70000x4", {"method": "alcc-newton"}, "optimal"),
    ],
)
def test_the_projection_holds_against_the_measured_peaks(case, options, status):
    """Neither θ nor the working set fits one of these workers."""
    program = (
        "import json; from benchmarks.memory import confined_fit;"
        f"fit = confined_fit({case!r}, {options!r}, '560MB');"
        "print(json.dumps([fit.report.status, fit.workers_lost, fit.measured, fit.projected]))"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT / "pipelines", capture_output=True, check=True)
    *outcome, measured, projected = json.loads(done.stdout)
    assert outcome == [status, 0]
    for peak, bound in zip(measured, projected, strict=True):
        assert bound / 4 < peak <= 1.1 * bound
