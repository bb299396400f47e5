"""From columns of text to a batch of numbers and categories, with the odd rows marked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcvx._io.delimited.asides import Asides
from dcvx._io.delimited.notation import Notation
from dcvx._io.marks import Mark
from dcvx._io.table import Batch, Clues
from dcvx._kernels.jit import Flags


class Lines(NamedTuple):
    """Rows of cells without the spaces round them. A blank line is no row."""

    numbers: list[int]  # of the line on which each row starts, from 0
    rows: list[list[str]]

    def column(self, position: int) -> list[str]:
        return [row[position] if position < len(row) else "" for row in self.rows]


@dataclass(frozen=True)
class CellReader:
    """Columns go by their positions."""

    used: list[int]
    numbers: Mapping[int, Notation]  # those of them that are numbers
    words: Mapping[int, Callable[[str], bool]]  # those that stay text, and how to tell a missing cell
    copied: Sequence[int]
    clues: Clues
    amounts: Mapping[int, Notation]
    asides: Asides
    misfit: str  # the end of the message for a row of another width

    @property
    def positions(self) -> list[int]:
        return sorted({0, *self.used, *self.copied, *self.clues.amounts, *self.clues.labels})

    def batch(
        self, cells: Mapping[int, pa.Array] | None, lines: Callable[[], Lines], name_line: Callable[[int], str]
    ) -> Batch:
        """`cells` are the columns, if a quick parser found them. `lines` is slow, and is asked only for odd rows."""
        misfits = []
        if cells is None:
            cells = {at: pa.array(lines().column(at), pa.string()) for at in self.positions}
            misfits = [at for at, row in enumerate(lines().rows) if not self.asides.fits(row)]
        read = cache(lambda at, notation: notation.read(cells[at]))
        length, amounts = len(cells[0]), [read(at, notation) for at, notation in self.amounts.items()]
        worded = [cells[at] for at, (_, is_bad) in zip(self.amounts, amounts, strict=True) if is_bad.any()]

        def where(row: int) -> str:
            return name_line(lines().numbers[row])

        def check(is_data: Flags) -> None:
            for row in (row for row in misfits if is_data[row]):
                raise ValueError(f"L{where(row)[1:]} has {len(lines().rows[row])} cells, {self.misfit}")
            for at, notation in self.numbers.items():
                for row in np.flatnonzero(read(at, notation)[1] & is_data)[:1].tolist():
                    raise notation.refusal(self.asides.names[at], cells[at][row].as_py().strip(), where(row))

        is_odd = self._odd_rows(cells, amounts)
        is_odd[misfits] = True
        return Batch(
            length,
            [
                read(at, self.numbers[at])[0] if at in self.numbers else _words(cells[at], self.words[at])
                for at in self.used
            ],
            where,
            [pc.utf8_trim_whitespace(cells[at]) for at in self.copied],
            [values for values, _ in amounts],
            [*(cells[at] for at in self.clues.labels), *(_without_numbers(column) for column in worded)],
            self._marks(lines(), is_odd) if is_odd.any() else None,
            check,
        )

    def _odd_rows(self, cells: Mapping[int, pa.Array], amounts: list[tuple[np.ndarray, Flags]]) -> Flags:
        """Those that start like a comment, or have words for numbers, or no numbers."""
        first = cells[0]
        is_odd = np.isnan(amounts[0][0]) if amounts else np.asarray(pc.equal(pc.utf8_trim_whitespace(first), ""))
        for values, _ in amounts[1:] if is_odd.any() else ():
            is_odd &= np.isnan(values)
        for _, is_bad in amounts:
            is_odd |= is_bad
        if pa.types.is_string(first.type):
            trimmed = pc.ascii_ltrim_whitespace(first)
            for start in self.asides.comments:
                is_odd |= np.asarray(pc.starts_with(trimmed, start))
        return is_odd

    def _marks(self, lines: Lines, is_odd: Flags) -> np.ndarray:
        marks = np.zeros(len(is_odd), np.int8)
        for at in np.flatnonzero(is_odd).tolist():
            follows_gap = at > 0 and (marks[at - 1] >= Mark.EMPTY or lines.numbers[at] > lines.numbers[at - 1] + 1)
            marks[at] = self.asides.mark(lines.rows[at], follows_gap)
        return marks


def _words(cells: pa.Array, is_missing: Callable[[str], bool]) -> np.ndarray:
    coded = cells.dictionary_encode()
    words = [None if is_missing(cell) else cell for cell in map(str.strip, coded.dictionary.to_pylist())]
    return np.array(words, object)[coded.indices.to_numpy()]


_without_numbers = partial(pc.replace_substring_regex, pattern=r"^[\d[:punct:] ]*(e-?\d+)?$", replacement="")
