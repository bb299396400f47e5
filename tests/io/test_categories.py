"""A category is the same one in every format, and a missing value is not one."""

import numpy as np
import pandas as pd
import pytest

import dcvx
from dcvx._cli import main
from tests.io.reading import opened

RNG = np.random.default_rng(0)
GROUP, A = np.arange(60) % 2, RNG.uniform(-1, 1, 60)
Y = A**2 + 3 * GROUP + 0.01 * RNG.normal(size=60)


def table_of(levels):
    return pd.DataFrame({"a": A, "k": pd.Series(levels).take(GROUP).to_numpy(), "y": Y})


def fit(tmp_path, *words):
    return main(["fit", *map(str, words), "--target=y", "--features=a", "--quiet", f"--out={tmp_path / 'fit.zarr'}"])


@pytest.mark.parametrize(
    ("levels", "written", "term"),
    [
        ([1, 2], ["1.0", "2,00"], "k=2"),
        ([1.0, 2.5], ["1", "2.5"], "k=2.5"),
        ([False, True], ["FALSE", "true"], "k=True"),
        ([" u", "v "], ["u", " v"], "k=v"),
        (pd.to_datetime(["2020-01-02", "2020-01-03"]), ["2020-01-02", "2020-01-03T00:00:00"], "k=2020-01-03"),
    ],
)
def test_a_category_has_one_name_in_every_format(levels, written, term, tmp_path):
    table = table_of(levels)
    table.to_csv(tmp_path / "t.csv", index=False)
    table.to_parquet(tmp_path / "t.parquet")
    table.to_excel(tmp_path / "t.xlsx", index=False)
    table_of(written).to_csv(tmp_path / "t.other.csv", index=False)
    assert fit(tmp_path, tmp_path / "t.*", "--categorical=k") == 0
    model = dcvx.load(tmp_path / "fit.zarr")
    assert (model.coef_names_.tolist(), model.coef_.round(1).tolist()) == ([term], [3])
    np.testing.assert_allclose(model.predict(table), Y, atol=0.1)


@pytest.mark.parametrize("levels", [["07", "7"], ["1.1", "1.10"], ["1", "1.000"], ["U", "u"], ["NA", "Nan"]])
def test_names_that_only_look_alike_stay_apart(levels, tmp_path, capsys):
    table_of(levels).to_csv(tmp_path / "t.csv", index=False)
    assert fit(tmp_path, tmp_path / "t.csv", "--categorical=k") == 0
    assert dcvx.load(tmp_path / "fit.zarr").coef_names_.tolist() == [f"k={levels[1]}"]
    assert ("'NA' is a category" in capsys.readouterr().err) == ("NA" in levels)


@pytest.mark.parametrize(
    ("levels", "mark"), [([1, 2], "NA"), ([1, 2], "null"), (["u", "v"], "#N/A"), (["u", "v"], "NaN")]
)
def test_a_mark_of_a_missing_value_is_no_category(levels, mark, tmp_path, capsys):
    table = table_of(levels)
    table.assign(k=table.k.mask(table.index < 5)).to_csv(tmp_path / "t.csv", index=False, na_rep=mark)
    assert fit(tmp_path, tmp_path / "t.csv", "--categorical=k") == 2
    assert "'k' has a missing value (NaN) in line 2" in capsys.readouterr().err
    assert fit(tmp_path, tmp_path / "t.csv", "--categorical=k", "--drop-missing") == 0
    assert "Dropped 5 row(s)" in capsys.readouterr().err


def test_a_linear_column_of_another_kind_is_named(tmp_path, capsys):
    table_of([[1], [2, 3]]).to_parquet(tmp_path / "t.parquet")
    assert fit(tmp_path, tmp_path / "t.parquet", "--linear=k") == 2
    assert "'k' holds lists" in capsys.readouterr().err
    table_of(["2", "2b"]).to_csv(tmp_path / "t.csv", index=False)
    assert fit(tmp_path, tmp_path / "t.csv", "--linear=K") == 2
    assert "name it in --categorical" in capsys.readouterr().err


@pytest.mark.parametrize(
    "other", ["süd west", "Su\u0308d West", "Süd  West", "Süd\u00a0West", "Ｓüd West", "Süd West."]
)
def test_spellings_of_a_level_are_one_level_unless_they_are_wanted_as_they_are(other, tmp_path):
    content = f"a,k\n1,Nord\n2,Süd West\n5,{other}\n4,Süd West\n"
    files, notes = opened(tmp_path / "t.csv", content)
    columns = files.columns(["a", "k"], [1])
    assert columns.levels == {1: ["Nord", "Süd West"]}
    assert "same level" in notes[0]
    assert next(files.records(columns)).X[:, 1].tolist() == [0, 1, 1, 1]
    assert len(opened(tmp_path / "t.csv", as_is=["levels"])[0].columns(["a", "k"], [1]).levels[1]) == 3
