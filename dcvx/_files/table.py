"""What every kind of file offers: named columns, in pieces that a worker can read by itself, a batch at a time."""

import math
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
from dcvx._kernels.jit import Flags, Floats, Ints

PIECE_BYTES = 1 << 25  # One task reads about this much of a file.
_MOST_COLUMNS = 20_000
# So many columns of numbers, and of text, are searched for totals. In a large table each of them costs time.
_MOST_SEARCHED, _AMOUNTS_IF_LARGE, _LABELS_IF_LARGE = 12, 6, 2
ROW_NUMBERS = re.compile(  # A name such as "id" or "No." says that its column only numbers the rows.
    r"((.*[ _.-])?(#|№|n[°º]|no|nr|id|idx)|((row|obs|record|serial|case|line)[ _.-]?)?(num|number)|nummer|numéro|"
    r"número|index|row|rownames?|row\.names|rowid|obs|record|serial|case|s/n|sn|lp|zeile|ligne|fila|"
    r"序号|编号|番号|번호)\.?",
    re.IGNORECASE,
)

Note = Callable[[str], object]  # It is told of each thing that was assumed in reading a file.
Kind = Literal["numbers", "text", "index", "empty", "blank"]  # A blank column has only marks such as NA or x.


class ReadOptions(NamedTuple):
    """What the user said of how to read the files. Whatever is None is to be worked out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: int | None = None  # This is its line, or 0 if there is none.
    comment: str | None = None
    percent_as_fraction: bool = False
    drop_missing: bool = False
    trailing_minus: bool = False
    drop_rows: Sequence[str] = ()  # These are labels.
    drop_rows_at: Sequence[int] = ()  # These count from 1 in each file, and -1 is its last row.
    as_is: Collection[str] = ()  # It may have "totals", "hidden", "comments" and "levels".
    expected: frozenset[str] = frozenset()  # These names of columns tell a header of numbers from a row.


class Mark(IntEnum):
    """What a row of a file is. The marks are in order, from an observation to a line that is no row at all."""

    DATA = 0
    # These are used all the same, with a note.
    LIKE_TOTAL = 1
    LIKE_SUM = 2
    LIKE_COMMENT = 3
    # These are left out of a fit, but get a prediction if they have the numbers for one.
    TOTAL = 4
    HIDDEN = 5
    # These get no prediction, but keep their place among the predictions.
    COMMENTED = 6
    DROPPED = 7
    EMPTY_CELL = 8  # This is an empty row of a table with one column.
    # So do these, unless they are below the table.
    EMPTY = 9
    NOTE = 10
    # These are no rows at all.
    COMMENT = 11
    HEADER = 12
    LAST_USED, LAST_PLACED, LAST_ROW = LIKE_COMMENT, EMPTY_CELL, NOTE


class SurveyNeededError(InputError):
    """A piece of a table cannot be understood without the rest."""


class NoRowsError(InputError):
    """A file has no rows. Among other files, it is only an empty part."""


class Request(NamedTuple):
    """The columns that are wanted from a table."""

    names: Sequence[str]
    as_text: Collection[str] = ()  # These names are of categories, whose cells are not turned into numbers.
    copied: Sequence[int] = ()  # The cells at these positions are wanted as the file has them.
    cut: bool = True  # If it is False, a file that is hard to cut stays in one piece.


class Batch(NamedTuple):
    """Consecutive rows of a table, whose numbers have not been checked yet."""

    marks: np.ndarray  # Each row has its `Mark`.
    columns: Sequence[Any]
    where: RowLabel
    copies: Sequence[Any] = ()  # These are Arrow arrays.
    amounts: Sequence[Floats] = ()  # These are the table's `amounts`, with NaN for any cell that is no number.
    labels: Sequence[Any] = ()  # These are its `labels` that are text, as Arrow arrays.
    check: Callable[[Flags], None] = lambda _: None  # It refuses the first of the given rows that could not be read.
    n_empty: int = 0  # It counts the rows of empty cells, with those below the table.

    @property
    def length(self) -> int:
        return len(self.marks)

    def take(self, rows: Ints) -> "Batch":
        """Keep these rows, which are in order. The amounts and labels may go, as they have done their work by then."""
        if len(rows) == self.length:
            return self
        columns, copies = [column[rows] for column in self.columns], [column.take(rows) for column in self.copies]
        return Batch(self.marks[rows], columns, lambda row: self.where(int(rows[row])), copies)


Piece = Callable[[], Iterator[Batch]]


class Table(ABC):
    """One file, of which only the names and the first rows have been read."""

    path: str
    names: list[str]
    kinds: list[Kind]  # These are judged from the first rows.
    is_large: bool  # It is True if the table is worth more than one task.
    piece_bytes: float = PIECE_BYTES
    is_array = False  # Nobody adds totals or notes to an array.

    @abstractmethod
    def pieces(self, request: Request) -> list[Piece]:
        """Return readers of the requested columns, in the order of the rows."""

    @cached_property
    def amounts(self) -> list[int]:
        """The positions of the numbers that tell which rows are totals or notes, whichever columns are requested."""
        numbers = [at for at, kind in enumerate(self.kinds) if kind == "numbers" and not self.is_array]
        # They are spread evenly, and include the last column, which is often the target.
        step = max(1, math.ceil(len(numbers) / (_AMOUNTS_IF_LARGE if self.is_large else _MOST_SEARCHED)))
        return sorted(numbers[::-step])

    @cached_property
    def labels(self) -> list[int]:
        """The positions of the other columns that tell this. Empty ones are the last to be chosen."""
        others = [at for at, kind in enumerate(self.kinds) if kind != "numbers" and not self.is_array]
        others.sort(key=lambda at: self.kinds[at] == "empty")
        return others[: _LABELS_IF_LARGE if self.is_large else _MOST_SEARCHED]

    def position(self, name: str) -> int:
        """Find a column. The name may differ from the header's in case, spaces, underscores or Unicode form."""
        wanted = name.strip()
        matches = self._positions.get(wanted, [])
        for key in (str.casefold, _loosely):
            matches = matches or [at for at, one in enumerate(self.names) if key(one) == key(wanted)]
        if not wanted or not matches:
            message = f"{self.path}: {unknown('column', name, filter(None, self.names))}"
            if any(wanted in map(str.strip, one.split(",")) for one in self.names if "," in one):
                message += " In a list, put a name with a comma in double quotes: '\"a, b\",c'."
            raise InputError(message)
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
        """Spell a column's name as the header does."""
        return self.names[self.position(name)]


def _loosely(name: str) -> str:
    """Drop from a name its case, its inner spaces and underscores, and the "# " with which numpy starts a header."""
    return re.sub(r"^# ?(?=\w)|(?<=\w)[\s_]+(?=\w)", "", unicodedata.normalize("NFKC", name).casefold())


def row_of(path: str, before: int, row: int) -> str:
    return f"row {before + row} of {path}"


def check_column_count(path: str, count: int) -> None:
    if count > _MOST_COLUMNS:
        raise InputError(f"{path} has {count:,} columns, and the limit is {_MOST_COLUMNS:,}.")
