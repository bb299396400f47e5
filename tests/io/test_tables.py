import gzip
import io
import zipfile

import pytest

from dcvx._files.input_files import Files
from dcvx._files.table import ReadOptions

PLAIN = "größe,cost\n1.5,1200\n-2.25,30\n3,4.5\n"
VALUES = [[1.5, 1200], [-2.25, 30], [3, 4.5]]


def read(tmp_path, data, name="table.csv", note=print, **given):
    (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    files = Files([str(tmp_path / name)], ReadOptions(**given), note)
    return [row for batch in files.records(files.columns(["größe", "cost"], [])) for row in batch.X.tolist()]


@pytest.mark.parametrize(
    "data",
    [
        PLAIN,
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , ").replace("cost", "COST"),
        "größe;cost\n1,5;1.200\n-2,25;30\n3;4,5",
        'größe,cost\n1.5,"1,200"\n\u22122.25,30\n3,4.5',
        "sep=|\n" + PLAIN.replace(",", "|"),
        "Costs by size\n\n" + PLAIN,
        "Costs by size,\n,\n" + PLAIN,
        "Costs, 2020\n" + PLAIN,
        "# size, cost\n" + PLAIN,
        ",,größe,cost\n0,0,1.5,1200\n0,1,-2.25,30\n1,0,3,4.5\n",
        PLAIN.replace("\n", ",a|b\n"),
        ",größe,,cost,\n0,1.5,,1200,\n,,,,\n1,-2.25,,30,\n\n2,3,,4.5,\n",
        'größe,cost,note\n1.5,1200,"a,\nb"\n-2.25,30,\n3,4.5,\n',
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, data):
    assert read(tmp_path, data) == VALUES


def test_a_compressed_table(tmp_path):
    assert read(tmp_path, gzip.compress(PLAIN.encode()), "table.csv.gz") == VALUES


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.2), (".", 1200)])
def test_an_ambiguous_number_needs_the_decimal_mark(tmp_path, decimal, value):
    with pytest.raises(ValueError, match=r"'1,200' in line 2.*--decimal"):
        read(tmp_path, "größe;cost\n1;1,200\n")
    assert read(tmp_path, "größe;cost\n1;1,200\n", decimal=decimal) == [[1, value]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "is empty"),
        ("1,2\n3,4\n", "Unknown column .*x0, x1"),
        ("größe\n1,5\n2,5\n", "Line 2 .* has 2 cells.*--sep"),
        ("day;größe;cost\n1.10;1,250;3\n", "--decimal"),
        ("größe,cost\n", "no rows"),
        (PLAIN + "\n7,\n", "'cost' has a missing value .* line 6"),
        (PLAIN + "NA,1\n", "'größe' has a missing value .* line 5"),
        (PLAIN + "7,inf\n", "'cost' has an infinite value in line 5"),
        (PLAIN + "7,high\n", "'cost' has text that is not a number, 'high', in line 5"),
        (PLAIN + "7,1_0\n", "'1_0', in line 5"),
        (PLAIN + '7,"1,5"\n', "'1,5', in line 5 of .* The decimal mark is taken to be '.'"),
        (PLAIN + "7,8,9\n", "Line 5 .* has 3 cells, but the header in line 1 has 2"),
        (PLAIN + "7\n", "Line 5 .* has 1 cells"),
        ('größe,cost,note\n1,2,"open\n3,4,x\n5,6,y\n', "line 2"),
        ("größe,cost,cost\n1,2,3\n", "2 columns are named 'cost'"),
        (b"PK\x03\x04\0\0\x01\x02" * 9, "not a text file"),
    ],
)
def test_a_bad_table_is_named_by_column_and_line(tmp_path, data, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, data)


def test_an_unused_column_does_not_decide_the_decimal_mark(tmp_path):
    assert read(tmp_path, 'größe,cost,sizes\n1.125,3,"1,2"\n2.250,4,"3,4"\n') == [[1.125, 3], [2.25, 4]]


def test_grouped_digits_are_pointed_out(tmp_path):
    notes = []
    assert read(tmp_path, "größe;cost\n1,5;1.125\n", note=notes.append) == [[1.5, 1125]]
    assert notes == ["The decimal mark is ',', so '.' groups thousands, as in '1.125'."]


def test_a_broken_or_crowded_archive_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Cannot read"):
        read(tmp_path, gzip.compress(PLAIN.encode())[:12] + b"\xff" * 30, "table.csv.gz")
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as members:
        members.writestr("a.csv", PLAIN)
        members.writestr("b.csv", PLAIN)
    with pytest.raises(ValueError, match="holds 2 files"):
        read(tmp_path, archive.getvalue(), "table.zip")


def test_records_copy_the_text_of_every_row(tmp_path):
    (tmp_path / "t.csv").write_text("id,a,y\n007,1,2\n008,,3\n1.50,4,\n")
    files = Files([str(tmp_path / "t.csv")], ReadOptions(drop_missing=True), print)
    (records,) = files.records(files.columns(["a"], []), ["y"], keep=[0, 1])
    assert records.X.tolist() == [[1], [4]]
    assert records.is_kept.tolist() == [True, False, True]
    assert records.y == pytest.approx([2, 3, float("nan")], nan_ok=True)
    assert [column.to_pylist() for column in records.copies] == [["007", "008", "1.50"], ["1", "", "4"]]
