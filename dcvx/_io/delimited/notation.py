"""How a column writes its numbers: guessed from its first cells, and then held to in all of them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcvx._io.delimited.numerals import Numeral, is_ambiguous, is_missing, is_number, shown_decimal_mark
from dcvx._io.numeric import bad_cell
from dcvx._io.table import Note
from dcvx._kernels.jit import Flags, Floats

_PARTS = {"%": 100, "‰": 1000}
_MANY = 5  # numbers with three decimals and none with fewer, which is no accident


class Notation(NamedTuple):
    decimal: str = "."
    doubted: str = ""  # the marks that make a cell such as 1,234 ambiguous
    sign: str = ""
    divisor: int = 1

    def read(self, cells: pa.Array) -> tuple[Floats, Flags]:
        """The numbers, with NaN for the other cells, and which of those are not merely missing."""
        if pa.types.is_floating(cells.type):
            return cells.to_numpy(zero_copy_only=False), np.zeros(len(cells), bool)
        values, is_bad = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
        is_plain = is_bad.copy()
        if self.sign not in _PARTS:
            fraction = "" if self.decimal in self.doubted else rf"([{self.decimal}]\d+)?"
            is_plain = np.asarray(pc.match_substring_regex(cells, rf"^-?\d+{fraction}([eE][+-]?\d+)?$"))
            with suppress(pa.ArrowInvalid):
                values[is_plain] = pc.replace_substring(cells.filter(is_plain), ",", ".").cast(pa.float64())
        rest = cells.filter(~is_plain).dictionary_encode()
        found, which = [self._value(cell.strip()) for cell in rest.dictionary.to_pylist()], rest.indices.to_numpy()
        values[~is_plain] = np.array(found, float)[which]
        is_bad[~is_plain] = np.array([value is None for value in found], bool)[which]
        return values, is_bad

    def refusal(self, name: str, cell: str, where: str) -> ValueError:
        start, numeral = f"Column {name!r} has {cell!r} in {where}", Numeral.of(cell)
        if any(is_ambiguous(cell, mark) for mark in self.doubted):
            return ValueError(
                f"{start}, which may have a decimal mark or a thousands separator. "
                "Say which with --decimal . or --decimal ,"
            )
        if self.decimal in numeral.marks():
            usual = f"are in {self.sign}" if self.sign else "have no such sign"
            return ValueError(f"{start}, but its other numbers {usual}. Write them all in one unit.")
        mark = f" The decimal mark is taken to be {self.decimal!r}; --decimal sets another."
        return bad_cell(f"Column {name!r}", cell, where, mark if numeral.marks() else "")

    def _value(self, cell: str) -> float | None:
        numeral = Numeral.of(cell)
        if (value := numeral.value(self.decimal)) is None:
            return np.nan if is_missing(cell) else None
        # Beside 5%, a bare 0.05 may be either 5% or 0.05%.
        has_other_unit = value and numeral.sign != self.sign and (numeral.sign or self.sign in _PARTS)
        return (
            None if has_other_unit or any(is_ambiguous(cell, mark) for mark in self.doubted) else value / self.divisor
        )


def sign_of(cells: Sequence[str]) -> str:
    signs = Counter(numeral.sign for numeral in map(Numeral.of, cells) if numeral.value(".") or numeral.value(","))
    sign = max(filter(None, signs), key=signs.__getitem__, default="")
    return "" if sign in _PARTS and signs[""] > signs[sign] else sign


def column_notation(name: str, cells: Sequence[str], marks: Notation, as_fraction: bool, note: Note) -> Notation:
    sign = sign_of(cells)
    notation = marks._replace(sign=sign, divisor=_PARTS.get(sign, 1) if as_fraction else 1)
    signed = next((cell for cell in cells if sign and sign in cell), "")
    negative = next((cell for cell in cells if cell.endswith((")", "-")) and is_number(cell)), "")
    for cell in dict.fromkeys(filter(None, (signed, negative))):
        if (value := notation._value(cell)) is not None:
            other = " --percent-as-fraction divides by 100." * (sign == "%" and not as_fraction)
            note(f"Column {name!r} is read as numbers, such as {value:.12g} for {cell!r}.{other}")
    if any(cell in ("-", "\u2013", "\u2014") for cell in cells):
        note(f"In column {name!r}, a dash is a missing value. If it means nil, write 0.")
    return notation


def decimal_marks(used: Mapping[str, Sequence[str]], elsewhere: str | None, separator: str, note: Note) -> Notation:
    """From the first cells of the used columns. `elsewhere` is the mark that the table's other columns show."""
    cells = [cell for column in used.values() for cell in column]
    if mark := shown_decimal_mark(cells):
        grouper = "." if mark == "," else ","
        if grouped := next((cell for cell in cells if grouper in cell and is_number(cell)), None):
            note(f"The decimal mark is {mark!r}, so {grouper!r} groups thousands, as in {grouped!r}.")
        return Notation(mark)
    if separator == ";" or (elsewhere == "," and separator != ","):
        return Notation(".", ".,")
    has_points = False
    for name, column in used.items():
        if pointed := [cell for cell in column if "." in cell and is_ambiguous(cell, ".")]:
            # 870 beside 1.230 is how thousands are written. Decimals would be 870.000, or else 1.23.
            has_points, has_whole = True, any(re.fullmatch(r"-?[1-9]\d{0,2}", cell) for cell in column)
            if has_whole and len(pointed) >= _MANY and elsewhere is None and separator != ",":
                return Notation(".", ".,")
            if has_whole or (elsewhere is None and separator != ","):
                note(
                    f"In column {name!r}, {pointed[0]!r} has a decimal point. If it groups thousands, give --decimal ,"
                )
    return Notation(".", "," if has_points or elsewhere or separator == "," else ".,")
