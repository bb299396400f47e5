"""What every kind of file offers: named columns, in pieces that a worker can read by itself."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from dcvx._common.errors import unknown
from dcvx._io.numeric import RowLabel
from dcvx._kernels.jit import Flags, Floats

PIECE_BYTES = 1 << 25  # of a file, for one task
MOST_COLUMNS = 20_000
_CLUES, _CLUES_IF_LARGE = (12, 12), (6, 2)  # columns of numbers and of text

Note = Callable[[str], object]  # told what was assumed in reading a file
Kind = Literal["numbers", "text", "empty", "index"]


class SurveyNeededError(ValueError):
    """A piece of a table cannot be understood without the rest."""


class NoRowsError(ValueError):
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
            raise ValueError(f"{self.path}: {unknown('column', name, filter(None, self.names))}{remedy}")
        if len(matches) > 1:
            raise ValueError(f"{self.path}: {len(matches)} columns are named {wanted!r}. Rename all but one.")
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
        raise ValueError(f"{path} has {count:,} columns, and the limit is {MOST_COLUMNS:,}.")
