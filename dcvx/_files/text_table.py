"""A table whose cells are text, as in a delimited file or a sheet.

`TextTable` works out from the first rows what each column holds. It hands that to a `CellReader`, which goes to the
workers, turns text into numbers and categories, and marks the odd rows.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain, filterfalse, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcvx._common.errors import InputError
from dcvx._files import numerals
from dcvx._files.layout import Asides, find_header
from dcvx._files.numerals import Notation, column_notation, decimal_marks, is_missing, shown_decimal_mark, sign_of
from dcvx._files.table import Batch, Kind, Mark, NoRowsError, Note, ReadOptions, Request, Table, check_column_count
from dcvx._kernels.jit import Flags

SAMPLE_ROWS = 200  # So many rows show the layout of a table and the kinds of its columns.
_NEVER_A_NAME = {"", "nan", "NaN", "#N/A", "<NA>"}
_ONLY_A_NUMBER = r"^[\d[:punct:] ]*(e-?\d+)?$"


class Lines(NamedTuple):
    """Rows of cells without the spaces round them. A blank line is no row."""

    numbers: list[int]  # These are the lines on which the rows start, counted from 0.
    rows: list[list[str]]

    def column(self, position: int) -> list[str]:
        return [row[position] if position < len(row) else "" for row in self.rows]


@dataclass(frozen=True)
class CellReader:
    """A reader that turns cells of text into a batch. It knows the columns by their positions."""

    used: list[int]
    numbers: Mapping[int, Notation]  # These used columns are numbers.
    words: Mapping[int, Kind]  # These are categories, with the kind that their cells have.
    copied: Sequence[int]
    labels: list[int]
    amounts: Mapping[int, Notation]
    asides: Asides
    misfit: str  # This ends the message for a row of another width.

    @property
    def positions(self) -> list[int]:
        return sorted({0, *self.used, *self.copied, *self.amounts, *self.labels})

    def batch(
        self, cells: Mapping[int, pa.Array] | None, lines: Callable[[], Lines], name_line: Callable[[int], str]
    ) -> Batch:
        """Make a batch from the `cells` that a quick parser found, or else from the `lines`, which are slow to get."""
        misfits = []
        if cells is None:
            cells = {at: pa.array(lines().column(at), pa.string()) for at in self.positions}
            misfits = [at for at, row in enumerate(lines().rows) if not self.asides.fits(row)]
        read = cache(lambda at, notation: notation.read(cells[at]))
        amounts = [read(at, notation) for at, notation in self.amounts.items()]
        # A label such as Total may stand in a column of numbers.
        worded = [cells[at] for at, (_, is_bad) in zip(self.amounts, amounts, strict=True) if is_bad.any()]
        worded = [pc.replace_substring_regex(column, _ONLY_A_NUMBER, "") for column in worded]

        def where(row: int) -> str:
            return name_line(lines().numbers[row])

        def check(is_data: Flags) -> None:
            if (row := next((row for row in misfits if is_data[row]), None)) is not None:
                place = where(row).replace("line", "Line", 1)
                raise InputError(f"{place} has {len(lines().rows[row])} cells, {self.misfit}")
            for at, notation in self.numbers.items():
                if (is_bad := read(at, notation)[1] & is_data).any():
                    row = int(is_bad.argmax())
                    raise notation.refusal(self.asides.names[at], cells[at][row].as_py().strip(), where(row))

        is_odd = self._odd_rows(cells, amounts)
        is_odd[misfits] = True
        columns = {at: _words(cells[at], kind) for at, kind in self.words.items()}
        columns |= {at: read(at, notation)[0] for at, notation in self.numbers.items()}
        return Batch(
            self._marks(lines, is_odd),
            [columns[at] for at in self.used],
            where,
            [pc.utf8_trim_whitespace(cells[at]) for at in self.copied],
            [values for values, _ in amounts],
            [*(cells[at] for at in self.labels), *worded],
            check,
        )

    def _odd_rows(self, cells: Mapping[int, pa.Array], amounts: list[tuple[np.ndarray, Flags]]) -> Flags:
        """Find the rows that start like a comment, or have words in place of numbers, or have no numbers."""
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

    def _marks(self, lines: Callable[[], Lines], is_odd: Flags) -> np.ndarray:
        marks = np.zeros(len(is_odd), np.int8)
        for at in np.flatnonzero(is_odd).tolist():
            numbers, rows = lines()
            follows_gap = at > 0 and (marks[at - 1] >= Mark.EMPTY or numbers[at] > numbers[at - 1] + 1)
            marks[at] = self.asides.mark(rows[at], follows_gap)
        return marks


def _words(cells: pa.Array, kind: Kind) -> np.ndarray:
    """Read categories. Among codes any program's mark is missing, but among words NA may be Namibia."""
    coded = cells.dictionary_encode()
    words = np.array([cell.strip() for cell in coded.dictionary.to_pylist()], object)
    if kind == "numbers":
        words[[word.lower() in numerals.MISSING_IN_PROGRAMS for word in words]] = None
    else:
        words[[word in _NEVER_A_NAME for word in words]] = None
    return words[coded.indices.to_numpy()]


def kind_of(cells: Sequence[str]) -> Kind:
    """Tell what a column holds. One with a few stray words is meant as numbers, and those will be reported."""
    if values := list(islice(filterfalse(is_missing, cells), SAMPLE_ROWS)):
        return "numbers" if 2 * sum(map(numerals.is_number, values)) >= len(values) else "text"
    return "blank" if any(cells) else "empty"


class TextTable(Table):
    separator: str
    _may_show_more = False  # It is True if the long head has marks that may be decimal ones.

    def __init__(self, path: str, head: Lines, given: ReadOptions, note: Note) -> None:
        self.path, self._given, self._note = path, given, note
        filled = [at for at, row in enumerate(head.rows) if any(row)]
        if not filled:
            raise InputError(f"{path} is empty.")
        check_column_count(path, len(head.rows[filled[0]]))
        lines = [head.numbers[at] + 1 for at in filled]
        if given.header and given.header not in lines:
            raise InputError(f"--header names line {given.header} of {path}, which has nothing in it.")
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
            self.first_line = lines[first - 1]  # Blank lines below the header are empty cells.
        if position and told is None:
            note(
                f"Taking line {lines[position]} as the header, and what is above it as a title. --header sets another."
            )
        if position is not None:
            for line in lines[position + 1 : first]:
                note(f"Skipped line {line} of {path}, which has units or headings and no numbers.")

    @cached_property
    def kinds(self) -> list[Kind]:  # type: ignore[override]
        return [self._kind(at) for at in range(len(self.names))]

    def _kind(self, position: int) -> Kind:
        cells = self._head.column(position)
        if all(map(is_missing, cells)):
            cells = self._long_head.column(position)
        if any(cells) and re.fullmatch(r"(Unnamed: \d+)?", self.names[position]):
            return "index"
        return kind_of(cells)

    def reader(self, request: Request) -> CellReader:
        used, given, note = list(map(self.position, request.names)), self._given, self._note
        if self._header_line is None and given.header is None and used:
            note(f"{self.path} has no header, so its columns are x0, x1 and so on. --header names a line for one.")
        words = {at: self.kinds[at] for at in map(self.position, request.as_text)}
        heads = self._telling_cells([at for at in used if at not in words])
        named = {self.names[at]: cells for at, cells in heads.items()}
        marks = Notation(given.decimal) if given.decimal else decimal_marks(named, self._shown, self.separator, note)
        numbers = {at: column_notation(self.names[at], heads[at][:SAMPLE_ROWS], marks, given, note) for at in heads}
        decimal = given.decimal or self._shown or "."
        amounts = {at: Notation(decimal, "", sign_of(self._head.column(at)[:SAMPLE_ROWS])) for at in self.amounts}
        asides = Asides(self.names, self.amounts, self._head.column(0)[:SAMPLE_ROWS], given)
        return CellReader(used, numbers, words, request.copied, self.labels, amounts, asides, self._misfit)

    @property
    def _misfit(self) -> str:
        header = f"the header in line {self._header_line}" if self._header_line else "the first row"
        return (
            f"but {header} has {len(self.names)}. The separator is taken to be {self.separator!r}; "
            "--sep sets another, and --header another header."
        )

    @cached_property
    def _shown(self) -> str | None:
        """The decimal mark that the table's numbers show, whichever columns are used."""
        return shown_decimal_mark(chain(*self._telling_cells(self.amounts).values()))

    def _telling_cells(self, positions: list[int]) -> dict[int, list[str]]:
        """Take enough cells of these columns to show their decimal mark, if the head shows it at all."""
        cells = {at: self._head.column(at) for at in positions}
        if not self._may_show_more or shown_decimal_mark(chain(*cells.values())):
            return cells
        return {at: self._long_head.column(at) for at in positions}

    @cached_property
    def _long_head(self) -> Lines:
        return self._head
