"""What people put into a text file besides plain rows, and how they write their numbers."""

import pytest

from dcvx._cli.columns import row_numbers
from tests.io.reading import as_fitted, as_predicted, opened

BODY = "Oslo,1.5,20\nNew York,2,35\nBern,-3,41\n"
PLAIN = "site,a,y\n" + BODY
VALUES = [[1.5, 20], [2, 35], [-3, 41]]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (PLAIN + "# Lima,9,9\n", "commented out: line 5"),
        (PLAIN + "  # Lima,9,9\n", "commented out"),
        ('site,"a\n",y\n' + BODY, ""),
        (PLAIN + "#Oslo,9,9\n", "commented out"),
        ("a,y\n1.5,20\n#9,9\n2,35\n-3,41\n", "commented out: line 3"),
        (PLAIN.replace("Bern", "# checked, by hand\nBern"), "comment line(s): line 4"),
        (PLAIN.replace("Bern", "site,a,y\nBern"), "repeat the header: line 4"),
        (PLAIN + "\nSource: returns, 2025\n* provisional\n", "2 line(s) of notes"),
        (PLAIN + ",,\nQuelle: Amt,,\nStand 2024,,\n", "2 line(s) of notes"),
        ("a,y\n1.5,20\n2,35\n-3,41\nSource: returns, 2025\n", "notes: line 5"),
        ("site,a,y\n,MWh,EUR\n" + BODY, "line 2"),
        (",a,y\nunit,kg,m/s\n" + BODY, "line 2"),
        (",Values,\nsite,a,y\n" + BODY, "line 2 as the header"),
        ("# a y\n1.5 20\n2 35\n-3 41\n", ""),
        ("# a,y\n1.5,20\n2,35\n-3,41\n", ""),
        ("site      a    y\nOslo      1.5  20\nNew York  2    35\nBern      -3   41\n", ""),
        ("    site    a  y\n    Oslo  1.5 20\nNew York  2.0 35\n    Bern -3.0 41\n", ""),
        ('"a" "y"\n"1" 1.5 20\n"2" 2 35\n"3" -3 41\n', ""),
        ('"a" "y"\n"New York" 1.5 20\n"Oslo" 2 35\n"Bern" -3 41\n', ""),
        ('"a","y"\n"7",1.5,20\n"Oslo",2,35\n"3",-3,41\n', ""),
        ('"site" "a" "y"\n"u" "A b" 1.5 20\n"v" "c" 2 35\n"w" "d" -3 41\n', ""),
        ("a\ty\nLima\t1.5\t20\nOslo\t2\t35\nBern\t-3\t41\n", ""),
        ("a,y\n1.5,20\n2,35\n3-,41\n", "-3 for '3-'"),
        ("      a   y\n0   1.5  20\n1   2.0  35\n2  -3.0  41\n", ""),
        ("a\t\ty\n1.5\t20\n2\t\t\t35\n-3\t41\n", ""),
        ("| a | y |\n|---|---|\n| 1.5 | 20 |\n| 2 | 35 |\n| -3 | 41 |\n", "line 2"),
        ("a;y\n1,50 €;20 %\n2,- €;35 %\n-3 €;41 %\n", "20 for '20 %'"),
        ("a,y\n$1.50,20\n$2,３５\n($3.00),41\n", "-3 for '($3.00)'"),
    ],
)
def test_the_same_rows_are_read_with_a_note(content, note, tmp_path):
    read = as_fitted(tmp_path / "t.txt", ["a", "y"], content)
    assert read.rows == VALUES
    assert note in read.notes


@pytest.mark.parametrize("name", ["#1 Auto Parts", "#metoo", "Note: Ltd", "* Star", "#N/A", "Total Care"])
def test_a_row_with_an_odd_name_is_still_a_row(name, tmp_path):
    assert as_fitted(tmp_path / "t.csv", ["a", "y"], f"{PLAIN}\n{name},9,8\n").rows == [*VALUES, [9, 8]]


@pytest.mark.parametrize(
    ("content", "given", "rows"),
    [
        (PLAIN + "# Lima,9,8\n", {"as_is": ["comments"]}, [*VALUES, [9, 8]]),
        (PLAIN + "%Lima,9,8\n", {"comment": "%"}, VALUES),
        ("a,y\n5%,1\n12.5%,2\n", {"percent_as_fraction": True}, [[0.05, 1], [0.125, 2]]),
        ("a,y\n50-,1\n55-,2\n", {"trailing_minus": True}, [[-50, 1], [-55, 2]]),
        ("site,b,c\n" + PLAIN, {"header": 2}, VALUES),
        ("a\ty\n1.234\t1\n870\t2\n", {"decimal": ","}, [[1234, 1], [870, 2]]),
    ],
)
def test_a_flag_gives_the_other_reading(content, given, rows, tmp_path):
    assert as_fitted(tmp_path / "t.csv", ["a", "y"], content, **given).rows == rows


@pytest.mark.parametrize(
    ("content", "names", "given"),
    [
        ("Source,Indicators\n\nUpdated,2025-07-01\n\nsite,2019,2020\n" + BODY, ["2019", "2020"], {}),
        ("Costs\n2020,2019\n1.5,20\n2,35\n-3,41\n", ["2020", "2019"], {}),
        ("site,10,50\n" + BODY, ["10", "50"], {"expected": frozenset(["50"])}),
        (BODY, ["x1", "x2"], {}),
        ("# from the rig\n1.5 20\n2 35\n-3 41\n", ["x0", "x1"], {}),
    ],
)
def test_a_header_may_be_numbers_or_absent(content, names, given, tmp_path):
    assert as_fitted(tmp_path / "t.csv", names, content, **given).rows == VALUES


@pytest.mark.parametrize("mark", [".", "..", "…", ":", ": c", "-", "–", "x", "(D)", "[c]", "n.a.", ".a", "#DIV/0!"])
def test_the_marks_of_statistical_offices_are_missing_values(mark, tmp_path):
    with pytest.raises(ValueError, match=r"'a' has a missing value .* line 2"):
        as_fitted(tmp_path / "t.csv", ["a", "y"], f"site,a,y\nLima,{mark},{mark}\n{BODY}")
    assert as_predicted(tmp_path / "t.csv", ["a", "y"], drop_missing=True).rows == [None, *VALUES]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\ty\n870\t1\n" + "".join(f"{at}.250\t2\n" for at in range(1, 7)), "'1.250' in line 3 .*--decimal"),
        ("a,y\n$5,1\n$6,2\n€7,3\n", r"'€7' in line 4 .* in \$"),
        ("a,y\n5%,1\n6%,2\n0.07,3\n", "'0.07' in line 4 .* in %"),
        (PLAIN + "Lima,7\n", "Line 5 .* has 2 cells"),
        (PLAIN + "Lima,,\n", "missing value .* line 5"),
        ("a,y\n50-,1\n55-,2\n", "'50-' in line 2 .* --trailing-minus"),
        ("a,y\n30,1\n40,5\n50-,2\n", "'50-' in line 4 .* --categorical"),
        ("site,a,y\nLima,<0.5,<2\n" + BODY, "'<0.5', in line 2"),
        ("site,a,y\nLima,BDL,5-9\n" + BODY, "'BDL', in line 2"),
        ("a,y\n<5%,>7\n4,2\n5,3\n", "'<5%', in line 2"),
        ("a,y\nabout 3,1\n4,2\n5,3\n", "'about 3', in line 2"),
    ],
)
def test_what_is_ambiguous_is_refused(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        as_fitted(tmp_path / "t.csv", ["a", "y"], content)


@pytest.mark.parametrize("header", ["x,a,y", ",a,y"])
def test_a_first_row_that_could_be_a_header_is_a_row_below_one(header, tmp_path):
    assert as_fitted(tmp_path / "t.csv", ["a", "y"], f"{header}\n0,1,2\n1,2.5,3.5\n").rows == [[1, 2], [2.5, 3.5]]


def test_a_point_that_may_group_thousands_is_pointed_out(tmp_path):
    read = as_fitted(tmp_path / "t.txt", ["a", "y"], "a\ty\n1.234\t1\n2.500\t2\n")
    assert read.rows == [[1.234, 1], [2.5, 2]]
    assert "--decimal ," in read.notes


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("a\n\n1\n\n2\n\n", [None, [1], None, [2]]),
        ('a\n1\n""\n2\n""\n', [[1], None, [2], None]),
        ("a,z\n1,1\n,\n\n2,2\n,\n,\n", [[1], None, [2]]),
        ("a,z\n1,1\n2,2\n\nSource: ours\n", [[1], [2]]),
    ],
)
def test_an_empty_row_keeps_its_place_among_predictions(content, rows, tmp_path):
    assert as_predicted(tmp_path / "t.csv", ["a"], content).rows == rows


@pytest.mark.parametrize(
    ("name", "values", "is_left_out"),
    [
        ("Lfd. Nr.", range(1, 9), True),
        ("machines", range(1, 9), False),
        ("price index", range(1, 9), False),
        ("ID", [101, 102, 104, 107, 108, 111, 112, 120], True),
        ("day", range(1, 9), False),
        ("built", range(2001, 2009), False),
        ("no", [3, 1, 4, 1, 5, 9, 2, 6], False),
    ],
)
def test_a_row_number_is_no_feature(name, values, is_left_out, tmp_path):
    files, _ = opened(tmp_path / "t.csv", f"{name},a\n" + "".join(f"{value},{value**2 % 7}\n" for value in values))
    assert row_numbers(files.first, [name, "a"]) == [name] * is_left_out
