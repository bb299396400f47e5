"""The passes over the rows keep within the memory that there is."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import dcvx
from dcvx import ConvexRegressor
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.resources import Resources
from dcvx._files import arrow
from dcvx._files.table import Request
from dcvx._fitting import fit
from dcvx._ingest import by_row, distinct, reduce
from dcvx._ingest.distinct import MergedRows
from dcvx._ingest.rows import Rows
from dcvx._io.lazy import rows_of
from dcvx._problem.options import Columns
from dcvx._problem.points import Sample

RNG = np.random.default_rng(0)
X = RNG.integers(0, 6, (600, 2)).astype(float)
Y = (X**2).sum(1) + RNG.normal(size=600)


class SmallWorkers(Runner):
    def __init__(self, megabytes):
        super().__init__(1)
        self._bytes = megabytes * 1e6

    def resources(self):
        return Resources(True, 2, 1, 1, self._bytes)


def ingested(rows, runner, **given):
    return reduce.ingest(rows, ConvexRegressor(**given)._options(rows.columns), runner, lambda *_: None)


@pytest.mark.parametrize("max_points", [None, 20])
def test_several_small_passes_find_what_one_does(max_points, monkeypatch):
    rows = rows_of(da.from_array(X, (250, 2)), Y, None, None)
    whole = ingested(rows, Runner(1), max_points=max_points)
    monkeypatch.setattr(Rows, "memory_budget", lambda *_: 0)
    monkeypatch.setattr(distinct, "BATCH_BYTES", 1400)  # twelve points a pass
    parts = ingested(rows, Runner(1), max_points=max_points)
    assert (parts.digests, parts.lengths) == (whole.digests, whole.lengths)
    for found, expected in zip(parts.points[1:], whole.points[1:], strict=True):
        np.testing.assert_allclose(found, expected)


def test_the_least_number_of_points_is_close_to_their_number():
    for count in (500, 20_000, 100_000):
        sample = Sample(np.arange(count, dtype=float)[:, None], np.zeros(count), np.ones(count))
        assert 0.8 * count < MergedRows.joined([MergedRows.of(sample, None, None)], 4000).least_points(4000) <= count


def test_one_endless_piece_is_refused_within_a_small_worker():
    def endless():
        while True:
            yield Sample(RNG.random((100_000, 3)), np.zeros(100_000), np.ones(100_000))

    tracemalloc.start()
    with pytest.raises(ValueError, match="more than 2,000,000 distinct points"):
        ingested(Rows(Columns(3, None), [(endless,)]), SmallWorkers(100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


def test_a_pass_without_room_is_refused_with_numbers():
    with pytest.raises(ValueError, match=r"Reading the rows needs .* MiB on each of 2 worker.*19.07 MiB for data"):
        ingested(rows_of(da.from_array(X, (250, 2)), Y, None, None), SmallWorkers(20))


def test_results_that_do_not_fit_are_lazy_and_in_chunks_of_bounded_size(monkeypatch):
    monkeypatch.setattr(by_row, "free_memory", lambda _: 0)
    monkeypatch.setattr(by_row, "_CHUNK_BYTES", 1600)
    model, plain = ConvexRegressor().fit(da.from_array(X, (250, 2)), Y), ConvexRegressor().fit(X, Y)
    assert model.slopes_.chunksize == (100, 2)
    np.testing.assert_allclose(model.fitted_, plain.fitted_, atol=1e-6)
    np.testing.assert_allclose(model.slopes_, plain.slopes_, atol=1e-6)


@pytest.mark.parametrize("max_points", [None, 20])
def test_very_large_slopes_are_made_and_read_only_when_they_are_asked_for(max_points, monkeypatch, tmp_path):
    wide, y = np.tile(RNG.normal(size=(30, 40)), (1000, 1)), np.tile(RNG.normal(size=30), 1000)
    plain = ConvexRegressor(max_points=max_points).fit(wide, y)
    monkeypatch.setattr(by_row, "_MOST_SLOPE_BYTES", wide.nbytes - 1)
    model = ConvexRegressor(max_points=max_points, store=tmp_path).fit(wide, y)
    assert len(pickle.dumps(model)) < wide.nbytes / 4
    assert not (tmp_path / "slopes").exists()
    for same in (model, dcvx.load(tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(same.slopes_, plain.slopes_)
        np.testing.assert_array_equal(same.to_xarray().slopes, plain.slopes_)


def test_a_solve_is_stored_before_the_last_pass(monkeypatch, tmp_path):
    def lost(*_):
        raise MemoryError

    lazy = da.from_array(X, (250, 2))
    with monkeypatch.context() as patch:
        patch.setattr(fit, "fit_by_row", lost)
        with pytest.raises(MemoryError):
            ConvexRegressor(store=tmp_path).fit(lazy, Y)
    predicted = dcvx.load(tmp_path).predict(X)
    ConvexRegressor(store=tmp_path, callback=pytest.fail).fit(lazy, Y)
    np.testing.assert_allclose(dcvx.load(tmp_path).fitted_, predicted, atol=1e-9)


def test_a_wide_row_group_is_read_a_few_columns_at_a_time(monkeypatch, tmp_path):
    table = pd.DataFrame(RNG.random((50, 7)), columns=list("abcdefg")).assign(kind=list("pq") * 25)
    table.to_parquet(tmp_path / "t.parquet", row_group_size=30)
    widths, read = [], arrow._read_fields
    monkeypatch.setattr(arrow, "PIECE_BYTES", 2000)
    monkeypatch.setattr(arrow, "_read_fields", lambda *given: widths.append(len(given[2])) or read(*given))
    monkeypatch.setattr(arrow, "rows_per_batch", lambda _: 8)
    names = list(table)[::-1]
    (piece,) = arrow.ParquetTable(str(tmp_path / "t.parquet"), ()).pieces(Request(names))
    found = pd.concat([pd.DataFrame(dict(zip(names, batch.columns, strict=True))) for batch in piece()])
    pd.testing.assert_frame_equal(found.reset_index(drop=True), table[names])
    assert max(widths) <= 3
