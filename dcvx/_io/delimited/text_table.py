"""A table whose cells are text, as in a delimited file or a sheet: what its first rows show."""

import re
from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import filterfalse, islice

from dcvx._io.delimited import numerals
from dcvx._io.delimited.asides import Asides
from dcvx._io.delimited.conversion import CellReader, Lines
from dcvx._io.delimited.header import find_header
from dcvx._io.delimited.notation import Notation, column_notation, decimal_marks, sign_of
from dcvx._io.read_options import ReadOptions
from dcvx._io.table import Kind, NoRowsError, Note, Table, check_column_count

SAMPLE_ROWS = 200


class TextTable(Table):
    separator: str
    _may_show_more = False  # whether the long head has marks that may be decimal ones

    def __init__(self, path: str, head: Lines, given: ReadOptions, note: Note) -> None:
        self.path, self._given, self._note = path, given, note
        filled = [at for at, row in enumerate(head.rows) if any(row)]
        if not filled:
            raise ValueError(f"{path} is empty.")
        check_column_count(path, len(head.rows[filled[0]]))
        lines = [head.numbers[at] + 1 for at in filled]
        if given.header and given.header not in lines:
            raise ValueError(f"--header names line {given.header} of {path}, which has nothing in it.")
        told = lines.index(given.header) if given.header else None
        sample = [head.rows[at] for at in filled[: SAMPLE_ROWS + (told or 0)]]
        self.names, position, first = find_header(sample, given, told)
        check_column_count(path, len(self.names))
        if first == len(filled):
            raise NoRowsError(f"{path} has a header but no rows.")
        self._header_line = None if position is None else lines[position]
        start = filled[first] if position is None else filled[first - 1] + 1
        self._head = Lines(head.numbers[start:], head.rows[start:])
        self.first_line = head.numbers[start]
        if len(self.names) == 1 and position is not None and "\n" not in self.names[0]:
            self.first_line = lines[first - 1]  # blank lines below the header are empty cells
        if position and told is None:
            note(
                f"Taking line {lines[position]} as the header, and what is above it as a title. --header sets another."
            )
        for line in lines[position + 1 : first] if position is not None else ():
            note(f"Skipped line {line} of {path}, which has units or headings and no numbers.")
        self._kinds: dict[int, Kind] = {}

    def kind(self, position: int) -> Kind:
        if position not in self._kinds:
            self._kinds[position] = self._kind(position)
        return self._kinds[position]

    def _kind(self, position: int) -> Kind:
        """A column with a few stray words is meant as numbers, and they will be reported."""
        filled = list(filter(None, self._head.column(position)))
        if all(map(numerals.is_missing, filled)):
            filled = list(filter(None, self._long_head.column(position)))
        if re.fullmatch(r"(Unnamed: \d+)?", self.names[position]) and filled:
            return "index"
        cells = list(islice(filterfalse(numerals.is_missing, filled), SAMPLE_ROWS))
        if not cells:
            return "text" if filled else "empty"
        return "numbers" if 2 * sum(map(numerals.is_number, cells)) >= len(cells) else "text"

    def reader(self, names: Sequence[str], as_text: Collection[str], copied: Sequence[int]) -> CellReader:
        used, given = [self.position(name) for name in names], self._given
        if self._header_line is None and given.header is None and names:
            self._note(
                f"{self.path} has no header, so its columns are x0, x1 and so on. --header names a line for one."
            )
        words = {
            at: numerals.is_missing_among_codes if self.kind(at) == "numbers" else numerals.is_missing_among_words
            for at in map(self.position, as_text)
        }
        heads = self._telling_cells([at for at in used if at not in words])
        named = {self.names[at]: cells for at, cells in heads.items()}
        marks = (
            Notation(given.decimal) if given.decimal else decimal_marks(named, self._shown, self.separator, self._note)
        )
        numbers = {
            at: column_notation(self.names[at], cells[:SAMPLE_ROWS], marks, given.percent_as_fraction, self._note)
            for at, cells in heads.items()
        }
        asides = Asides.of(self.names, self.clues.amounts, self._head.column(0)[:SAMPLE_ROWS], given)
        return CellReader(used, numbers, words, copied, self.clues, self._amounts, asides, self._misfit)

    @property
    def _misfit(self) -> str:
        header = f"the header in line {self._header_line}" if self._header_line else "the first row"
        return (
            f"but {header} has {len(self.names)}. The separator is taken to be {self.separator!r}; "
            "--sep sets another, and --header another header."
        )

    @cached_property
    def _shown(self) -> str | None:
        return numerals.shown_decimal_mark(
            cell for cells in self._telling_cells(self.clues.amounts).values() for cell in cells
        )

    def _telling_cells(self, positions: list[int]) -> dict[int, list[str]]:
        """Enough of these columns to show their decimal mark, if the head does."""
        cells = {at: self._head.column(at) for at in positions}
        if not self._may_show_more or numerals.shown_decimal_mark(cell for column in cells.values() for cell in column):
            return cells
        return {at: self._long_head.column(at) for at in positions}

    @cached_property
    def _long_head(self) -> Lines:
        return self._head

    @cached_property
    def _amounts(self) -> dict[int, Notation]:
        decimal = self._given.decimal or self._shown or "."
        return {at: Notation(decimal, "", sign_of(self._head.column(at)[:SAMPLE_ROWS])) for at in self.clues.amounts}
