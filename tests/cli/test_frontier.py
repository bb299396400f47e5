import json

import numpy as np
import pandas as pd
import pytest

import dcvx
from tests.frontier.firms import OUTPUTS, finnish

STUDY = ["--target", "TOTEX", "--cost", "--constant-returns", "--linear", "PerUndGr", "--quiet"]


@pytest.fixture
def firms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = finnish()[["TOTEX", *OUTPUTS, "PerUndGr"]]
    table.insert(0, "Firm", ["=1+1", *(f"Grid {at}" for at in range(1, 89))])
    table.insert(1, "Code", [f"{7 * at % 89:04}" for at in range(89)])
    table.to_csv("firms.csv", index=False)
    return table


def test_from_a_table_to_ranked_scores_a_report_and_a_store(run, firms, tmp_path):
    firms.assign(TOTEX=firms["TOTEX"].mask(firms.index == 3), Energy=firms["Energy"].mask(firms.index == 40)).to_csv(
        "firms.csv", index=False
    )
    outputs = ["--scores", "scores.csv", "--report", "firms.html", "--out", "firms.zarr", "--json"]
    status, out, _ = run("frontier", "firms.csv", *STUDY, "--drop-missing", "--keep", "Firm,Code", *outputs)
    model, scores, used = dcvx.load("firms.zarr"), pd.read_csv("scores.csv", dtype={"Code": str}), firms.drop([3, 40])
    printed = json.loads(out)
    assert (status, printed["status"], printed["features"]) == (0, "stationary", [*OUTPUTS, "PerUndGr"])
    assert (printed["sigma_u"], printed["coef"]["PerUndGr"]) == pytest.approx((model.sigma_u_, model.coef_[0]))
    assert scores["efficiency"].is_monotonic_decreasing
    assert list(scores["rank"]) == list(range(1, 88))
    scores = scores.sort_values("row")
    assert list(scores["row"]) == list(used.index + 1)
    assert list(scores["Code"]) == list(used["Code"])
    assert list(scores["Firm"]) == ["'=1+1", *used["Firm"][1:]]
    np.testing.assert_allclose(scores["efficiency"], model.efficiency_)
    np.testing.assert_allclose(scores["frontier"], model.predict(used[[*OUTPUTS, "PerUndGr"]]))
    page = (tmp_path / "firms.html").read_text("utf-8")
    assert all(words in page for words in ("Cost frontier", "has no proof", "distribution of the residuals"))
    assert run("predict", "firms.zarr", "firms.csv", "--drop-missing", "--gradient")[0] == 0


def test_the_ranking_is_printed_with_the_names_and_a_doubtful_one_with_a_warning(run, firms):
    status, out, err = run("frontier", "firms.csv", "--target", "TOTEX", "--features", ",".join(OUTPUTS), "--cost")
    assert status == 0
    assert "warning: The residuals are skewed the wrong way" in err
    assert out.splitlines()[-1].split()[:5] == ["Grid", "88", "89", "1", "1.0000"]


def test_weights_and_an_envelope_keep_each_name_beside_its_score(run, firms, tmp_path):
    weight = pd.Series(np.resize([1.0, 0.0, 2.0], 89)).mask(firms.index == 5)
    firms.assign(W=weight).to_csv("firms.csv", index=False)
    words = ["--target", "TOTEX", "--features", ",".join(OUTPUTS), "--cost", "--weight", "W", "--drop-missing"]
    outputs = ["--decomposition", "envelope", "--scores", "scores.csv", "--report", "firms.html", "--json"]
    status, out, _ = run("frontier", "firms.csv", *words, *outputs)
    used, scores = firms.drop(5), pd.read_csv("scores.csv").sort_values("row")
    model = dcvx.StochasticFrontier(kind="cost", decomposition="envelope")
    model.fit(used[OUTPUTS], used["TOTEX"], weight.dropna())
    assert (status, json.loads(out)["skewness_pvalue"]) == (0, None)
    assert list(scores["Firm"][1:]) == list(used["Firm"][1:])
    np.testing.assert_allclose(scores["efficiency"], model.efficiency_)
    assert "Nothing is allowed for noise" in (tmp_path / "firms.html").read_text("utf-8")


def test_a_bad_firm_is_named(run, firms):
    firms.assign(TOTEX=firms["TOTEX"].mask(firms.index == 6, 0)).to_csv("firms.csv", index=False)
    status, _, err = run("frontier", "firms.csv", *STUDY)
    assert status == 2
    assert "'TOTEX' is zero or negative in row 7 below the header (Firm 'Grid 6')" in err


def test_the_scores_do_not_replace_the_table(run, firms):
    status, _, err = run("frontier", "firms.csv", *STUDY, "--scores", "firms.csv")
    assert (status, "is an input file" in err) == (2, True)


def test_fit_takes_value_bounds_and_points(run, firms):
    words = ["fit", "firms.csv", "--target", "TOTEX", "--features", "Energy,Length", "--out", "fit.zarr", "--quiet"]
    assert run(*words, "--value-bounds=0:", "--through", "0,0=0", "--through=-5,100=60")[0] == 0
    model = dcvx.load("fit.zarr")
    assert model.value_bounds == [0, None]
    np.testing.assert_allclose(model.predict([[0, 0], [-5, 100]]), [0, 60], atol=1e-6)
    for flags, message in [
        (["--through", "0,0"], "must be X1,X2=Y"),
        (["--through", "0=0"], "(Energy, Length)"),
        (["--through", "0=0", "--through", "0,0=0"], "(Energy, Length)"),
        (["--value-bounds", "0"], "must be LOW:HIGH"),
        (["--through", "0,0=0", "--ensemble"], "cannot be used with --through"),
    ]:
        status, _, err = run(*words, *flags)
        assert (status, message in err) == (2, True), err
