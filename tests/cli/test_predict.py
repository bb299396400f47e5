import io
import json

import numpy as np
import pandas as pd
import pytest

import dcvx
from tests.reference import FIRMS

TABLE = pd.read_csv(FIRMS)[["OPEX", "CAPEX", "Energy"]][:30]
X = TABLE[["OPEX", "CAPEX"]]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return dcvx.ConvexRegressor(shape="concave", store=tmp_path_factory.mktemp("predict") / "fit").fit(X, TABLE.Energy)


def test_gradients_and_residuals_line_up_with_rows_that_have_missing_values(run, tmp_path, model):
    TABLE.assign(OPEX=X.OPEX.mask(X.index == 2), Energy=TABLE.Energy.mask(X.index == 5)).to_csv(tmp_path / "t.csv")
    out = run("predict", model.store, tmp_path / "t.csv", "--gradient", "--residual", "--drop-missing")[1]
    expected = np.c_[model.predict(X), model.gradient(X), TABLE.Energy - model.predict(X)]
    expected[2] = expected[5, -1] = np.nan
    printed = pd.read_csv(io.StringIO(out))
    assert list(printed) == ["prediction", "gradient_OPEX", "gradient_CAPEX", "residual"]
    np.testing.assert_allclose(printed, expected)


def test_kept_text_is_copied_as_it_stands_but_for_formulas(run, tmp_path, model):
    (tmp_path / "t.csv").write_text("id,OPEX,CAPEX,prediction\n007,0900,700.0,=1+1\n010,800,600,-2.50\n,810,650,NA\n")
    _, out, err = run("predict", model.store, tmp_path / "t.csv", "--keep=all")
    assert [line.rpartition(",")[0] for line in out.splitlines()] == [
        "id,OPEX,CAPEX,prediction_1",
        "007,0900,700.0,'=1+1",
        "010,800,600,-2.50",
        ",810,650,NA",
    ]
    assert "is named 'prediction_1'" in err
    assert run("predict", model.store, tmp_path / "t.csv", "--keep=capex,id")[1].startswith("CAPEX,id,prediction\n")


def test_an_ensembles_interval_is_the_librarys(run, tmp_path):
    ensemble = dcvx.ConvexEnsemble(shape="concave", cv=2, store=tmp_path / "fit").fit(X[["OPEX"]], TABLE.Energy)
    printed = pd.read_csv(io.StringIO(run("predict", ensemble.store, FIRMS, "--interval=0.8")[1]))
    np.testing.assert_allclose(printed[["lower", "upper"]][:30].T, ensemble.predict_interval(X[["OPEX"]], 0.8))
    assert "between 0 and 1" in run("predict", ensemble.store, FIRMS, "--interval=90")[2]
    r2 = json.loads(run("info", ensemble.store, "--json")[1])["r2"]
    assert r2 == pytest.approx(ensemble.score(X[["OPEX"]], TABLE.Energy))


def test_parquet_output_keeps_text_and_a_total_is_predicted(run, tmp_path, model):
    table = TABLE[:8].assign(id=[f"00{at}" for at in range(8)])[["id", *TABLE]]
    pd.concat([table, pd.DataFrame([{"id": "Total", **TABLE[:8].sum()}])]).to_csv(tmp_path / "t.csv", index=False)
    assert run("predict", model.store, tmp_path / "t.csv", "--keep=id", "--out", tmp_path / "out.parquet")[0] == 0
    written = pd.read_parquet(tmp_path / "out.parquet")
    assert written["id"].tolist() == [*table["id"], "Total"]
    np.testing.assert_allclose(written["prediction"], [*model.predict(X[:8]), *model.predict([X[:8].sum()])])


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("--interval=0.9", "Fit with --ensemble"),
        ("--residual", "Unknown column 'Energy'"),
        ("--keep=OPEZ", "Did you mean 'OPEX'?"),
        ("--target=OPEX", "is for --residual"),
    ],
)
def test_mistakes_write_nothing(run, tmp_path, model, word, message):
    X.to_csv(tmp_path / "t.csv")
    status, _, err = run("predict", model.store, tmp_path / "t.csv", word, "--out", tmp_path / "out.csv")
    assert (status, message in err, (tmp_path / "out.csv").exists()) == (2, True, False)
