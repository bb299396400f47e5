import subprocess
import sys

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
