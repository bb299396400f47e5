"""A row is left out as a total only if its label and the arithmetic agree."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest

from dcvx._cli.argument_types import positions
from dcvx._files import arrow, delimited, input_files, paths
from tests.io.reading import as_fitted, as_predicted

NAMES = ["load", "hours", "cost"]


def firms(size=24, seed=0):
    rng = np.random.default_rng(seed)
    amounts = [rng.integers(200, 9000, size), rng.integers(-60, 90, size), rng.uniform(10, 900, size).round(2)]
    return [[f"Plant {at}", *row] for at, row in enumerate(np.column_stack(amounts).tolist())]


def total(label, rows, statistic=np.sum):
    return [label, *statistic([row[1:] for row in rows], axis=0).round(2).tolist()]


def groups(rows, *sizes):
    edges = [0, *itertools.accumulate(sizes), len(rows)]
    return [rows[start:stop] for start, stop in itertools.pairwise(edges)]


def below(label, parts, statistic=np.sum):
    return [row for part in parts for row in [*part, total(label, part, statistic)]]


def above(label, parts):
    return [row for part in parts for row in [total(label, part), *part]]


def as_csv(rows):
    return pd.DataFrame(rows, columns=["name", *NAMES]).to_csv(index=False)


def amounts(rows):
    return [row[1:] for row in rows]


LAYOUTS = {
    "bottom": lambda rows, label: [*rows, total(label, rows)],
    "top": lambda rows, label: [total(label, rows), *rows],
    "middle": lambda rows, label: [*rows[:9], total(label, rows), *rows[9:]],
    "mean": lambda rows, label: [*rows, total(label, rows, np.mean)],
    "mean and sum": lambda rows, label: [*rows, total(label, rows, np.mean), total(label, rows)],
    "subtotals": lambda rows, label: [*below(label, groups(rows, 7, 1, 5)), total(label, rows)],
    "headings": lambda rows, label: [total(label, rows), *above(label, groups(rows, 4, 9))],
    "nested": lambda rows, label: [
        *(row for half in groups(rows, 12) for row in [*below(label, groups(half, 5)), total(label, half)]),
        total(label, rows),
    ],
    "a ratio among the sums": lambda rows, label: [*rows, [label, total(label, rows)[1], 17, total(label, rows)[3]]],
}


@pytest.mark.parametrize("label", ["Total", "Summe Nord"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_totals_are_left_out_with_a_note(layout, label, tmp_path):
    table = LAYOUTS[layout](firms(), label)
    read = as_fitted(tmp_path / "t.csv", NAMES, as_csv(table))
    assert read.rows == amounts(firms())
    assert f"Left out {len(table) - 24} row(s) of totals" in read.notes
    assert "Subtotals without such a label may remain" in read.notes


@pytest.mark.parametrize("layout", LAYOUTS)
def test_without_a_label_every_row_is_used_and_a_sum_at_either_end_is_pointed_out(layout, tmp_path):
    table = LAYOUTS[layout](firms(), "")
    read = as_fitted(tmp_path / "t.csv", NAMES, as_csv(table).replace("Plant 0", "# checked\nPlant 0"))
    assert read.rows == amounts(table)
    position = {"top": "1", "bottom": "last", "a ratio among the sums": "last"}.get(layout)
    assert re.findall(r"--drop-rows-at (\w+)", read.notes) == ([position] if position else [])
    if position:
        assert as_fitted(tmp_path / "t.csv", NAMES, drop_rows_at=positions(position)).rows == amounts(firms())


def test_rows_are_dropped_by_their_positions_among_the_predictions(tmp_path):
    read = as_predicted(tmp_path / "t.csv", ["a"], "a,b\n1,1\n# checked\n2,5\n\n3,2\n4,9\n", drop_rows_at=(2, 3))
    assert read.rows == [[1], None, None, [4]]


@pytest.mark.parametrize("label", ["Mittelwert Nord", "平均", "Среднее", "MOYENNE :", "Media"])
def test_means_of_groups_are_known_by_their_labels(label, tmp_path):
    assert as_fitted(tmp_path / "t.csv", NAMES, as_csv(below(label, groups(firms(), 7, 8), np.mean))).rows == amounts(
        firms()
    )


def test_of_a_block_of_statistics_only_what_can_be_checked_is_left_out(tmp_path):
    block = [total(label, firms(), one) for label, one in (("Sum", np.sum), ("Max", np.max), ("Median", np.median))]
    read = as_fitted(tmp_path / "t.csv", NAMES, as_csv(firms() + block))
    assert read.rows == amounts(firms() + block[1:])
    assert "used as data: line 27 ('Max'), line 28 ('Median')" in read.notes


def test_a_statistic_that_cannot_be_checked_is_pointed_out(tmp_path):
    rows = [*firms(), total("Max", firms(), np.max)]
    assert "used as data: line 26 ('Max')" in as_fitted(tmp_path / "t.csv", NAMES, as_csv(rows)).notes


def test_a_label_may_stand_in_a_column_of_numbers(tmp_path):
    assert as_fitted(tmp_path / "t.csv", ["year", "cost"], "year,cost\n2019,3\n2020,5\n2021,4\nTotal,12\n").rows == [
        [2019, 3],
        [2020, 5],
        [2021, 4],
    ]


def test_a_firm_called_total_is_kept_and_pointed_out(tmp_path):
    rows = [*firms(), ["Total", 8000, 3, 950.5]]
    read = as_fitted(tmp_path / "t.csv", NAMES, as_csv([*rows, total("Total", rows)]))
    assert read.rows == amounts(rows)
    assert "used as data: line 26 ('Total')" in read.notes
    assert as_fitted(tmp_path / "t.csv", NAMES, drop_rows=("total",)).rows == amounts(firms())


def test_a_total_is_predicted_if_it_has_the_numbers_and_is_fitted_on_request(tmp_path):
    table = LAYOUTS["middle"](firms(), "Total")
    assert as_predicted(tmp_path / "t.csv", NAMES, as_csv(table)) == (amounts(table), "")
    assert as_fitted(tmp_path / "t.csv", NAMES, as_is=["totals"]) == (amounts(table), "")
    table[9][2] = None
    assert as_predicted(tmp_path / "t.csv", NAMES, as_csv(table)).rows[8:11] == [table[8][1:], None, table[10][1:]]


def ordinary_tables(rng, size):
    x = np.arange(1.0, size + 1)
    cube = np.array([*itertools.product([110, 190], [23.5, 36.5], [1250, 1750]), (150, 30, 1500)])
    return {
        "small counts": rng.integers(0, 4, (size, 3)),
        "two columns": rng.integers(-9, 10, (size, 2)),
        "sparse": rng.integers(1, 9000, (size, 3)) * (rng.random((size, 1)) < 0.4),
        "repeated": np.repeat(rng.normal(size=(size, 3)), 2, axis=0),
        "heavy tails": (np.exp(2 * rng.normal(size=(size, 1)) + rng.normal(size=(size, 3)) / 9) * 9).round(),
        "a price list": np.array([100, 150, 250, 500, 1000, 1500, 2500, 4000, 5000, 9000])[:, None] * [1, 0.25],
        "amounts and rates": np.r_[np.exp(rng.normal(27, 2.5, (size, 2))), rng.normal(2, 3, (size, 2))],
        "a line": np.column_stack([x, 2 * x, x**2]),
        "doubling": np.column_stack([2.0 ** x[:25], 3 * 2.0 ** x[:25] + 1]),
        "symmetric": np.column_stack([x - x.mean(), (x - x.mean()) ** 3]),
        "a centre point": np.column_stack([cube, rng.normal(50, 9, 9).round(1)]),
        "mixtures": [[*dose * one, rng.normal()] for dose in rng.random((size, 2)) for one in ([1, 0], [0, 1], [1, 1])],
    }


@pytest.mark.parametrize("size", [5, 120])
def test_no_ordinary_row_is_left_out(size, tmp_path):
    rng = np.random.default_rng(size)
    for name, values in ordinary_tables(rng, size).items():
        table = pd.DataFrame(values).add_prefix("c")
        graded = table.assign(grade=rng.choice(["Poor", "Average", "All"], len(table)))
        for frame in (table, graded):
            read = as_fitted(tmp_path / "t.csv", list(table), frame.to_csv(index=False))
            assert read.rows == table.to_numpy().tolist(), name
            assert frame is graded or "total" not in read.notes, name


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("layout", ["bottom", "top", "middle", "long groups", "short groups", "unlabelled", "none"])
def test_totals_are_found_in_a_table_that_is_read_in_pieces(layout, suffix, tmp_path, monkeypatch):
    for module in (delimited, input_files, arrow):
        monkeypatch.setattr(module, "PIECE_BYTES", 30_000)
    monkeypatch.setattr(paths, "BLOCK_BYTES", 12_000)
    rows = firms(3000)
    others = {
        "long groups": below("Sum", groups(rows, 900, 1200)),
        "short groups": above("All", groups(rows, *[10] * 299)),
        "unlabelled": [*rows, total("", rows)],
    }
    table = LAYOUTS[layout](rows, "Total") if layout in LAYOUTS else others.get(layout, rows)
    frame, path = pd.DataFrame(table, columns=["name", *NAMES]), tmp_path / f"t.{suffix}"
    frame.to_csv(path, index=False) if suffix == "csv" else frame.to_parquet(path, row_group_size=500)
    read = as_fitted(path, NAMES)
    assert read.rows == amounts(table if layout == "unlabelled" else rows)
    assert bool(read.notes) == (layout != "none")
