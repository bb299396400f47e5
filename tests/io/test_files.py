import gzip
import io
import json
import sys
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dcvx
from dcvx._cli import main
from dcvx._files import arrays as labelled
from dcvx._files import arrow, delimited, input_files
from dcvx._files.table import ReadOptions
from tests.reference import assert_certified

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": RNG.integers(0, 5, 600) / 4, "b": RNG.integers(0, 5, 600), "y": RNG.normal(size=600)})


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    for module in (delimited, input_files, labelled, arrow):
        monkeypatch.setattr(module, "PIECE_BYTES", 2000)
    monkeypatch.setattr(delimited, "_HEAD_BYTES", 500)


def in_parts(write, suffix):
    def save(path):
        path.mkdir()
        for at in range(12):
            write(TABLE[50 * at : 50 * at + 50][["b", "a", "y"] if at else list(TABLE)], path / f"part.{at}{suffix}")

    return save


def plain_zarr(path):
    group = zarr.create_group(path)
    for name in TABLE:
        group.create_array(name, data=TABLE[name].to_numpy(), chunks=(64,))


SAVERS = {
    "t.csv": lambda path: TABLE.to_csv(path),
    "t.tsv": lambda path: path.write_text("Title\n\n" + TABLE.to_csv(sep="\t", index=False), newline="\r\n"),
    "commas.csv": lambda path: TABLE.to_csv(path, sep=";", decimal=",", index=False),
    "wide.csv": lambda path: TABLE.to_csv(path, encoding="utf-16", index=False),
    "notes.csv": lambda path: TABLE.assign(note="two\n1,2,3,lines\n").to_csv(path, index=False),
    "t.csv.gz": lambda path: path.write_bytes(gzip.compress(TABLE.to_csv(index=False).encode())),
    "t.parquet": lambda path: TABLE.assign(note="text").to_parquet(path, row_group_size=70),
    "parquet": in_parts(lambda part, path: part.to_parquet(path), ".parquet"),
    "glob": in_parts(lambda part, path: part.to_csv(path, index=False), ".csv"),
    "t.zarr": lambda path: TABLE.to_xarray().drop_vars("index").chunk(64).to_zarr(path, consolidated=False),
    "plain.zarr": plain_zarr,
    "classic.nc": lambda path: TABLE.to_xarray().to_netcdf(path, engine="scipy"),
    "t.nc": lambda path: TABLE.to_xarray().to_netcdf(path, engine="h5netcdf"),
    "t.xlsx": lambda path: TABLE.to_excel(path, startrow=2, startcol=1),
    "unnamed.csv": lambda path: TABLE.reset_index(names="Unnamed: 0").to_csv(path, index=False),
    "shuffled.parquet": lambda path: TABLE.set_index(RNG.permutation(600)).to_parquet(path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_file_in_pieces_gives_the_exact_fit_and_predictions_in_order(name, tmp_path):
    SAVERS[name](tmp_path / name)
    source, store = str(tmp_path / name) + "/*.csv" * (name == "glob"), str(tmp_path / "fit.zarr")
    assert main(["fit", source, "--target", "y", "--out", store]) == 0
    model = dcvx.load(store)
    assert_certified(model, TABLE[["a", "b"]], TABLE.y)
    assert main(["predict", store, source, "--out", str(tmp_path / "out.csv.gz")]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv.gz").prediction, model.fitted_, atol=1e-9)


@pytest.mark.parametrize("pattern", ["", "/b=*/*/*.parquet", "expanded by a shell"])
def test_partition_folders_are_columns(pattern, tmp_path):
    table, folder = TABLE.assign(site=np.tile(["07", "a/b", "é c"], 200)), tmp_path / "run=1"
    table.to_parquet(folder, partition_cols=["b", "site"], index=False)
    files = [str(file) for file in folder.rglob("*.parquet")] if " " in pattern else [f"{folder}{pattern}"]
    store = str(tmp_path / "fit.zarr")
    assert main(["fit", *files, "--target=y", "--linear=site", "--categorical=site", "--tol=1e-7", "--out", store]) == 0
    model = dcvx.load(store)
    assert sorted(model.feature_names_in_) == ["a", "b", "site"]
    rows = table[list(model.feature_names_in_)]
    expected = dcvx.ConvexRegressor(linear_features=["site"], tol=1e-7).fit(rows, table.y)
    np.testing.assert_allclose(model.predict(rows), expected.fitted_, atol=1e-3)


def test_a_partition_without_a_value_is_a_missing_value(tmp_path, capsys):
    TABLE.assign(b=TABLE.b.mask(TABLE.index < 9)).to_parquet(tmp_path, partition_cols=["b"], index=False)
    assert main(["fit", str(tmp_path), "--target=y"]) == 2
    assert "Column 'b' has a missing value" in capsys.readouterr().err
    assert main(["fit", str(tmp_path), "--target=y", "--drop-missing"]) == 0
    assert "Dropped 9 row(s)" in capsys.readouterr().err


@pytest.mark.parametrize("row", [0, 70, 71, 72, 73, 74, 599])
def test_a_bad_cell_in_any_piece_is_named_by_its_line(row, tmp_path, capsys):
    TABLE.assign(b=TABLE.b.mask(TABLE.index == row)).to_csv(tmp_path / "t.csv", index=False)
    assert main(["fit", str(tmp_path / "t.csv"), "--target", "y"]) == 2
    assert f"'b' has a missing value (NaN) in line {row + 2} of {tmp_path / 't.csv'}" in capsys.readouterr().err


@pytest.mark.parametrize(("cell", "message"), [("1,5", "--decimal sets another"), ("1.500", "Say which")])
def test_a_decimal_mark_that_the_head_did_not_show_is_asked_for(cell, message, tmp_path, capsys):
    (tmp_path / "t.csv").write_text("a;y\n" + "1;2\n" * 2000 + f"{cell};3\n")
    assert main(["fit", str(tmp_path / "t.csv"), "--target", "y"]) == 2
    assert message in capsys.readouterr().err


def test_a_bad_row_leaves_old_predictions_as_they_were(tmp_path, capsys):
    dcvx.ConvexRegressor(store=tmp_path / "fit.zarr").fit(TABLE[["a", "b"]], TABLE.y)
    TABLE.assign(a=TABLE.a.mask(TABLE.index == 500)).to_parquet(tmp_path / "t.parquet", row_group_size=70)
    (tmp_path / "out.csv").write_text("old")
    words = ["predict", tmp_path / "fit.zarr", tmp_path / "t.parquet", "--out", tmp_path / "out.csv"]
    assert main([str(word) for word in words]) == 2
    assert "in row 500 of" in capsys.readouterr().err
    assert (tmp_path / "out.csv").read_text() == "old"


def test_predict_writes_a_row_for_an_empty_cell(tmp_path, capsys):
    dcvx.ConvexRegressor(store=tmp_path / "fit.zarr").fit(TABLE[["a"]], TABLE.y)
    (tmp_path / "t.csv").write_text("a\n1\n\n2\n")
    assert main(["predict", str(tmp_path / "fit.zarr"), str(tmp_path / "t.csv")]) == 0
    printed, said = capsys.readouterr()
    assert pd.read_csv(io.StringIO(printed), skip_blank_lines=False).prediction.isna().tolist() == [False, True, False]
    assert "1 row(s)" in said


def test_a_total_in_a_late_piece_is_left_out_of_the_fit(tmp_path, capsys):
    table = TABLE.assign(y=TABLE.y + 5)
    pd.concat([table.assign(site="x"), table.sum().to_frame().T.assign(site="Total")]).to_csv(
        tmp_path / "t.csv", index=False
    )
    assert main(["fit", str(tmp_path / "t.csv"), "--target=y", "--out", str(tmp_path / "fit.zarr")]) == 0
    assert "totals or averages of other rows: line 602" in capsys.readouterr().err
    assert_certified(dcvx.load(tmp_path / "fit.zarr"), table[["a", "b"]], table.y)
    assert main(["info", str(tmp_path / "fit.zarr")]) == 0
    assert "\nLeft out   totals (1), text columns (1)\n" in capsys.readouterr().out
    assert main(["report", str(tmp_path / "fit.zarr"), "--out", str(tmp_path / "fit.html")]) == 0
    assert "totals (1), text columns (1)" in (tmp_path / "fit.html").read_text("utf-8")


def test_a_name_with_a_comma_is_quoted_and_a_row_number_is_left_out(tmp_path, capsys):
    TABLE[:30].rename(columns={"a": "a, net"}).assign(Nr=range(1, 31)).to_csv(tmp_path / "t.csv", index=False)
    assert main(["fit", str(tmp_path / "t.csv"), "--target=y", '--increasing="a, net",b']) == 0
    assert "Features: a, net, b.\nLeft out as row numbers: Nr." in capsys.readouterr().err


@pytest.mark.parametrize("name", ["out.zarr", "out.XLSX"])
def test_predictions_do_not_take_the_name_of_another_format(name, tmp_path, capsys):
    dcvx.ConvexRegressor(store=tmp_path / "fit.zarr").fit(TABLE[["a"]], TABLE.y)
    TABLE.to_csv(tmp_path / "t.csv")
    assert main(["predict", str(tmp_path / "fit.zarr"), str(tmp_path / "t.csv"), f"--out={tmp_path / name}"]) == 2
    assert "written as CSV" in capsys.readouterr().err
    assert not (tmp_path / name).exists()


def test_max_points_is_reported(tmp_path, capsys):
    TABLE.to_parquet(tmp_path / "t.parquet")
    words = ["fit", str(tmp_path / "t.parquet"), "--target=y", "--max-points=10", f"--out={tmp_path / 'fit.zarr'}"]
    assert main(words) == 0
    assert "reduced to 10 weighted cells; the proof is for this reduced problem" in capsys.readouterr().out
    assert main([*words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["reduced"] is True


@pytest.mark.parametrize("name", ["t.parquet", "t.zarr"])
def test_a_damaged_file_is_named(name, tmp_path, capsys):
    SAVERS[name](tmp_path / name)
    file = tmp_path / name if name == "t.parquet" else tmp_path / name / "y" / "c" / "3"
    file.write_bytes(file.read_bytes()[:-20])
    assert main(["fit", str(tmp_path / name), "--target", "y"]) == 2
    assert f"Cannot read {tmp_path / name}" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.xlsx", "t.nc"])
def test_missing_values_are_an_error_or_are_dropped_and_counted(name, tmp_path, capsys, monkeypatch):
    holed = TABLE.assign(a=TABLE.a.mask(TABLE.index % 100 == 7), y=TABLE.y.mask(TABLE.index == 599))
    monkeypatch.setitem(globals(), "TABLE", holed)
    SAVERS[name](tmp_path / name)
    file, store = str(tmp_path / name), str(tmp_path / "fit.zarr")
    assert main(["fit", file, "--target=y", "--out", store]) == 2
    where = {"t.csv": "line 9", "t.xlsx": "line 11"}.get(name, "row 7")
    assert f"Column 'a' has a missing value (NaN) in {where} of" in (said := capsys.readouterr().err)
    assert "--drop-missing" in said

    assert main(["fit", file, "--target=y", "--out", store, "--drop-missing", "--quiet", "--json"]) == 0
    assert "Dropped 7 row(s)" in capsys.readouterr().err
    assert_certified(model := dcvx.load(store), holed.dropna()[["a", "b"]], holed.dropna().y)
    assert main(["predict", store, file, "--drop-missing", "--out", str(tmp_path / "out.csv")]) == 0
    assert "6 row(s)" in capsys.readouterr().err
    predictions = pd.read_csv(tmp_path / "out.csv").prediction
    np.testing.assert_array_equal(predictions.isna(), holed.a.isna())
    np.testing.assert_allclose(predictions[holed.notna().all(axis=1)], model.fitted_, atol=1e-9)


def test_a_grid_is_a_row_for_each_cell(tmp_path):
    a, b = np.linspace(0, 1, 30), np.arange(12)
    grid = xr.Dataset({"y": (("a", "b"), np.add.outer(a**2, b) + RNG.normal(size=(30, 12)))}, {"a": a, "b": b})
    grid.to_netcdf(tmp_path / "grid.nc", engine="h5netcdf")
    assert main(["fit", str(tmp_path / "grid.nc"), "--target=y", "--out", str(tmp_path / "fit.zarr")]) == 0
    rows = grid.to_dataframe().reset_index()
    assert_certified(dcvx.load(tmp_path / "fit.zarr"), rows[["a", "b"]], rows.y)


def test_a_workbook_needs_its_sheet_named_and_keeps_numbers_apart_from_text(tmp_path, capsys):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        TABLE.to_excel(book, sheet_name="first")
        pd.DataFrame({"x": [1.125, "2,5", 1e-20], "y": [1, 2, "1.000,5"]}).to_excel(
            book, sheet_name="mixed", index=False
        )
    words = ["fit", str(tmp_path / "t.xlsx"), "--target=y", "--out", str(tmp_path / "fit.zarr")]
    assert main(words) == 2
    assert "2 sheets with data: first, mixed. Say which with --sheet" in capsys.readouterr().err
    assert main([*words, "--sheet=mixed"]) == 0
    assert_certified(dcvx.load(tmp_path / "fit.zarr"), [[1.125], [2.5], [1e-20]], np.array([1, 2, 1000.5]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,y\n1," + "2" * 2_000_000, "line of more than 1,000,000"),
        ("c," * 30_000 + "y\n" + "1," * 30_000 + "1", "limit is 20,000"),
    ],
    ids=["line", "columns"],
)
def test_limits_are_stated(text, message, tmp_path, capsys):
    (tmp_path / "t.csv").write_text(text)
    assert main(["fit", str(tmp_path / "t.csv"), "--target=y"]) == 2
    assert message in capsys.readouterr().err


def test_a_missing_extra_gives_its_install_command(tmp_path, capsys, monkeypatch):
    SAVERS["t.nc"](tmp_path / "t.nc")
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    assert main(["fit", str(tmp_path / "t.nc"), "--target=y"]) == 2
    assert 'pip install "dcvx[netcdf]"' in capsys.readouterr().err


def rows_in(*patterns):
    files = input_files.Files([str(pattern) for pattern in patterns], ReadOptions(), print)
    return sorted(value for records in files.records(files.columns(["y"], [])) for value in records.X[:, 0])


def test_a_parquet_folder_has_the_rows_that_pyarrow_gives(tmp_path):
    parts = [
        "p.parquet",
        "000001_0",
        "2023.parquet/q.parquet",
        "_temporary/0/r.parquet",
        ".copies/p.parquet",
        "_s.parquet",
    ]
    for at, name in enumerate(parts):
        (path := tmp_path / "_data" / name).parent.mkdir(parents=True, exist_ok=True)
        TABLE[10 * at : 10 * at + 10].to_parquet(path)
    folder = tmp_path / "_data"
    (folder / "_SUCCESS").touch()
    assert rows_in(folder) == rows_in(folder / "**") == sorted(pd.read_parquet(folder).y) == sorted(TABLE.y[:30])
    named = sorted([*TABLE.y[:10], *TABLE.y[20:30]])
    assert (
        rows_in(folder / "**/*.parquet")
        == rows_in(folder / parts[0], folder / "2023.parquet", folder / parts[2])
        == named
    )
    assert rows_in(folder / "_temporary") == rows_in(folder / "_temp*/*/*") == sorted(TABLE.y[30:40])


def test_a_folder_of_csv_files_is_read_and_any_other_gets_a_pattern(tmp_path):
    SAVERS["glob"](folder := tmp_path / "my rows")
    (folder / "README.md").write_text("Returns")
    assert rows_in(folder) == rows_in(folder.as_uri()) == pytest.approx(sorted(TABLE.y))
    for file in folder.glob("*.csv"):
        file.rename(file.with_suffix(".dat"))
    with pytest.raises(ValueError, match=r"by a pattern, such as '.*my rows/\*"):
        rows_in(folder)


def test_a_file_url_loses_its_escapes(tmp_path):
    dcvx.ConvexRegressor(store=(tmp_path / "my fit.zarr").as_uri()).fit(TABLE[["a"]], TABLE.y)
    assert [path.name for path in tmp_path.iterdir()] == ["my fit.zarr"]
    TABLE.to_csv(file := tmp_path / "my table.csv", index=False)
    assert main(["score", (tmp_path / "my fit.zarr").as_uri(), file.as_uri()]) == 0


class RangedFiles(fsspec.AbstractFileSystem):
    """Local files that are read as those of an object store are."""

    protocol, root_marker = "ranged", "/"

    def info(self, path, **_):
        return {"name": path, "size": Path(path).stat().st_size, "type": "file"}

    def cat_file(self, path, start=None, end=None, **_):
        return Path(path).read_bytes()[start:end]


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet"])
def test_a_file_is_read_from_an_object_store(name, tmp_path):
    fsspec.register_implementation("ranged", RangedFiles, clobber=True)
    SAVERS[name](tmp_path / name)
    assert rows_in(f"ranged://{tmp_path / name}") == pytest.approx(sorted(TABLE.y))


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.zarr"])
def test_a_task_fails_if_it_does_not_see_the_drivers_file(name, tmp_path, monkeypatch):
    SAVERS[name](tmp_path / name)
    monkeypatch.chdir(tmp_path)
    files = input_files.Files([name], ReadOptions(), print)
    (piece,) = files.rows(files.columns(["a"], []), "y", [], on_trust=True).pieces[1]
    monkeypatch.chdir(tmp_path.parent)
    assert len(next(piece()).y)
    (tmp_path / name).rename(tmp_path / "gone")
    for _ in ("missing", "another version"):
        with pytest.raises(ValueError, match=f"cannot see {tmp_path / name}"):
            next(piece())
        (tmp_path / name).write_text("a,y\n1,2\n")
