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
def test_the_peers_agree_on_one_feature_and_without_a_penalty(tmp_path):
    words = ["one-feature", "gamma-zero", "--line-points", "300", "--gamma-zero-sizes", "60", "--out", tmp_path]
    subprocess.run([sys.executable, ROOT / "pipelines" / "benchmark.py", *words], check=True, capture_output=True)
    rows = [line.split("|") for line in (tmp_path / "results.md").read_text().splitlines() if "bowl" in line]
    assert [float(row[-2]) < 2e-4 for row in rows] == [True] * 6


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


@pytest.fixture
def project(made_up_trace):
    """Project a million points from the made-up traces, each of which is first passed through `changed`."""
    from benchmarks.projection import Layout, Traces, projected

    def project(hosts=31, seconds_per_task=1e-3, changed=lambda trace: trace):
        small, large = made_up_trace(40), made_up_trace(160)
        traces = Traces._make(map(changed, (small, small._replace(members=large.members), large)))
        return projected(traces, Layout(10**6, hosts), seconds_per_task)

    return project


@pytest.mark.parametrize("hosts", [1, 4, 31])
def test_the_projection_is_near_the_true_work_shared_among_the_cores(project, made_up_trace, hosts):
    """It is no quicker than perfect sharing, and loses little more than the factor of two of the slowest block."""
    work = sum(task.seconds for task in made_up_trace(1000).named("alcc-block"))
    assert 0.99 <= project(hosts).side_by_side / (work / (32 * hosts)) <= 2.1


def test_each_measured_cost_moves_its_own_part_of_the_projection(project):
    def moved(**changes):
        before, after = project()._asdict(), project(**changes)._asdict()
        return {part: pytest.approx(after[part] / before[part]) for part in before if after[part] != before[part]}

    def with_double_bytes(trace):
        return trace._replace(tasks=[task._replace(nbytes=2 * task.nbytes) for task in trace.tasks], relaying=1e-8)

    assert moved(changed=with_double_bytes) == {"network": 2}
    assert moved(changed=lambda trace: trace._replace(driver=9, driver_outside=3)) == {"driver": 3}
    assert set(moved(seconds_per_task=2e-3)) == {"scheduler"}
    assert project(hosts=4).scheduler < project(hosts=31).scheduler


def test_the_projection_recovers_a_law_of_the_iterations(project):
    def law(points, blocks):
        return 3 * points**0.2 * blocks**0.4

    found = project(
        changed=lambda trace: trace._replace(report=SimpleNamespace(n_iter=law(trace.points, trace.blocks)))
    )
    assert found.iterations == pytest.approx(law(10**6, found.blocks))


def test_no_number_of_hosts_makes_the_newton_steps_quicker_than_one_host_can(made_up_trace):
    from benchmarks.projection import Layout, projected_for_newton
    from benchmarks.trace import Task

    def trace(thousands):
        steps = Task("newton-steps", "a", 0, 32.0 * thousands, 10**8, ())
        sweep = Task("sweep-block-pairs", "a", 0, 0.032 * thousands**2, 0, ())
        return made_up_trace(thousands)._replace(tasks=[steps, sweep])

    one, many = (projected_for_newton(trace(50), trace(200), Layout(10**6, hosts)) for hosts in (1, 31))
    steps, sweep = (task.seconds / 32 for task in trace(1000).tasks)  # These are the true times on one host.
    assert one.side_by_side == pytest.approx(steps + sweep)
    assert steps + sweep / 31 <= many.side_by_side < steps + sweep / 4
    assert many.network > 2 * one.network
