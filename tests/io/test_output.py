import gzip

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dcvx._files.output import write_table

FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", "-1+cmd|' /C calc'!A0", "-x", "＝1"]
PLAIN = ["007", "-3", "-1,234.5", "+2.5e-3", "-.5", "-12 %", "-$4.20", "-", "a=b", 'a,"b"', "two\nlines", "Åland"]


def text(cells):
    return np.array(cells, object)


@pytest.mark.parametrize(("name", "separator"), [("t.csv", ","), ("t.tsv", "\t"), ("t.csv.gz", ",")])
def test_formulas_stay_text_and_all_else_is_copied(tmp_path, name, separator):
    cells = [*FORMULAS, *PLAIN, None, "a\r=1"]
    write_table([{"=name": text(cells), "x": -np.arange(len(cells)) / 3}], str(tmp_path / name))
    table = pd.read_csv(tmp_path / name, sep=separator, dtype=str, keep_default_na=False)
    assert table["'=name"].tolist() == [*(f"'{cell}" for cell in FORMULAS), *PLAIN, "", "a\n=1"]
    assert list(map(float, table["x"])) == [-at / 3 for at in range(len(cells))]


def test_parquet_keeps_text_as_it_is_whatever_the_first_batch_holds(tmp_path):
    batches = [{"id": text([None]), "x": np.array([np.nan])}, {"id": text(["007", "=1"]), "x": np.array([1.5, -2])}]
    write_table(batches, str(tmp_path / "t.parquet"))
    table = pd.read_parquet(tmp_path / "t.parquet")
    assert table["id"].fillna("missing").tolist() == ["missing", "007", "=1"]
    np.testing.assert_array_equal(table["x"], [np.nan, 1.5, -2])


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_a_failure_leaves_the_old_file(tmp_path, name):
    def batches():
        yield {"x": np.ones(3)}
        raise ValueError("a bad row")

    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match="a bad row"):
        write_table(batches(), str(tmp_path / name))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_typed_columns_keep_their_type_or_are_refused_if_it_changes(tmp_path):
    batch = {
        "n": pa.array([2**60 + 1, None]),
        "x": pa.array([0.1, -1], pa.float32()),
        "k": pa.array(["=a", "b"]).dictionary_encode(),
    }
    write_table([batch], str(tmp_path / "t.csv"))
    assert (tmp_path / "t.csv").read_text() == f"n,x,k\n{2**60 + 1},0.1,'=a\n,-1,b\n"
    write_table([batch, batch | {"k": pa.array(["c", "d"])}], str(tmp_path / "t.parquet"))
    assert pd.read_parquet(tmp_path / "t.parquet", dtype_backend="pyarrow").n[0] == 2**60 + 1
    with pytest.raises(ValueError, match="'n' holds int64 in one input file and string in another"):
        write_table([batch, batch | {"n": pa.array(["1", "2"])}], str(tmp_path / "t.parquet"))


def test_a_table_is_never_left_uncompressed_for_want_of_a_codec(tmp_path, monkeypatch):
    monkeypatch.delitem(fsspec.utils.compressions, "zst", raising=False)
    with pytest.raises(ValueError, match=r"no codec for \.zst"):
        write_table([{"x": np.ones(3)}], str(tmp_path / "t.csv.zst"))
    write_table([{"x": np.ones(1)}], str(tmp_path / "t.csv.GZ"))
    assert [gzip.decompress(file.read_bytes()) for file in tmp_path.iterdir()] == [b"x\n1.0\n"]
