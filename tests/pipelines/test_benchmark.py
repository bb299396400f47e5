import subprocess
import sys
from types import SimpleNamespace

import numpy as np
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


@pytest.mark.slow
def test_a_fit_runs_on_the_rehearsed_workers(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "pipelines")
    from benchmarks.projection import Layout
    from benchmarks.rehearsal import seconds_per_task

    assert seconds_per_task(Layout(points=10_000, hosts=5)) > 0


@pytest.fixture
def made_up_trace(monkeypatch):
    """Ten iterations, of one task for every two blocks. The first block takes twice as long as the others.

    They take 1 s, and sweep for 1 s more for each 1,000 points of the problem. Their halos are empty.
    """
    monkeypatch.syspath_prepend(ROOT / "pipelines")
    from benchmarks.trace import Task, Trace

    def trace(blocks):
        tasks, effort = [], np.r_[2, np.ones(blocks - 1)]
        for graph in "abcdefghij":
            solves = [
                Task("alcc-block", graph, j, pair * (1 + blocks), 0, (), pair * blocks)
                for j, pair in enumerate(effort.reshape(-1, 2).sum(axis=1))
            ]
            tasks += [*solves, Task("reduce-blocks", graph, 0, 0.5, 10**6, tuple(solve[:3] for solve in solves))]
        members, seconds = np.split(np.arange(1000 * blocks), blocks), np.tile(effort, (10, 1))
        return Trace(SimpleNamespace(n_iter=10), 1000 * blocks, 10, members, seconds, 0, 3, 1, 2, 0, 2e-8, tasks, {})

    return trace


def test_the_work_the_critical_path_and_the_serial_part(made_up_trace):
    trace = made_up_trace(4)
    assert (trace.work, trace.critical_path, trace.serial) == (10 * 25.5 + 5, 10 * 10.5 + 5, 10 * 0.5 + 5)


def test_the_projection_counts_the_pairs_the_slowest_block_and_every_task_and_byte(made_up_trace):
    from benchmarks.projection import Layout, Traces, projected

    small, large = made_up_trace(40), made_up_trace(160)
    projection, larger = (
        projected(Traces(small, small._replace(members=large.members), large), Layout(10**6, 31), 1e-3),
        6.25,
    )
    assert (projection.blocks, projection.iterations) == (124, 10)
    assert projection.side_by_side == pytest.approx(10 * 2 * (1000 * 1001 / 8 + 1001) / 124, rel=0.02)
    assert (projection.serial_tasks, projection.driver) == pytest.approx((5 * larger, 3 * larger))
    # Four groups lie on 31 workers in 34 parts, and each sends out its values through two of them.
    assert projection.scheduler == pytest.approx(10 * (34 + 34 + 4 * 3) * 1e-3 + 0.2 * larger)
    assert projection.network == pytest.approx(1e7 * larger / 1.25e9)


def test_iterations_grow_with_the_points_and_with_the_blocks(made_up_trace):
    from benchmarks.projection import Layout, Traces, projected

    small, large = made_up_trace(40), made_up_trace(160)._replace(report=SimpleNamespace(n_iter=80))
    finer = small._replace(members=large.members, report=SimpleNamespace(n_iter=40))
    projection = projected(Traces(small, finer, large), Layout(10**6, 31), 1e-3)
    assert projection.iterations == pytest.approx(80 * 6.25**0.5 * 124 / 160)


def test_the_newton_steps_gain_from_one_host_and_their_outcome_goes_to_all(made_up_trace):
    from benchmarks.projection import Layout, projected_for_newton
    from benchmarks.trace import Task

    def trace(thousands):
        steps = Task("newton-steps", "a", 0, 32.0 * thousands, 10**8, ())
        sweep = Task("sweep-block-pairs", "a", 0, 245e-6 * thousands**2, 0, ())
        return made_up_trace(thousands)._replace(tasks=[steps, sweep])

    projection = projected_for_newton(trace(50), trace(200), Layout(10**6, 31))
    assert projection.blocks == 245
    assert projection[2:] == pytest.approx((1 + 1000, 0, 5 * 3, 5 * 2, 5 * 1e8 * (1 + 4 + 6) / 1.25e9))
