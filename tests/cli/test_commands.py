import io
import json
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import dcvx
from dcvx import _cluster as cluster
from dcvx._cli import predict
from dcvx._cli.parser import COMMANDS
from dcvx._diagnostics import progress
from dcvx._files import delimited, paths
from tests.reference import FIRMS

FIT = ["fit", FIRMS, "--target", "Energy", "--features", "OPEX,CAPEX", "--shape", "concave"]
TABLE = pd.read_csv(FIRMS)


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
        ([*FIT, "--target", "Energy,length"], "Several targets are not offered"),
        ([*FIT, "--shape", "none"], "shape='none' is not offered"),
        ([*FIT, "--features", "Energy"], "'Energy' is given more than once"),
        ([*FIT, "--increasing", "OPEX", "--decreasing", "OPEX"], "both --increasing and --decreasing"),
        ([*FIT, "--increasing", "Length"], "not among the features"),
        ([*FIT, "--workers", 2, "--scheduler", "tcp://127.0.0.1:1"], "not allowed with"),
        ([*FIT, "--scheduler", "tls://127.0.0.1:1"], "needs TLS certificates, and none are set"),
        ([*FIT, "--increasing", "all", "--decreasing", "all"], "both --increasing and --decreasing"),
        ([*FIT, "--memory-limit", "2GB"], "give --workers too"),
        ([*FIT, "--workers", 2, "--memory-limit", "2"], "a size such as 2GB"),
        ([*FIT, "--workers", 2, "--memory-limit", "lots"], "a size such as 2GB"),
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
    monkeypatch.setattr(predict, "_ROWS_AT_ONCE", 50)
    for name in ("_SECONDS_BEFORE_COUNTING", "_SECONDS_BETWEEN_LINES"):
        monkeypatch.setattr(progress, name, 0)
    assert run("predict", tmp_path, FIRMS) == (0, at_once, "predicting: 50 rows so far\npredicting: 89 rows so far\n")
    assert run("predict", tmp_path, FIRMS, "--quiet") == (0, at_once, "")


def test_the_example_in_each_help_runs(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIRMS, "firms.csv")
    for name in COMMANDS:
        words = shlex.split(re.search(r"example:\n +dcvx (.*)", run(name, "--help")[1])[1])
        assert (words[0], run(*words)[0]) == (name, 0)


@pytest.mark.parametrize(
    ("header", "words", "described"),
    [
        ("a,b,z", ["--increasing=all", "--linear=z"], "in a (increasing), b (increasing)\n"),
        ("a,b,z", ["--decreasing=all", "--increasing=b"], "in a (decreasing), b (increasing), z (decreasing)\n"),
        ("a,All,z", ["--increasing=all"], "in a, All (increasing), z\n"),
    ],
)
def test_all_means_every_feature_unless_it_names_one(run, tmp_path, header, words, described):
    TABLE[["OPEX", "CAPEX", "Length", "Energy"]][:12].to_csv(tmp_path / "t.csv", header=f"{header},y".split(","))
    assert described in run("fit", tmp_path / "t.csv", "--target=y", *words)[1]


def test_long_lists_of_names_are_cut_short(run, tmp_path):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 61))).add_prefix("c")
    wide.assign(**{f"text{at}": "a" for at in range(30)}).to_csv(tmp_path / "t.csv", index=False)
    _, out, err = run("fit", tmp_path / "t.csv", "--target=c60", "--quiet")
    assert ("c11 and 48 more" in out, "c11 and 48 more" in err, "(text) and 18 more" in err) == (True, True, True)


@pytest.mark.parametrize("loss", ["squared", "quantile"])
def test_json_has_the_coefficients_and_the_r_squared_of_the_rows(run, tmp_path, loss):
    table = TABLE.assign(OPEX=TABLE.OPEX.round(-3), kind=np.where(TABLE.PerUndGr > 0.3, "town", "rural"))
    table.to_csv(tmp_path / "t.csv")
    words = ["--target=Energy", "--features=OPEX", "--linear=kind", "--loss", loss, "--out", tmp_path / "fit", "--json"]
    printed, model = json.loads(run("fit", tmp_path / "t.csv", *words)[1]), dcvx.load(tmp_path / "fit")
    assert (printed["features"], printed["coef"]) == (["OPEX", "kind"], {"kind=town": model.coef_[0]})
    assert printed["r2"] == pytest.approx(model.score(table[["OPEX", "kind"]], table.Energy))


def test_the_memory_limit_reaches_the_workers(run, monkeypatch):
    def refuse(workers, memory_limit):
        raise OSError(f"{workers} of {memory_limit}")

    monkeypatch.setattr(cluster, "local_cluster", refuse)
    assert "3 of 1500000000" in run(*FIT, "--workers=3", "--memory-limit=1.5GB")[2]


@pytest.mark.slow
def test_workers_start_a_cluster_and_print_its_dashboard():
    words = [sys.executable, "-m", "dcvx", *FIT, "--workers", "2", "--block-size", "30", "--json"]
    words += ["--memory-limit", "1GB"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["status"] == "optimal"
    assert re.search(r"Dashboard: http://127\.0\.0\.1:\d+/dcvx", done.stderr)


def test_a_counting_column_is_left_out_only_for_its_name_and_kept_if_any_option_names_it(run, tmp_path):
    TABLE[["OPEX", "Energy"]][:9].assign(machines=range(1, 10), id=range(1, 10)).to_csv(tmp_path / "t.csv", index=False)
    for words in ([], ["--increasing=id"], ["--decreasing=ID"], ["--slope-bounds=id=0:"]):
        printed = json.loads(run("fit", tmp_path / "t.csv", "--target=Energy", "--json", *words)[1])
        assert printed["features"] == (["OPEX", "machines", "id"] if words else ["OPEX", "machines"])


def test_a_column_that_is_only_named_like_a_row_number_is_a_feature_with_a_note(run, tmp_path):
    TABLE[["OPEX", "Energy"]][:6].assign(rownames=[4, 5, 11, 2, 23, 9]).to_csv(tmp_path / "t.csv", index=False)
    _, out, err = run("fit", tmp_path / "t.csv", "--target=Energy", "--json")
    assert json.loads(out)["features"] == ["OPEX", "rownames"]
    assert "'rownames' is named like a row number" in err


@pytest.mark.parametrize(("suffix", "mark"), [("csv", ""), ("csv", "NA"), ("jsonl", None)])
def test_a_column_whose_numbers_start_far_down_is_a_feature(run, tmp_path, monkeypatch, suffix, mark):
    monkeypatch.setattr(delimited, "_HEAD_BYTES", 300)
    monkeypatch.setattr(paths, "BLOCK_BYTES", 300)
    is_late = TABLE.index >= 70
    table = TABLE[["OPEX", "Energy"]].assign(CAPEX=TABLE.CAPEX.where(is_late), never=np.nan)
    table["remark"] = np.where(is_late, "checked", None)
    if suffix == "csv":
        table.to_csv(file := tmp_path / "t.csv", index=False, na_rep=mark)
    else:
        table.to_json(file := tmp_path / "t.jsonl", orient="records", lines=True)
    _, out, err = run("fit", file, "--target=Energy", "--drop-missing", "--json")
    assert (json.loads(out)["features"], json.loads(out)["n_rows"]) == (["OPEX", "CAPEX"], is_late.sum())
    assert f"Left out: never ({'no values' if mark else 'empty'}), remark (text)." in err


@pytest.mark.parametrize("cell", ["", "inf", "many", "5%"])
def test_a_column_that_dcvx_chose_and_cannot_read_gets_advice(run, tmp_path, cell):
    (tmp_path / "t.csv").write_text(f"a,b,y\n1,5,2\n2,{cell},3\n3,6,5\n4,8,9\n")
    for words, is_chosen in (([], True), (["--features=a,b"], False)):
        status, _, err = run("fit", tmp_path / "t.csv", "--target=y", *words)
        assert (status, "--features can leave it out" in err) == (2, is_chosen)


def test_a_name_that_the_console_cannot_encode_is_escaped(run, tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text("größe,y\n1,2\n2,3\n3,7\n", "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "ascii"))
    assert run("fit", tmp_path / "t.csv", "--target=y")[0] == 0
    assert rb"gr\xf6\xdfe" in printed.getvalue()
