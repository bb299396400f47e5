import io
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import dcvx
from dcvx._cli import main, predict_command
from dcvx._diagnostics import progress
from tests.reference import FIRMS

FIT = ["fit", FIRMS, "--target", "Energy", "--features", "OPEX,CAPEX", "--shape", "concave"]
TABLE = pd.read_csv(FIRMS)


@pytest.fixture
def run(capsys):
    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_fit_info_and_predict_agree_with_the_library(run, tmp_path):
    store = tmp_path / "firms.zarr"
    status, out, err = run(*FIT, "--increasing", "OPEX", "--weight", "Length", "--out", store, "--json")
    model = dcvx.ConvexRegressor(shape="concave", monotonic_cst=[1, 0])
    model.fit(TABLE[["OPEX", "CAPEX"]], TABLE.Energy, TABLE.Length)
    assert status == 0
    assert json.loads(out) | {"seconds": 0} == vars(model.report_) | {
        "seconds": 0,
        "target": "Energy",
        "features": ["OPEX", "CAPEX"],
        "coef": {},
        "r2": pytest.approx(model.score(TABLE[["OPEX", "CAPEX"]], TABLE.Energy, TABLE.Length)),
    }
    gaps = [float(gap) for gap in re.findall(r"gap (\S+)", err)]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[0] > 1e-2 > 1e-4 >= gaps[-1]

    assert run("info", store, "--json") == (0, out, "")
    assert "concave in OPEX (increasing), CAPEX" in run("info", store)[1]

    TABLE[["CAPEX", "Length", "OPEX"]].to_csv(tmp_path / "new.csv", index=False)
    printed = run("predict", store, tmp_path / "new.csv")[1]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed))["prediction"], model.fitted_)
    assert run("predict", store, tmp_path / "new.csv", "--out", tmp_path / "out.csv") == (0, "", "")
    assert (tmp_path / "out.csv").read_text() == printed
    assert run("predict", store, tmp_path / "new.csv", "--out", tmp_path / "new.csv")[0] == 2


def test_stopping_early_exits_with_3_and_more_iterations_resume(run, tmp_path):
    status, out, err = run(*FIT, "--max-iter", 2, "--out", tmp_path)
    assert (status, out.split()[1]) == (3, "max_iter:")
    assert "dcvx: warning: The fit stopped" in err
    status, _, err = run(*FIT, "--out", tmp_path)
    assert status == 0
    assert re.findall(r"iteration (\d+)", err)[0] == "3"


def test_default_features_are_the_other_number_columns(run, tmp_path):
    TABLE[["OPEX", "Energy"]].assign(firm="Oy").to_csv(tmp_path / "firms.csv")
    status, _, err = run("fit", tmp_path / "firms.csv", "--target", "energy", "--quiet")
    assert (status, err) == (0, "Features: OPEX.\nLeft out: column 1 (an index), firm (text).\n")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([*FIT, "--target", "Enrgy"], "Unknown column 'Enrgy'. Did you mean 'Energy'?"),
        ([*FIT, "--features", "Energy"], "'Energy' is given more than once"),
        ([*FIT, "--increasing", "OPEX", "--decreasing", "OPEX"], "both --increasing and --decreasing"),
        ([*FIT, "--increasing", "Length"], "not among the features"),
        ([*FIT, "--workers", 2, "--scheduler", "tcp://127.0.0.1:1"], "not allowed with"),
        ([*FIT, "--scheduler", "tls://127.0.0.1:1"], "needs TLS certificates, and none are set"),
        ([*FIT, "--workers", 0], "positive whole number"),
        ([*FIT, "--method", "newton", "--workers", 2], "Did you mean 'alcc-newton'?"),
        ([*FIT, "--gamma=-1"], "gamma must be"),
        ([*FIT, "--gama", 1], "unrecognized arguments"),
        (["fit", "nowhere.csv", "--target", "y"], "Cannot read nowhere.csv: No such file"),
    ],
)
def test_mistakes_exit_with_2_and_write_nothing(run, tmp_path, words, message):
    status, out, err = run(*words, "--out", tmp_path / "model.zarr")
    assert (status, out) == (2, "")
    assert message in err
    assert "Dashboard" not in err
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(("cell", "is_missing"), [("", True), ("it has a missing value", False)])
def test_drop_missing_is_offered_only_for_a_missing_value(run, tmp_path, cell, is_missing):
    (tmp_path / "rows.csv").write_text(f"x,y\n1,2\n2,3\n3,{cell}\n")
    status, _, err = run("fit", tmp_path / "rows.csv", "--target", "y")
    assert (status, "--drop-missing leaves such rows out." in err) == (2, is_missing)


def test_a_missing_model_is_named(run, tmp_path):
    assert run("info", tmp_path / "none") == (2, "", f"dcvx: error: There is no dcvx store at {tmp_path / 'none'}.\n")


def test_a_long_prediction_counts_its_rows(run, tmp_path, monkeypatch):
    run(*FIT, "--out", tmp_path)
    _, at_once, _ = run("predict", tmp_path, FIRMS)
    monkeypatch.setattr(predict_command, "_ROWS_AT_ONCE", 50)
    for name in ("_SECONDS_BEFORE_COUNTING", "_SECONDS_BETWEEN_LINES"):
        monkeypatch.setattr(progress, name, 0)
    assert run("predict", tmp_path, FIRMS) == (0, at_once, "predicting: 50 rows so far\npredicting: 89 rows so far\n")
    assert run("predict", tmp_path, FIRMS, "--quiet") == (0, at_once, "")


@pytest.mark.slow
def test_workers_start_a_cluster_and_print_its_dashboard():
    words = [sys.executable, "-m", "dcvx", *FIT, "--workers", "2", "--block-size", "30", "--json"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["status"] == "optimal"
    assert re.search(r"Dashboard: http://127\.0\.0\.1:\d+/status", done.stderr)
