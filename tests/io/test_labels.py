"""Columns go by name in every kind of table, and rows by position."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from dcvx import ConvexRegressor
from dcvx._cli import main
from dcvx._dataflow.graph import Runner
from dcvx._files.input_files import Files
from dcvx._files.table import ReadOptions
from dcvx._ingest.reduce import ingest
from dcvx._io.lazy import rows_of

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": RNG.normal(size=24), "b": RNG.normal(size=24), "kind": list("pqr") * 8})
Y = TABLE.a**2 + 3 * TABLE.b + (TABLE.kind == "q")
KINDS = {
    "arrow table": pa.table,
    "arrow batch": pa.record_batch,
    "structured array": lambda table: table.to_records(index=False, column_dtypes={"kind": "U1"}),
    "polars": lambda table: pytest.importorskip("polars").from_pandas(table),
    "arrow text": lambda table: table.astype({"kind": pd.ArrowDtype(pa.string())}),
    "arrow dictionary": lambda table: table.astype({"kind": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}),
    "lazy arrow text": lambda table: dd.from_pandas(table.astype({"kind": pd.ArrowDtype(pa.large_string())}), 2),
}


@pytest.fixture(scope="module")
def model():
    return ConvexRegressor(linear_features=["kind"]).fit(TABLE, Y)


@pytest.mark.parametrize("kind", KINDS)
def test_named_tables_are_read_as_a_frame_is(kind, model):
    rows, expected = (rows_of(table, Y, None, ["kind"]) for table in (KINDS[kind](TABLE), TABLE))
    assert rows.columns == expected.columns
    swapped = KINDS[kind](TABLE[["kind", "b", "a"]].assign(extra=0))
    np.testing.assert_allclose(model.predict(swapped), model.predict(TABLE))
    assert model.score(swapped, Y) == pytest.approx(model.score(TABLE, Y))
    with pytest.raises(ValueError, match="X lacks a column"):
        model.predict(KINDS[kind](TABLE[["kind", "a"]]))


@pytest.mark.parametrize("wrap", [lambda X: X, pd.DataFrame.to_xarray, lambda X: dd.from_pandas(X, 2)])
def test_a_reordered_index_is_paired_by_position_with_a_warning(wrap):
    X, y = wrap(TABLE[["a", "b"]]), Y.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="The index of y has the labels of X's index in another order"):
        found = ConvexRegressor().fit(X, y)
    np.testing.assert_allclose(found.fitted_, ConvexRegressor().fit(X, y.to_numpy()).fitted_)
    with pytest.warns(UserWarning, match="The index of sample_weight"):
        ConvexRegressor().fit(X, Y, y.abs())


def test_other_indexes_get_no_warning():
    part = TABLE[["a", "b"]].sample(12, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rows_of(part, Y[part.index], Y[:12].abs(), None)


def test_delayed_pure_loses_no_file(tmp_path):
    for at in range(6):
        TABLE.assign(y=Y)[at::6].to_csv(tmp_path / f"{at}.csv")
    files = Files([str(tmp_path / "*.csv")], ReadOptions(), print)
    rows = files.rows(files.columns(["a"], []), "y", [])
    with dask.config.set(delayed_pure=True):
        points = ingest(rows, ConvexRegressor()._options(rows.columns), Runner(2), lambda *_: None).points
    np.testing.assert_allclose(np.sort(points.y), np.sort(Y))


def test_a_row_of_spreadsheet_errors_is_counted(tmp_path, capsys):
    book = openpyxl.Workbook()
    for row in (["a", "y"], [1, 2], ["#DIV/0!", "#DIV/0!"], [2, 1], [3, 4], ["#REF!", "#N/A"]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert main(["fit", str(tmp_path / "t.xlsx"), "--target=y"]) == 0
    printed, said = capsys.readouterr()
    assert "3 rows (after dropping 2 " in printed
    assert "Skipped 2 row(s) whose cells are all empty or spreadsheet errors." in said
