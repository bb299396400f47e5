"""Where a table's names and its first row are, below any title."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from dcvx._io.delimited.numerals import is_missing, is_number
from dcvx._io.read_options import ReadOptions

Row = Sequence[str]

_YEAR = re.compile(r"(1[789]|2[01])\d\d")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%$€£¥°²³].*|in .+|[-=+:]{3,}|[A-Z]{3}|(years?|hours?|days?|tonnes?|units?)|"
    r"([kMGTcmµ]?(m|g|s|W|Wh|J|V|A|Hz|Pa|N|[lL])|t|h|K|ha|min|bar)(/\w+)?"
)
_MOST_UNIT_ROWS = 3


class Header(NamedTuple):
    """Positions are among the rows that have something in them."""

    names: list[str]
    position: int | None  # None if the names are made up
    first_row: int


def find_header(rows: Sequence[Row], given: ReadOptions, told: int | None) -> Header:
    """`told` is the position that the user gave."""
    body = rows[len(rows) // 2 :]
    counts = Counter(at for row in body for at, cell in enumerate(row) if is_number(cell))
    filled = Counter(at for row in body if any(map(is_number, row)) for at, cell in enumerate(row) if cell)
    numeric = sorted(at for at, count in counts.items() if 2 * count > len(body))
    numeric = numeric or sorted(at for at, count in counts.items() if 2 * count > filled[at])  # many notes or gaps
    first = next((at for at, row in enumerate(rows) if all(map(is_number, _cells(row, numeric)))), len(rows))
    position = told if given.header is not None else _likely_position(rows, numeric, first, given.expected)
    if position is None:
        first = next((at for at, row in enumerate(rows) if _is_data(row, numeric)), 0)
        return Header([f"x{at}" for at in range(len(rows[first]))], None, first)
    names, first = list(rows[position]), position + 1
    while first < min(len(rows) - 1, position + 1 + _MOST_UNIT_ROWS) and _has_units(rows[first], numeric):
        first += 1
    return Header(names, position, first)


def _likely_position(rows: Sequence[Row], numeric: list[int], first: int, expected: frozenset[str]) -> int | None:
    """Of the rows above the numbers, the one that names the most of their columns. A title names few."""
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
    is_expected, is_plain = bool(expected) and expected <= set(row), not row[0].startswith("#") or row[0] == "#"
    has_only_units = all(_UNIT.fullmatch(cell) or is_missing(cell) for cell in _cells(row, numeric))
    return is_expected, is_plain, len(_names(row, numeric)), not has_only_units, sum(map(bool, row))


def _names(row: Row, numeric: list[int]) -> list[str]:
    return [cell for cell in _cells(row, numeric) if cell and not is_number(cell)]


def _has_years(rows: Sequence[Row], numeric: list[int]) -> bool:
    """Whether the first row has years in order, unlike the rows below it."""
    cells, below = _cells(rows[0], numeric), [cell for row in rows[1:] for cell in _cells(row, numeric)]
    is_ordered = len(set(cells)) == len(cells) > 1 and cells in (sorted(cells), sorted(cells, reverse=True))
    is_unlike = 2 * sum(bool(_YEAR.fullmatch(cell)) for cell in below) < len(below)
    return is_ordered and all(map(_YEAR.fullmatch, cells)) and is_unlike


def _has_positions(rows: Sequence[Row]) -> bool:
    """Whether the first row is pandas' 0, 1, 2 for columns without names, unlike the rows below it."""
    below = [cell for row in rows[1:] for cell in row]
    is_counting = len(rows[0]) > 2 and list(rows[0]) == [str(at) for at in range(len(rows[0]))]
    return is_counting and 2 * sum(not cell.isdigit() for cell in below) > len(below)


def _has_units(row: Row, numeric: list[int]) -> bool:
    cells = _cells(row, numeric)
    if len(row) == 1 and re.fullmatch(r"[-=+| ]{3,}", row[0]):
        return True
    if not cells or any(is_number(cell) and cell not in ("1", "1000", "'000") for cell in cells):
        return False
    if words := [cell for cell in cells if not is_number(cell) and (not is_missing(cell) or "---" in cell)]:
        return any(map(_UNIT.fullmatch, words)) or (len(set(words)) > 1 and not any(map(is_number, cells)))
    others = [cell for at, cell in enumerate(row) if at not in numeric]
    return bool(others) and not any(others) and set(cells) == {"-"}


def _is_data(row: Row, numeric: list[int]) -> bool:
    cells = _cells(row, numeric)
    return any(map(is_number, cells)) and all(is_number(cell) or is_missing(cell) for cell in cells)


def _cells(row: Row, positions: list[int]) -> list[str]:
    return [row[at] if at < len(row) else "" for at in positions]
