"""Numbers as people write them: a decimal point or comma, grouped digits, a currency sign, brackets for a minus.

A `Numeral` is one cell. A `Notation` is how a whole column is written, which is guessed from its first cells and then
held to in all of them.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcvx._common.errors import CellError
from dcvx._files.table import Note, ReadOptions
from dcvx._io.cells import bad_cell
from dcvx._kernels.jit import Flags, Floats

_ASCII = str.maketrans(
    {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # These are the full-width forms.
    # Arabic, Persian and Devanagari have digits of their own.
    | {chr(zero + digit): str(digit) for zero in (0x660, 0x6F0, 0x966) for digit in range(10)}
    | dict.fromkeys("\u2212\u2013\u2014", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {"\u2019": "'"}
)
_CODES = r"USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|RUB|TRY|KRW"
_CURRENCY_WORDS = rf"(?:{_CODES}|(?:[kK]r|Fr|Rs|Rp|руб|грн)\.?|zł|Kč|Ft|lei|TL)"
_SIGNS = r"[A-Z]{0,2}\$|[€£¥￥￡₹₩₽₺₪₫฿₴₦₱¢元円원%‰]"
_SIGN = re.compile(rf"^([-+( ]*)({_SIGNS}|{_CURRENCY_WORDS}(?= )) *| *({_SIGNS}|{_CURRENCY_WORDS})(?=[-) ]*$)")

MISSING_IN_PROGRAMS = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"}
_MISSING_IN_PRINT = re.compile(
    r"[.…·]+|-+|:( ?[a-z]{1,2})?|[x×/?]|\*+|\.[a-z]|\\n|missing|n\. ?[adv]\.?|n/[ad]|k\. ?a\.|s\. ?o\.|"
    r"\((na|[dsxz])\)|\[[cuwxz]\]|#(div/0!|value!|ref!|num!|null!|name\?|nv|wert!)"
)
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+"
    if other == ",":  # India groups digits in twos above the thousands.
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {mark: str.maketrans({mark: "."} | dict.fromkeys(other + " '")) for mark, other in (".,", ",.")}


class Numeral(NamedTuple):
    digits: str  # Any minus stands in front.
    sign: str = ""  # This is the sign of a currency or of percent.

    @classmethod
    def of(cls, cell: str) -> "Numeral":
        if cell[-1:].isdigit() and cell.isascii() and cell.lstrip("-")[0].isdigit():
            return cls(cell)
        text, sign = cell.translate(_ASCII), ""
        if match := _SIGN.search(text):
            text, sign = text[: match.start()] + (match[1] or "") + text[match.end() :], match[2] or match[3]
            if text == "-" and sign not in "%‰":  # Accountants write zero so.
                return cls("0", sign)
        if text.endswith((".-", ",-")):  # This is a price without cents.
            text = text[:-2]
        elif text.endswith("-"):
            text = "-" + text[:-1]
        elif text.startswith("(") and text.endswith(")"):
            text = "-" + text[1:-1].strip()
        return cls(text, sign)

    def marks(self) -> list[str]:
        """List the decimal marks with which it is a number."""
        return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(self.digits)]

    def value(self, decimal: str) -> float | None:
        if _NUMBER[decimal].fullmatch(self.digits) or _INFINITE.fullmatch(self.digits):
            return float(self.digits.translate(_TO_PLAIN[decimal]))
        return _TRUTH_VALUES.get(self.digits.lower())


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_IN_PROGRAMS or bool(_MISSING_IN_PRINT.fullmatch(cell.lower().translate(_ASCII)))


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or Numeral.of(cell).marks())


def is_ambiguous(cell: str, marks: str) -> bool:
    """Tell whether one of these marks in a cell may be the decimal one or may group thousands, as in 1.234."""
    return any(mark in Numeral.of(cell).digits for mark in marks) and len(Numeral.of(cell).marks()) == 2


def shown_decimal_mark(cells: Iterable[str]) -> str | None:
    """Find the decimal mark of the first cell that can be read only one way, such as 0.5, 1.234,5 or $1,234."""
    by_currency = None
    for cell in cells:
        if "." in cell or "," in cell:
            numeral = Numeral.of(cell)
            if len(marks := numeral.marks()) == 1:
                return marks[0]
            if marks and "," in numeral.digits and numeral.sign in ("$", "US$", "£", "¥"):
                by_currency = "."
    return by_currency


_PARTS = {"%": 100, "‰": 1000}
_MANY = 5  # So many numbers with three decimals, and none with fewer, are no accident.
_OPEN_BAND = re.compile(r"\d{1,4}-")


class Notation(NamedTuple):
    decimal: str = "."
    doubted: str = ""  # These marks make a cell such as 1,234 ambiguous.
    sign: str = ""
    divisor: int = 1
    may_have_bands: bool = False  # If so, 50- is not taken for a negative number.

    def read(self, cells: pa.Array) -> tuple[Floats, Flags]:
        """Give the numbers, with NaN for the other cells, and tell which of those are not merely missing."""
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
        found, which = [self.value_of(cell.strip()) for cell in rest.dictionary.to_pylist()], rest.indices.to_numpy()
        values[~is_plain] = np.array(found, float)[which]
        is_bad[~is_plain] = np.array([value is None for value in found], bool)[which]
        return values, is_bad

    def refusal(self, name: str, cell: str, where: str) -> CellError:
        """Make the error for a cell that `read` found to be neither a number nor missing."""
        label, numeral = f"Column {name!r}", Numeral.of(cell)
        if is_ambiguous(cell, self.doubted):
            doubt = "which may have a decimal mark or a thousands separator. Say which with --decimal . or --decimal ,"
        elif self.may_have_bands and _OPEN_BAND.fullmatch(cell):
            doubt = "which may be a negative number or an open band. If it is negative, give --trailing-minus. "
            doubt += "If it is a band, name the column in --categorical."
        elif self.decimal in numeral.marks():
            usual = f"are in {self.sign}" if self.sign else "have no such sign"
            doubt = f"but its other numbers {usual}. Write them all in one unit."
        else:
            mark = f" The decimal mark is taken to be {self.decimal!r}; --decimal sets another."
            return bad_cell(label, cell, where, mark if numeral.marks() else "")
        return CellError(f"{label} has {cell!r} in {where}, {doubt}", label)

    def value_of(self, cell: str) -> float | None:
        numeral = Numeral.of(cell)
        if (value := numeral.value(self.decimal)) is None:
            return np.nan if is_missing(cell) else None
        # Beside 5%, a bare 0.05 may be either 5% or 0.05%.
        has_other_unit = value and numeral.sign != self.sign and (numeral.sign or self.sign in _PARTS)
        is_band = self.may_have_bands and _OPEN_BAND.fullmatch(cell)
        if has_other_unit or is_band or is_ambiguous(cell, self.doubted):
            return None
        return value / self.divisor


def sign_of(cells: Sequence[str]) -> str:
    """Find the commonest sign of a currency or of percent."""
    signs = Counter(numeral.sign for numeral in map(Numeral.of, cells) if numeral.value(".") or numeral.value(","))
    sign = max(filter(None, signs), key=signs.__getitem__, default="")
    return "" if sign in _PARTS and signs[""] > signs[sign] else sign


def column_notation(name: str, cells: Sequence[str], marks: Notation, given: ReadOptions, note: Note) -> Notation:
    """Complete the decimal `marks` with what a column's first cells show, and tell the user how these are read."""
    sign, as_fraction = sign_of(cells), given.percent_as_fraction
    notation = marks._replace(sign=sign, divisor=_PARTS.get(sign, 1) if as_fraction else 1)
    notation = notation._replace(may_have_bands=not given.trailing_minus and _may_be_bands(cells))
    signed = next((cell for cell in cells if sign and sign in cell), "")
    negative = next((cell for cell in cells if cell.endswith((")", "-")) and is_number(cell)), "")
    for cell in dict.fromkeys(filter(None, (signed, negative))):
        if (value := notation.value_of(cell)) is not None:
            other = " --percent-as-fraction divides by 100." if sign == "%" and not as_fraction else ""
            note(f"Column {name!r} is read as numbers, such as {value:.12g} for {cell!r}.{other}")
    if any(cell in ("-", "\u2013", "\u2014") for cell in cells):
        note(f"In column {name!r}, a dash is a missing value. If it means nil, write 0.")
    return notation


def _may_be_bands(cells: Sequence[str]) -> bool:
    """Tell whether cells such as 50- may mean "50 and over". They cannot if a larger number has no such dash."""
    dashed = [int(cell[:-1]) for cell in cells if _OPEN_BAND.fullmatch(cell)]
    others = [cell for cell in cells if is_number(cell) and not _OPEN_BAND.fullmatch(cell)]
    return bool(dashed) and all(cell.isdecimal() and int(cell) < min(dashed) for cell in others)


def decimal_marks(used: Mapping[str, Sequence[str]], elsewhere: str | None, separator: str, note: Note) -> Notation:
    """Choose the decimal mark from the `used` columns' first cells. The table's other columns show `elsewhere`."""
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
