"""The examples in the README and the docs run, each page from top to bottom, and their links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
import warnings
from contextlib import chdir, redirect_stdout
from functools import cache
from io import StringIO
from types import SimpleNamespace

import cvxpy as cp
import matplotlib
import numpy as np
import pytest
import sklearn
from matplotlib import pyplot
from sklearn.exceptions import ConvergenceWarning

from dcvx import ConvexRegressor, FitWarning
from dcvx._cli import main
from tests.reference import ROOT, bowl

EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {page: page.read_text("utf-8") for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
CODE = {page.name: code for page, text in PAGES.items() if (code := "\n".join(EXAMPLE.findall(text)))}
ON_A_CLUSTER = [name for name, code in CODE.items() if "local_cluster(" in code]

matplotlib.use("agg")


def clone(folder):
    (folder / "data").symlink_to(ROOT / "data")
    return folder


@pytest.fixture(scope="module")
def run_page(tmp_path_factory):
    """Runs a page's Python once for all tests, and gives its variables, what it printed and its folder."""

    @cache
    def run(name):
        variables, folder = {"__name__": "__main__"}, clone(tmp_path_factory.mktemp("clone"))
        with chdir(folder), redirect_stdout(StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            exec(compile(CODE[name], name, "exec"), variables)
        pyplot.close("all")
        return variables, printed.getvalue(), folder

    return run


def run_commands(name, folder):
    blocks = re.findall(r"^```sh\n(.*?)^```", PAGES[ROOT / "docs" / name], re.DOTALL | re.MULTILINE)
    with chdir(folder):
        return [main(shlex.split(line)) for line in re.findall(r"^dcvx (.*)", "".join(blocks), re.MULTILINE)]


@pytest.mark.parametrize("name", [name for name in CODE if name not in ON_A_CLUSTER])
def test_examples_run(name, run_page):
    assert re.search("optimal|stationary|fitted in", run_page(name)[1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_A_CLUSTER)
def test_examples_with_a_cluster_run_as_a_script(name, tmp_path):
    (clone(tmp_path) / "example.py").write_text(CODE[name], "utf-8")
    words, environment = [sys.executable, "example.py"], os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "optimal" in done.stdout
    assert "ConvergenceWarning" not in done.stderr


def test_the_tutorial_finds_what_it_says(run_page):
    (example, printed, _), page = run_page("tutorial.md"), PAGES[ROOT / "docs" / "tutorial.md"]
    price = example["test"].price
    for name, predicted in example["prices"].items():
        r_squared, *dollars = map(float, re.search(rf"\| {name} \| (\S+) \| \$(\d+) \| \$(\d+) \|", page).groups())
        assert 1 - np.mean((price - predicted) ** 2) / np.var(price) == pytest.approx(r_squared, abs=1e-3)
        assert [np.abs(price - predicted).mean(), predicted.min()] == pytest.approx(dollars, rel=0.01)
    assert example["effects"]["color=J"] == pytest.approx(-0.4, abs=0.02)
    assert "80% of the test stones" in printed


def test_the_tutorials_commands_agree_with_its_python(run_page, capsys):
    example, _, folder = run_page("tutorial.md")
    assert run_commands("tutorial.md", folder) == [0] * 4
    test = example["test"]
    assert (
        f"R-squared  {example['model'].score(test[example['features']], test.log_price):.4f}" in capsys.readouterr().out
    )
    assert (folder / "prices.html").exists()


def test_the_command_lines_examples_run(tmp_path):
    assert set(run_commands("command-line.md", clone(tmp_path))) == {0}
    assert (tmp_path / "firms.html").exists()


def test_the_recipe_for_pystoneds_alpha_gives_the_planes_intercepts(run_page):
    page, example = PAGES[ROOT / "docs" / "migrating.md"], run_page("migrating.md")[0]
    model, x, z = example["cnls"], example["x"].to_numpy(), example["z"].to_numpy()
    recipe = re.search(r"`get_alpha\(\)` \| `(.*)`", page)[1]
    alpha = eval(recipe, {"fitted_": model.fitted_, "slopes_": model.slopes_, "coef_": model.coef_, "x": x, "z": z})
    np.testing.assert_allclose(example["alpha"], alpha)
    planes = alpha + x @ model.slopes_.T
    np.testing.assert_allclose(planes.min(axis=1), planes.diagonal(), atol=1e-6)  # Afriat's inequalities
    np.testing.assert_allclose(planes.min(axis=1), model.predict(example["x"].assign(PerUndGr=0.0)), atol=1e-6)


@pytest.mark.parametrize(
    ("row", "loss", "published"),
    [
        ("`pCNLS` with `penalty=2`", {}, cp.square),
        ("`pCER` with `penalty=2`", {"loss": "quantile", "tau": 0.7}, lambda r: 0.7 * cp.pos(r) + 0.3 * cp.neg(r)),
        (
            "`pCER` with `penalty=2`",
            {"loss": "expectile", "tau": 0.7},
            lambda r: 0.7 * cp.pos(r) ** 2 + 0.3 * cp.neg(r) ** 2,
        ),
    ],
    ids=["pCNLS", "pCQR", "pCER"],
)
def test_pystoneds_penalties_are_those_of_the_page(row, loss, published):
    (X, y), eta = bowl(20, 2), 0.05
    X, y = X * [1, 3], 5 * y
    values, slopes = cp.Variable(20), cp.Variable((20, 2))
    afriat = [values >= values[at] + (X - X[at]) @ slopes[at] for at in range(20)]
    cp.Problem(cp.Minimize(cp.sum(published(y - values)) + eta * cp.sum_squares(slopes)), afriat).solve("CLARABEL")
    given = re.search(rf"{row} \| `(.*)`", PAGES[ROOT / "docs" / "migrating.md"])[1]
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        model = ConvexRegressor(**eval(f"dict({given})", {"eta": eta}), **loss, tol=1e-8).fit(X, y)
    np.testing.assert_allclose(model.slopes_, slopes.value, atol=0.01)


def test_the_finnish_study_has_the_values_in_its_table(run_page):
    page, example = PAGES[ROOT / "docs" / "frontiers.md"], run_page("frontiers.md")[0]
    table = re.findall(r"\| `(.*)` \| 0\.(\d+) \|", page)
    assert len(table) == 7
    for attribute, digits in table:
        assert np.round(eval(f"model.{attribute}", example), len(digits)) == float(f"0.{digits}")


def test_the_recipes_for_an_optimisation_model_find_the_cheapest_point(run_page):
    example = SimpleNamespace(**run_page("recipes.md")[0])
    assert example.x.value.sum() == pytest.approx(example.cheapest.fun, rel=1e-6)
    split = np.linspace(0, 1, 1001)[:, None] * [1, -1] + [0, 1]
    most_output = [
        (example.intercepts + share * example.cheapest.fun * split @ example.slopes.T).min(axis=1).max()
        for share in (0.99, 1.01)
    ]
    assert most_output[0] < 500 < most_output[1]


def test_the_recipe_for_quantiles_uncrosses_them_and_keeps_them_convex(run_page):
    example = SimpleNamespace(**run_page("recipes.md")[0])
    assert np.diff(example.separate, axis=0).min() < -1
    assert np.diff(example.ordered, axis=0).min() >= 0
    assert np.diff(example.ordered, 2).min() > -1e-6


def test_the_recipe_for_splines_finds_a_wave(run_page):
    example = SimpleNamespace(**run_page("recipes.md")[0])
    wave = np.sin(6 * example.firms.PerUndGr)
    model = sklearn.clone(example.mixed).fit(example.firms[["Energy"]].join(example.basis), wave + example.energy / 1e4)
    assert np.std(example.basis @ model.coef_ - wave) < 0.1 * np.std(wave)


def test_the_recipes_for_a_cost_give_its_first_chord_and_its_inverse(run_page):
    example = SimpleNamespace(**run_page("recipes.md")[0])
    cost, order = example.cost, np.argsort(example.energy.to_numpy())
    ends = np.interp(example.smallest + np.r_[0, example.step], example.energy[order], cost.fitted_[order])
    chord = (ends[1] - ends[0]) / example.step
    assert cost.slopes_[order[0], 0] == pytest.approx(0, abs=1e-3 * chord)
    assert example.marginal_cost == pytest.approx(chord, rel=0.01)
    np.testing.assert_allclose(cost.predict(example.affordable[:, None]), example.budgets)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / file).resolve() if file else page
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_files_and_names_that_the_pages_point_to_are_there():
    text = "".join(PAGES.values())
    files = re.findall(r"`((?:_\w+|dcvx|tests|pipelines)/[\w/]*(?:\.py)?)`", text)
    assert len(files) > 30
    assert [file for file in files if not ((ROOT / file).exists() or (ROOT / "dcvx" / file).exists())] == []
    for name, file in re.findall(r"`(?:\w+\.)?(\w+)` in `(_[\w/]+\.py)`", text):
        assert re.search(rf"(def |class |\n){name}\b", (ROOT / "dcvx" / file).read_text("utf-8")), (name, file)
