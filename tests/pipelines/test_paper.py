import re
import subprocess
import sys

import pytest

from tests.reference import ROOT


def run(script, *words):
    return subprocess.run(
        [sys.executable, ROOT / "pipelines" / script, *words], capture_output=True, text=True, check=True
    ).stdout


@pytest.mark.slow
def test_the_quick_study_writes_its_figures_and_tables(tmp_path):
    tables = run("reproduce_paper.py", "--quick", "--sizes=20", "--functions=paper-quadratic", "--out", tmp_path)
    assert (tmp_path / "tables.md").read_text("utf-8") == tables
    assert tables.count("\n## ") == 3
    assert re.search(r"\| 20 \| P-APG by columns \|.*(rule|certificate|time limit)", tables)
    assert len(list(tmp_path.glob("*.png"))) == 3
    losses = [float(line.split("|")[5]) for line in tables.splitlines() if re.match(r"\| 20 \| (IPM|auto) ", line)]
    assert losses[0] == pytest.approx(losses[1], rel=0.05)


def test_fitted_option_prices_are_free_of_the_arbitrage_in_the_quotes(tmp_path):
    _, quotes, fit = run("option_prices.py", "--plot", tmp_path / "calls.png").splitlines()
    (quotes_error, *in_quotes), (fit_error, *in_fit) = (
        map(float, re.findall(r"[\d.]+", line)) for line in (quotes, fit)
    )
    assert sum(in_quotes) > 20
    assert sum(in_fit) == 0
    assert fit_error < quotes_error / 2
