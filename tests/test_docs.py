"""The examples in the README and the docs run, each page from top to bottom, and their links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest

from dcvx._cli import main
from tests.reference import ROOT

EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {page: page.read_text("utf-8") for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}


@pytest.fixture
def clone(tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] if "local_cluster(" in "".join(examples) else [])
        for page, text in PAGES.items()
        if (examples := EXAMPLE.findall(text))
    ],
)
def test_examples_run(page, clone):
    (clone / "example.py").write_text("\n".join(EXAMPLE.findall(PAGES[page])), "utf-8")
    environment = os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run([sys.executable, "example.py"], env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "optimal" in done.stdout or "stationary" in done.stdout
    assert "ConvergenceWarning" not in done.stderr


def test_the_tutorials_commands_run(clone, capsys):
    for line in re.findall(r"^dcvx (.*)", PAGES[ROOT / "docs" / "tutorial.md"], re.MULTILINE):
        assert main(shlex.split(line)) == 0
    assert "53,940 rows at 273 distinct points" in capsys.readouterr().out
    assert (clone / "graded.html").exists()


def test_the_command_lines_example_runs(clone):
    for line in re.findall(
        r"^dcvx (.* data/.*|report firms.*)", PAGES[ROOT / "docs" / "command-line.md"], re.MULTILINE
    ):
        assert main(shlex.split(line)) == 0
    assert (clone / "firms.html").exists()


def test_the_recipe_for_pystoneds_alpha_gives_the_planes_intercepts(clone):
    page, example = PAGES[ROOT / "docs" / "migrating.md"], {}
    exec(EXAMPLE.findall(page)[0], example)
    model, x, z = example["cnls"], example["x"].to_numpy(), example["z"].to_numpy()
    recipe = re.search(r"`get_alpha\(\)` \| `(.*)`", page)[1]
    alpha = eval(recipe, {"fitted_": model.fitted_, "slopes_": model.slopes_, "coef_": model.coef_, "x": x, "z": z})
    np.testing.assert_allclose(example["alpha"], alpha)
    planes = alpha + x @ model.slopes_.T
    np.testing.assert_allclose(planes.min(axis=1), planes.diagonal(), atol=1e-6)  # Afriat's inequalities
    np.testing.assert_allclose(planes.min(axis=1), model.predict(example["x"].assign(PerUndGr=0.0)), atol=1e-6)


def test_the_finnish_study_has_the_values_in_its_table(clone):
    page, example = PAGES[ROOT / "docs" / "frontiers.md"], {}
    exec(EXAMPLE.findall(page)[0], example)
    table = re.findall(r"\| `(.*)` \| 0\.(\d+) \|", page)
    assert len(table) == 6
    for attribute, digits in table:
        assert np.round(eval(f"model.{attribute}", example), len(digits)) == float(f"0.{digits}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / file).resolve() if file else page
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
