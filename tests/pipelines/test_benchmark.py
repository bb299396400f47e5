import subprocess
import sys
from types import SimpleNamespace

import pytest

from tests.reference import ROOT


@pytest.mark.slow
def test_the_benchmark_compares_solvers_and_writes_its_table_and_plot(tmp_path):
    words = ["peers", "scale", "--sizes", "60", "--cases", "skewed:200x2", "--out", tmp_path]
    subprocess.run([sys.executable, ROOT / "pipelines" / "benchmark.py", *words], check=True, capture_output=True)
    lines = (tmp_path / "results.md").read_text().splitlines()
    size, ours, cutting_planes, *_, disagreement = next(line for line in lines if "| 60 |" in line).split("|")[1:-1]
    assert min(float(size), float(ours), float(cutting_planes)) > 0
    assert 0 < float(disagreement) < 2e-4
    assert "skewed:200x2" in lines[-1]
    assert (tmp_path / "times.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def made_up_trace(monkeypatch):
    """Ten iterations. A solve takes 1 s for each 1,000 points of the problem, and the first block's twice that."""
    monkeypatch.syspath_prepend(ROOT / "pipelines")
    from benchmarks.trace import Task, Trace

    def trace(blocks):
        tasks = [Task("index-planes", "certificate", 0, 0.0, 0, ())]
        for graph in "abcdefghij":
            solves = [Task("alcc-block", graph, j, blocks * (1 + (j == 0)), 0, ()) for j in range(blocks)]
            tasks += [*solves, Task("reduce-blocks", graph, 0, 0.5, 0, tuple(solve[:3] for solve in solves))]
        return Trace(SimpleNamespace(n_iter=10), 1000 * blocks, 10, blocks, 0, 0.0, 3.0, 2.0, tasks, {})

    return trace


def test_the_work_the_critical_path_and_the_serial_part(made_up_trace):
    trace = made_up_trace(4)
    assert (trace.work, trace.critical_path, trace.serial) == (10 * 20.5 + 5, 10 * 8.5 + 5, 10 * 0.5 + 5)


def test_the_projection_counts_the_pairs_the_slowest_block_and_every_task(made_up_trace):
    from benchmarks.projection import projected

    projection = projected(made_up_trace(4), made_up_trace(16), 1_000_000, 1000)
    assert (projection.blocks, projection.iterations) == (400, 10)
    assert projection.side_by_side == pytest.approx(10 * 1000 * 1001 / 400 * 32 / 17)
    assert projection.driver == pytest.approx(3 * 1000 / 16)
    assert projection.scheduler == pytest.approx(4000 * 2 / 171, rel=0.02)
