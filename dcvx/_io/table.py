"""What every kind of file offers: named columns, in pieces that a worker can read by itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

from dcvx._common.errors import unknown
from dcvx._io.numeric import RowLabel

PIECE_BYTES = 1 << 25  # of a file, for one task
MOST_COLUMNS = 20_000

Note = Callable[[str], object]  # told what was assumed in reading a file
Kind = Literal["numbers", "text", "empty", "index"]


class Batch(NamedTuple):
    columns: Sequence[Any]  # not yet checked
    where: RowLabel
    n_empty: int = 0  # rows of empty cells, which were skipped
    copies: Sequence[Any] = ()  # Arrow arrays of the cells as the file has them


Piece = Callable[[], Iterator[Batch]]


class Table(ABC):
    path: str
    names: list[str]
    is_large: bool  # whether it is worth more than one task
    piece_bytes: float = PIECE_BYTES

    @abstractmethod
    def kind(self, position: int) -> Kind: ...

    @abstractmethod
    def pieces(
        self, names: Sequence[str], cut: bool, as_text: Collection[str] = (), copied: Sequence[int] = ()
    ) -> list[Piece]:
        """Readers of these columns, in the rows' order. Unless `cut`, a file that is hard to cut stays whole."""

    def position(self, name: str) -> int:
        """A name may differ from the header's in case, or in the spaces round it."""
        wanted = name.strip()
        matches = self._positions.get(wanted) or [
            at for at, one in enumerate(self.names) if one.casefold() == wanted.casefold()
        ]
        if not wanted or not matches:
            raise ValueError(f"{self.path}: {unknown('column', name, filter(None, self.names))}")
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


def row_of(path: str, before: int, row: int) -> str:
    return f"row {before + row} of {path}"


def check_column_count(path: str, count: int) -> None:
    if count > MOST_COLUMNS:
        raise ValueError(f"{path} has {count:,} columns, and the limit is {MOST_COLUMNS:,}.")
