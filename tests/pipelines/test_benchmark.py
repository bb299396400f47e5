import subprocess
import sys
from collections import Counter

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
def project(monkeypatch):
    """Project a million points from made-up traces of a known law, whose slowest block takes twice the mean."""
    monkeypatch.syspath_prepend(ROOT / "pipelines")
    from benchmarks.projection import Layout, Traces, projected
    from benchmarks.trace import Trace

    def trace(points, blocks, features, sent):
        count = iterations(points, blocks)
        tasks = Counter({"alcc-block": count * blocks, "collect-results": count * 2})
        return Trace(
            points,
            features,
            blocks,
            count,
            tasks,
            count * searching(points),
            count * 1e-5 * points,
            2,
            count * sent * points,
            0,
        )

    def project(hosts=31, seconds_per_task=1e-3, features=10, sent=50, points=10**6):
        traces = Traces._make(trace(*size, features, sent) for size in [(25_000, 4), (25_000, 16), (100_000, 16)])
        return projected(traces, Layout(points, hosts), seconds_per_task)

    return project


def iterations(points, blocks):
    return 3 * points**0.2 * blocks**0.4


def searching(points):
    return 1e-5 * points + 1e-10 * points**2


@pytest.mark.parametrize("hosts", [1, 4, 31])
def test_the_projection_is_near_the_true_work_shared_among_the_cores(project, hosts):
    """It is no quicker than perfect sharing, and loses no more than the factor of two of the slowest block."""
    found = project(hosts)
    assert found.iterations == pytest.approx(iterations(10**6, found.blocks))
    assert 0.99 <= found.searching / (found.iterations * searching(10**6) / (32 * hosts)) <= 2.01


def test_each_measured_cost_moves_its_own_part_of_the_projection(project):
    def moved(**changes):
        before, after = project()._asdict(), project(**changes)._asdict()
        return {part: after[part] / before[part] for part in before if after[part] != pytest.approx(before[part])}

    assert moved(sent=100) == pytest.approx({"network": 2})
    assert moved(seconds_per_task=3e-3) == pytest.approx({"steering": 3})
    assert moved(features=4).keys() == {"searching"}


def test_the_projection_refuses_hosts_that_would_have_to_spill(project):
    with pytest.raises(ValueError, match="could not"):
        project(hosts=1, points=10**8)
