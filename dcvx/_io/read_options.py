"""What the user said of how to read the files."""

from typing import NamedTuple


class ReadOptions(NamedTuple):
    """None is to be worked out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: int | None = None  # its line, or 0 for none
    comment: str | None = None
    percent_as_fraction: bool = False
    drop_rows: tuple[str, ...] = ()  # by their labels
    as_is: frozenset[str] = frozenset()  # of "totals", "hidden", "comments" and "levels"
    expected: frozenset[str] = frozenset()  # names of columns, which tell a header of numbers from a row
