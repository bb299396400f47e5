"""The lines of a text table that are not its rows.

`find_header` looks at the first lines together, for the names below any title and above any units. `Asides` tells
comments, notes and repeated headers from rows, one line at a time.
"""

import re
from collections import Counter
from collections.abc import Sequence

from dcvx._files.numerals import is_missing, is_number
from dcvx._files.table import Mark, ReadOptions

Row = Sequence[str]

_YEAR = re.compile(r"(1[789]|2[01])\d\d")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%$€£¥°²³].*|in .+|[-=+:]{3,}|[A-Z]{3}|(years?|hours?|days?|tonnes?|units?)|"
    r"([kMGTcmµ]?(m|g|s|W|Wh|J|V|A|Hz|Pa|N|[lL])|t|h|K|ha|min|bar)(/\w+)?"
)
_MOST_UNIT_ROWS = 3
# Laboratories and surveys write such things in place of a number: <0.5, about 3, 12*, 5-9, or "below the limit".
_INEXACT = re.compile(
    r"([<>≤≥~≈±]=?|about|approx\.?|ca?\.|under|over|(less|more) than) ?[-$€£]?[\d.,]*\d.*|"
    r"-?[\d.,]*\d ?([*+†]+|[-–±] ?\d.*)|<? ?(bdl|bql|lod|loq|dl|nd|trace|tr)",
    re.IGNORECASE,
)
_NOTE = re.compile(r"[^\W\d][\w .()/-]{0,30}(:(\s|$)|：)|[*†‡©¹²³※]|\(?\w\) |\[\w\] |\(\d+ rows?\)")
_SENTENCE_WORDS = 4


def find_header(rows: Sequence[Row], given: ReadOptions, told: int | None) -> tuple[list[str], int | None, int]:
    """Find the names among a table's first rows, and the positions of their row and of the first row of data.

    `told` is the header's position if the user gave that. Names that are made up have the position None.
    """
    body = rows[len(rows) // 2 :]
    counts = Counter(at for row in body for at, cell in enumerate(row) if is_number(cell))
    filled = Counter(at for row in body if any(map(is_number, row)) for at, cell in enumerate(row) if cell)
    numeric = sorted(at for at, count in counts.items() if 2 * count > len(body))
    if not numeric:  # The table has many notes or gaps.
        numeric = sorted(at for at, count in counts.items() if 2 * count > filled[at])
    first = next((at for at, row in enumerate(rows) if all(map(is_number, _cells(row, numeric)))), len(rows))
    position = told if given.header is not None else _likely_position(rows, numeric, first, given.expected)
    if position is None:
        first = next((at for at, row in enumerate(rows) if _is_data(row, numeric)), 0)
        return [f"x{at}" for at in range(len(rows[first]))], None, first
    names, first = list(rows[position]), position + 1
    while first < min(len(rows) - 1, position + 1 + _MOST_UNIT_ROWS) and _has_units(rows[first], numeric):
        first += 1
    return names, position, first


def _likely_position(rows: Sequence[Row], numeric: list[int], first: int, expected: frozenset[str]) -> int | None:
    """Choose the row above the `first` row of numbers that names the most of their columns. A title names few."""
    above = [at for at in range(first) if _names(rows[at], numeric) and (at == 0 or not _is_data(rows[at], numeric))]
    best = max(above, key=lambda at: _fitness(rows[at], numeric, expected), default=None)
    if first == len(rows) or not numeric:
        return best or 0
    row = [] if best is None else rows[best]
    if expected and expected <= set(row):
        return best
    if len(set(_names(row, numeric))) < len(numeric) or len(row) < len(rows[first]):
        is_told = bool(expected) and expected <= set(rows[first])
        if is_told or _has_years(rows[first:], numeric) or (not row and _has_positions(rows[first:])):
            return first
    is_title = sum(map(bool, row)) == 1 and len(numeric) > 2
    is_comment = bool(row) and row[0].startswith("#") and len(row) != len(rows[first]) and all(rows[first])
    return None if is_title or is_comment or _is_data(row, numeric) else best


def _fitness(row: Row, numeric: list[int], expected: frozenset[str]) -> tuple[int, ...]:
    """Rank a row as a header, by these tests in order of their weight."""
    is_expected, is_plain = bool(expected) and expected <= set(row), not row[0].startswith("#") or row[0] == "#"
    has_only_units = all(_UNIT.fullmatch(cell) or is_missing(cell) for cell in _cells(row, numeric))
    return is_expected, is_plain, len(_names(row, numeric)), not has_only_units, sum(map(bool, row))


def _names(row: Row, numeric: list[int]) -> list[str]:
    return [cell for cell in _cells(row, numeric) if cell and not is_number(cell)]


def _has_years(rows: Sequence[Row], numeric: list[int]) -> bool:
    """Tell whether the first row has years in order, unlike the rows below it."""
    cells, below = _cells(rows[0], numeric), [cell for row in rows[1:] for cell in _cells(row, numeric)]
    is_ordered = len(set(cells)) == len(cells) > 1 and cells in (sorted(cells), sorted(cells, reverse=True))
    is_unlike = 2 * sum(bool(_YEAR.fullmatch(cell)) for cell in below) < len(below)
    return is_ordered and all(map(_YEAR.fullmatch, cells)) and is_unlike


def _has_positions(rows: Sequence[Row]) -> bool:
    """Tell whether the first row is pandas' 0, 1, 2 for columns without names, unlike the rows below it."""
    below = [cell for row in rows[1:] for cell in row]
    is_counting = len(rows[0]) > 2 and list(rows[0]) == [str(at) for at in range(len(rows[0]))]
    return is_counting and 2 * sum(not cell.isdigit() for cell in below) > len(below)


def _has_units(row: Row, numeric: list[int]) -> bool:
    """Tell whether a row has units, further headings or a rule where the numbers should be."""
    cells = _cells(row, numeric)
    if len(row) == 1 and re.fullmatch(r"[-=+| ]{3,}", row[0]):
        return True
    if any(map(_INEXACT.fullmatch, cells)):
        return False
    if not cells or any(is_number(cell) and cell not in ("1", "1000", "'000") for cell in cells):
        return False
    if words := [cell for cell in cells if not is_number(cell) and (not is_missing(cell) or "---" in cell)]:
        return any(map(_UNIT.fullmatch, words)) or (len(set(words)) > 1 and not any(map(is_number, cells)))
    others = [cell for at, cell in enumerate(row) if at not in numeric]
    return bool(others) and not any(others) and set(cells) == {"-"}


def _is_data(row: Row, numeric: list[int]) -> bool:
    cells = [cell for cell in _cells(row, numeric) if not is_missing(cell)]
    return any(map(is_number, cells)) and all(is_number(cell) or _INEXACT.fullmatch(cell) for cell in cells)


def _cells(row: Row, positions: list[int]) -> list[str]:
    return [row[at] if at < len(row) else "" for at in positions]


class Asides:
    """The rules that tell rows from the lines that people write among them. The `amounts` are columns of numbers."""

    def __init__(self, names: list[str], amounts: list[int], first_cells: Sequence[str], given: ReadOptions) -> None:
        self.names, self.amounts, self.is_told = names, amounts, bool(given.comment)
        self.first_words = {_first_word(cell) for cell in first_cells} - {""}
        self.comments: tuple[str, ...] = ("#", "//")  # A comment starts with one of these.
        n_marked = sum(cell.startswith(self.comments) for cell in first_cells)
        if given.comment:
            self.comments = (given.comment,)
        elif "comments" in given.as_is or 2 * n_marked > len(first_cells):
            self.comments = ()  # Where most rows start so, as colours and ranks do, it is part of their names.

    def mark(self, row: Sequence[str], follows_gap: bool) -> Mark:
        """Say what a row is. `follows_gap` means that the line above is empty, or is itself a note."""
        if not any(row):
            return Mark.EMPTY_CELL if len(row) == len(self.names) == 1 else Mark.EMPTY
        if list(row[: len(self.names)]) == self.names and not any(map(is_number, self.names)):
            return Mark.HEADER
        cells = [row[at] for at in self.amounts if at < len(row)]
        n_numbers, fits = sum(map(is_number, row)), self.fits(row)
        if row[0].startswith(self.comments) and not is_missing(row[0]):
            rest = row[0].lstrip("#/ ")
            if not fits or not (n_numbers or is_number(rest)):
                is_name = fits and len(row) > 1 and all(row) and all(map(is_missing, cells)) and not self.is_told
                return Mark.LIKE_COMMENT if is_name else Mark.COMMENT
            is_sure = self.is_told or 0 in self.amounts or _first_word(rest) in self.first_words
            return Mark.COMMENTED if is_sure or re.match(r"(#+|//)(\s|$)", row[0]) else Mark.LIKE_COMMENT
        if row[0].startswith("# ") and not n_numbers and not fits:
            return Mark.COMMENT
        return Mark.NOTE if self.amounts and self._is_note(row, n_numbers, follows_gap) else Mark.DATA

    def fits(self, row: Sequence[str]) -> bool:
        """Tell whether a row has a cell for each name, and nothing more."""
        return not any(row[len(self.names) :]) and not any(self.names[len(row) :])

    def _is_note(self, row: Sequence[str], n_numbers: int, follows_gap: bool) -> bool:
        at, text = next((at, cell) for at, cell in enumerate(row) if cell)
        n_filled, is_flagged = sum(map(bool, row)), bool(_NOTE.match(text))
        if is_missing(text) or is_number(text):  # It may be a key such as ":,not available", or a numbered footnote.
            is_pair = n_filled == 2 < len(self.names) and n_numbers < 2
            return follows_gap and is_pair and any(" " in cell for cell in row)
        if n_numbers:  # A note may have a comma and a year in it.
            is_misplaced = at in self.amounts or not self.fits(row)
            return is_flagged and (is_misplaced or follows_gap) and 2 * n_numbers <= len(self.amounts)
        if any((cell and is_missing(cell)) or _INEXACT.fullmatch(cell) for cell in row):
            return False
        is_alone = n_filled == 1 < len(self.names) and len(row) == 1
        is_sentence = len(text.split()) >= _SENTENCE_WORDS and (n_filled == 1 or not self.fits(row))
        return is_flagged or is_sentence or is_alone or (follows_gap and n_filled <= 2 and n_filled < len(self.names))


def _first_word(cell: str) -> str:
    return match[0] if (match := re.match(r"[^\W\d]+", cell)) else ""
