"""Workbooks, the files of other programs, and pipes."""

import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyreadstat
import pytest

from dcvx._files import arrays as npy
from dcvx._files import arrow as streamed
from dcvx._files.input_files import Files
from dcvx._files.table import ReadOptions
from tests.io.reading import as_fitted, as_predicted, opened

TABLE = pd.DataFrame({"site": ["007", "b", "c", "d", "e"], "a": [1.5, 0, -3, 8, 2.25], "y": [20.0, 35, 41, 7, 90]})
VALUES = TABLE[["a", "y"]].to_numpy().tolist()
SAVERS = {
    "dta": lambda path: TABLE.to_stata(path, write_index=False),
    "new.dta": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "xpt": lambda path: pyreadstat.write_xport(TABLE, path, file_format_version=5),
    "feather": lambda path: TABLE.to_feather(path, chunksize=2),
    "jsonl": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "jsonl.gz": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "npy": lambda path: np.save(path, TABLE.to_records(index=False, column_dtypes={"site": "U3"})),
    "xlsx": lambda path: TABLE.to_excel(path, index=False),
}


@pytest.mark.parametrize("suffix", SAVERS)
def test_each_format_gives_the_same_rows_and_copies(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(streamed, "_CHUNK_ROWS", 2)
    SAVERS[suffix](path := tmp_path / f"t.{suffix}")
    assert as_fitted(path, ["a", "y"]) == (VALUES, "")
    files, _ = opened(path)
    batches = list(files.records(files.columns(["a"], []), keep=[0, 1]))
    assert [cell for batch in batches for cell in batch.copies[0].to_pylist()] == list(TABLE.site)
    assert [float(cell) for batch in batches for cell in batch.copies[1].to_pylist()] == list(TABLE.a)


@pytest.mark.parametrize("arrange", [np.ascontiguousarray, np.asfortranarray, lambda array: np.array(array, ">f4")])
def test_an_array_is_read_in_pieces(arrange, tmp_path, monkeypatch):
    monkeypatch.setattr(npy, "rows_per_batch", lambda _: 1)
    np.save(tmp_path / "t.npy", arrange(VALUES))
    assert as_fitted(tmp_path / "t.npy", ["x0", "x1"]).rows == VALUES


def test_an_array_of_objects_is_not_unpickled(tmp_path):
    np.save(tmp_path / "t.npy", TABLE.to_numpy())
    with pytest.raises(ValueError, match=r"object values .* not a table"):
        opened(tmp_path / "t.npy")


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labelled_codes_are_categories_unless_they_are_named_as_numbers(suffix, tmp_path):
    table, labels, path = TABLE.assign(k=[1, 2, 2, 1, 2]), {"k": {1: "low", 2: "high"}}, tmp_path / f"t.{suffix}"
    if suffix == "dta":
        table.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(table, path, variable_value_labels=labels)
    assert opened(path)[0].columns(["a", "k"], [1]).levels == {1: ["high", "low"]}
    assert as_predicted(path, ["k"]).rows == [[1], [2], [2], [1], [2]]


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "xlsx", "parquet"])
def test_standard_input_may_hold_any_format(suffix, monkeypatch):
    if suffix.startswith("csv"):
        content = TABLE.to_csv(index=False).encode()
        content = gzip.compress(content) if suffix.endswith("gz") else content
    else:
        (TABLE.to_excel if suffix == "xlsx" else TABLE.to_parquet)(buffer := io.BytesIO())
        content = buffer.getvalue()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    files = Files(["-"], ReadOptions(), print)
    assert files.rows(files.columns(["a"], []), "y", []).sample.y.tolist() == list(TABLE.y)


def excel_with_hidden_rows(path, rows, hidden):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    book.active.append([3, 4])
    book.active.sheet_state = "hidden"
    book.create_sheet("Read me").append(["Annual returns"])
    sheet = book.create_sheet("data")
    for at, row in enumerate(rows):
        sheet.append(row)
        sheet.row_dimensions[at + 1].hidden = at in hidden
    book.active = sheet
    book.save(path)


def open_document_with_hidden_rows(path, rows, hidden):
    def cell(value):
        kind = (
            'office:value-type="string"'
            if isinstance(value, str)
            else f'office:value-type="float" office:value="{value}"'
        )
        return f"<table:table-cell {kind}><text:p>{value}</text:p></table:table-cell>"

    states = ["filter" if at in hidden else "visible" for at in range(len(rows))]
    body = "".join(
        f'<table:table-row table:visibility="{state}">{"".join(map(cell, row))}</table:table-row>'
        for state, row in zip(states, rows, strict=True)
    )
    blank = '<table:table-row table:number-rows-repeated="3"><table:table-cell/></table:table-row>'
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="data">'
            f"{blank}{body}</table:table></office:spreadsheet></office:body></office:document-content>",
        )


@pytest.mark.parametrize("is_summed", [True, False])
@pytest.mark.parametrize(
    ("name", "save"), [("t.xlsx", excel_with_hidden_rows), ("t.ods", open_document_with_hidden_rows)]
)
def test_hidden_rows_are_left_out_whether_or_not_the_total_has_them(name, save, is_summed, tmp_path):
    rows = [list(TABLE), *TABLE.to_numpy().tolist()]
    rows.insert(3, ["old", 70.5, 900])
    save(tmp_path / name, [*rows, ["Summe", 8.75 + 70.5 * is_summed, 193 + 900 * is_summed]], {3})
    read = as_fitted(tmp_path / name, ["a", "y"])
    assert read.rows == VALUES
    assert "1 hidden or filtered row(s)" in read.notes
    assert as_predicted(tmp_path / name, ["a", "y"]).rows[:-1] == [*VALUES[:2], [70.5, 900], *VALUES[2:]]
    assert [70.5, 900] in as_fitted(tmp_path / name, ["a", "y"], as_is=["hidden"]).rows


def test_an_empty_cell_in_a_sheet_of_one_column_keeps_its_place(tmp_path):
    excel_with_hidden_rows(tmp_path / "t.xlsx", [["a"], [1], [], [2]], ())
    assert as_predicted(tmp_path / "t.xlsx", ["a"]).rows == [[1], None, [2]]


@pytest.mark.parametrize("is_category", [False, True])
def test_the_text_that_polars_writes_is_read(is_category, tmp_path):
    site = pa.array(list("uvuvw"), pa.string_view())
    if is_category:
        site = pa.DictionaryArray.from_arrays(pa.array([0, 1, 0, 1, 4], pa.uint32()), site)
    pyarrow.feather.write_feather(pa.table({"site": site, "a": TABLE.a, "y": TABLE.y}), tmp_path / "t.arrow")
    assert as_fitted(tmp_path / "t.arrow", ["a", "y"], drop_rows=("u",)).rows == [VALUES[1], *VALUES[3:]]
    files, _ = opened(tmp_path / "t.arrow")
    (records,) = files.records(files.columns(["a", "site"], [1]), keep=[0])
    assert records.X[:, 1:].tolist() == [[0, 0], [1, 0], [0, 0], [1, 0], [0, 1]]
    assert records.copies[0].to_pylist() == list("uvuvw")
