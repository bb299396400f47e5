"""What the user said of how to read the files.

What a row of a file can be besides an observation, and what the user is told of it.

What every kind of file offers: named columns, in pieces that a worker can read by itself.
"""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from dcvx._common.errors import InputError, unknown
from dcvx._io.cells import RowLabel
from dcvx._kernels.jit import Flags, Floats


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


class Mark(IntEnum):
    DATA = 0
    # These are used all the same.
    LIKE_TOTAL = 1
    LIKE_COMMENT = 2
    # These are left out, but keep their place among the predictions.
    TOTAL = 3
    HIDDEN = 4
    COMMENTED = 5
    DROPPED = 6
    EMPTY_CELL = 7  # of a table with one column
    # So do these, unless they are below the table.
    EMPTY = 8
    NOTE = 9
    # These are no rows at all.
    COMMENT = 10
    HEADER = 11


LAST_USED, LAST_PLACED, LAST_ROW = Mark.LIKE_COMMENT, Mark.EMPTY_CELL, Mark.NOTE

NOTES = {
    Mark.TOTAL: "Left out {count} row(s) of totals or averages of other rows: {places}. --as-is totals keeps them.",
    Mark.HIDDEN: "Left out {count} hidden or filtered row(s): {places}. --as-is hidden keeps them.",
    Mark.COMMENTED: "Left out {count} row(s) that are commented out: {places}. --as-is comments keeps them.",
    Mark.DROPPED: "Left out {count} row(s) for --drop-rows: {places}.",
    Mark.NOTE: "Skipped {count} line(s) of notes: {places}.",
    Mark.COMMENT: "Skipped {count} comment line(s): {places}.",
    Mark.HEADER: "Skipped {count} line(s) that repeat the header: {places}.",
    Mark.LIKE_TOTAL: (
        "Some rows look like totals or averages, but the other rows do not bear that out, so they are used as data: "
        "{places}. --drop-rows LABEL leaves them out."
    ),
    Mark.LIKE_COMMENT: (
        "{count} row(s) start with # and are used as data: {places}. If they are comments, give --comment '#'."
    ),
}


PIECE_BYTES = 1 << 25  # of a file, for one task
MOST_COLUMNS = 20_000
_NUMBERING = re.compile(
    r"((.*[ _.-])?(#|№|n[°º]|no|nr|id|idx)|((row|obs|record|serial|case|line)[ _.-]?)?(num|number)|nummer|numéro|"
    r"número|index|row|rownames?|row\.names|rowid|obs|record|serial|case|s/n|sn|lp|zeile|ligne|fila|"
    r"序号|编号|番号|번호)\.?",
    re.IGNORECASE,
)
_CLUES, _CLUES_IF_LARGE = (12, 12), (6, 2)  # columns of numbers and of text

Note = Callable[[str], object]  # told what was assumed in reading a file
Kind = Literal["numbers", "text", "empty", "index"]


class SurveyNeededError(InputError):
    """A piece of a table cannot be understood without the rest."""


class NoRowsError(InputError):
    """Among other files, such a one is only an empty part."""


class Batch(NamedTuple):
    length: int
    columns: Sequence[Any]  # not yet checked
    where: RowLabel
    copies: Sequence[Any] = ()  # Arrow arrays of the cells as the file has them
    amounts: Sequence[Floats] = ()  # the numbers of the table's `clues`, with NaN for any other cell
    labels: Sequence[Any] = ()  # their text, as Arrow arrays
    marks: np.ndarray | None = None  # each row's Mark, unless all are plain data
    check: Callable[[Flags], None] | None = None  # refuses the first of the given rows that could not be read


class Clues(NamedTuple):
    """Positions of the columns that tell which rows are totals or notes. They do not depend on which are used."""

    amounts: list[int]
    labels: list[int]


Piece = Callable[[], Iterator[Batch]]


class Table(ABC):
    path: str
    names: list[str]
    is_large: bool  # whether it is worth more than one task
    piece_bytes: float = PIECE_BYTES
    is_array = False  # then nobody has added totals or row numbers to it

    @abstractmethod
    def kind(self, position: int) -> Kind: ...

    @abstractmethod
    def pieces(
        self, names: Sequence[str], cut: bool, as_text: Collection[str] = (), copied: Sequence[int] = ()
    ) -> list[Piece]:
        """Readers of these columns, in the rows' order. Unless `cut`, a file that is hard to cut stays whole."""

    @cached_property
    def clues(self) -> Clues:
        kinds = [] if self.is_array else [self.kind(at) for at in range(len(self.names))]
        amounts = [at for at, kind in enumerate(kinds) if kind == "numbers"]
        labels = [at for at, kind in enumerate(kinds) if kind != "numbers"]
        n_amounts, n_labels = _CLUES_IF_LARGE if self.is_large else _CLUES
        step = max(1, -(-len(amounts) // n_amounts))
        return Clues(amounts[::-step][::-1], sorted(labels, key=lambda at: kinds[at] == "empty")[:n_labels])

    def position(self, name: str) -> int:
        """A name may differ from the header's in case, spaces, underscores or Unicode form."""
        wanted = name.strip()
        matches = self._positions.get(wanted, [])
        for key in (str.casefold, _loosely):
            matches = matches or [at for at, one in enumerate(self.names) if key(one) == key(wanted)]
        if not wanted or not matches:
            is_part = any(wanted in map(str.strip, one.split(",")) for one in self.names if "," in one)
            remedy = " In a list, put a name with a comma in double quotes: '\"a, b\",c'." * is_part
            raise InputError(f"{self.path}: {unknown('column', name, filter(None, self.names))}{remedy}")
        if len(matches) > 1:
            raise InputError(f"{self.path}: {len(matches)} columns are named {wanted!r}. Rename all but one.")
        return matches[0]

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for at, name in enumerate(self.names):
            positions.setdefault(name, []).append(at)
        return positions

    def find(self, name: str) -> str:
        return self.names[self.position(name)]


def _loosely(name: str) -> str:
    """numpy starts a header with "# "."""
    return re.sub(r"^# ?(?=\w)|(?<=\w)[\s_]+(?=\w)", "", unicodedata.normalize("NFKC", name).casefold())


def row_of(path: str, before: int, row: int) -> str:
    return f"row {before + row} of {path}"


def check_column_count(path: str, count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(f"{path} has {count:,} columns, and the limit is {MOST_COLUMNS:,}.")


def is_name_of_row_numbers(name: str) -> bool:
    """Tell whether a name, such as "id" or "No.", says that its column only numbers the rows."""
    return bool(_NUMBERING.fullmatch(name))
