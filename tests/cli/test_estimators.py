"""`dcvx fit --ensemble` and `--planes`."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import dcvx
from tests.reference import FIRMS

FIT = ["fit", FIRMS, "--target", "Energy", "--features", "OPEX,CAPEX", "--shape", "concave", "--increasing", "all"]
SHAPE = {"shape": "concave", "monotonic_cst": 1}
X, Y = pd.read_csv(FIRMS)[["OPEX", "CAPEX"]], pd.read_csv(FIRMS).Energy


@pytest.mark.slow
def test_an_ensemble_is_the_librarys_and_gives_tangents_and_a_report(run, tmp_path):
    words = "--ensemble", "--cv", 2, "--random-state", 3, "--value-bounds", "0:5000", "--out", tmp_path / "m", "--json"
    status, out, _ = run(*FIT, *words)
    model = dcvx.ConvexEnsemble(**SHAPE, cv=2, random_state=3, value_bounds=(0, 5000)).fit(X, Y)
    assert (status, json.loads(out)["cv_score"]) == (0, pytest.approx(model.cv_score_))
    assert run("info", tmp_path / "m")[1].startswith("Held out")
    tangents = pd.read_csv(io.StringIO(run("compress", tmp_path / "m", "--max-error", 5)[1]))
    np.testing.assert_allclose(tangents, np.column_stack(model.planes(5)), atol=1e-9)
    assert run("report", tmp_path / "m", "--out", tmp_path / "m.html")[0] == 0
    assert "How it was fitted" in (tmp_path / "m.html").read_text("utf-8")


def test_planes_are_printed_as_json_as_csv_and_in_the_summary(run, tmp_path):
    words = "--planes", 2, "--through", "0,0=0", "--loss", "huber", "--delta", 0.5, "--out", tmp_path / "m", "--json"
    printed = json.loads(run(*FIT, *words)[1])
    model = dcvx.MaxAffineRegressor(2, **SHAPE, through=([[0, 0]], [0]), loss="huber", delta=0.5).fit(X, Y)
    planes = np.column_stack(model.planes())
    np.testing.assert_allclose(np.c_[printed["intercepts"], printed["slopes"]], planes, atol=1e-9)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(run("compress", tmp_path / "m")[1])), planes, atol=1e-9)
    assert f"+ {planes[0, 1]:.6g} * OPEX + {planes[0, 2]:.6g} * CAPEX" in run("info", tmp_path / "m")[1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--ensemble --gamma 0 --no-standardize", "--ensemble cannot be used with --gamma, --no-standardize"),
        ("--ensemble --planes 3", "--ensemble cannot be used with --planes"),
        ("--planes 3 --homogeneous", "--planes cannot be used with --homogeneous"),
        ("--random-state 1", "--random-state is for --ensemble and --planes"),
    ],
)
def test_a_flag_that_would_have_no_effect_is_refused(run, words, message):
    status, _, err = run(*FIT, *words.split())
    assert status == 2
    assert message in err
