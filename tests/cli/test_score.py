import json
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_absolute_error, r2_score, root_mean_squared_error

import dcvx
from dcvx._diagnostics import progress
from tests.reference import FIRMS

TRAIN, TEST = pd.read_csv(FIRMS)[:50], pd.read_csv(FIRMS)[50:]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    store = tmp_path_factory.mktemp("score") / "fit"
    return dcvx.ConvexRegressor(shape="concave", store=store).fit(TRAIN[["OPEX"]], TRAIN.Energy)


@pytest.mark.parametrize(("n_files", "weight"), [(1, None), (6, "Length")])
def test_scores_are_scikit_learns(run, tmp_path, model, n_files, weight):
    for at in range(n_files):
        TEST[at::n_files].to_csv(tmp_path / f"{at}.csv")
    status, out, _ = run("score", model.store, tmp_path / "*.csv", "--json", *[f"--weight={weight}"] * bool(weight))
    metrics = {"r2": r2_score, "rmse": root_mean_squared_error, "mae": mean_absolute_error}
    predicted, weights = model.predict(TEST[["OPEX"]]), TEST.get(weight)
    expected = {name: metric(TEST.Energy, predicted, sample_weight=weights) for name, metric in metrics.items()}
    assert (status, json.loads(out)) == (0, pytest.approx(expected | {"n_rows": 39}))


@pytest.mark.slow
def test_workers_give_the_same_scores_and_predictions_and_tell_their_progress(run, tmp_path, model, monkeypatch):
    for name in ("_SECONDS_BEFORE_COUNTING", "_SECONDS_BETWEEN_LINES"):
        monkeypatch.setattr(progress, name, 0)
    for at in range(6):
        TEST.assign(OPEX=TEST.OPEX.mask(TEST.index == 60))[at::6].to_csv(tmp_path / f"{at}.csv")
    commands = {
        "scoring rows: 100%": ["score", "--json"],
        "predicting: 39 rows so far": ["predict", "--residual", "--gradient", "--keep=Length"],
    }
    for last_line, (command, *flags) in commands.items():
        words = command, model.store, tmp_path / "*.csv", "--drop-missing", *flags
        _, on_threads, quiet = run(*words, "--quiet")
        status, out, err = run(*words, "--workers=2", "--memory-limit=1GB")
        assert (status, out) == (0, on_threads)
        assert re.search(r"Dashboard: http://127\.0\.0\.1:\d+/status", err)
        assert (last_line in err, last_line in quiet) == (True, False)


def test_missing_values_and_a_constant_target(run, tmp_path, model):
    TEST.assign(Energy=np.r_[np.nan, np.full(38, 0.1)]).to_csv(tmp_path / "t.csv")
    assert run("score", model.store, tmp_path / "t.csv")[0] == 2
    _, out, err = run("score", model.store, tmp_path / "t.csv", "--drop-missing")
    assert out.startswith("Rows       38\nR-squared  0.0000\n")
    assert "Dropped 1 row" in err


def test_a_target_without_a_name_is_asked_for(run, tmp_path):
    model = dcvx.ConvexRegressor(store=tmp_path / "fit").fit(TRAIN[["OPEX"]].to_numpy(), TRAIN.Energy.to_numpy())
    TEST[["Energy", "OPEX"]].to_csv(tmp_path / "t.csv", index=False)
    assert "Give it with --target" in run("score", model.store, tmp_path / "t.csv")[2]
    out = run("score", model.store, tmp_path / "t.csv", "--target=Energy", "--json")[1]
    assert json.loads(out)["r2"] == pytest.approx(model.score(TEST[["OPEX"]].to_numpy(), TEST.Energy))
