"""Numbers as people write them in files: a decimal point or comma, and perhaps grouped digits."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

_GROUPERS = " '\u2019\u00a0\u202f"
_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"}
_NEVER_A_NAME = {"", "nan", "NaN", "#N/A", "<NA>"}
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPERS}]\d{{3}})+"
    return re.compile(rf"[+\-\u2212]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {
    decimal: str.maketrans({"\u2212": "-", decimal: "."} | dict.fromkeys(other + _GROUPERS))
    for decimal, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_missing_among_words(cell: str) -> bool:
    """The other marks can be names, as NA is Namibia's."""
    return cell in _NEVER_A_NAME


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def shown_decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that can be read only one way, such as 0.5 or 1.234,5."""
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                return fits[0]
    return None


def is_ambiguous(cell: str, separator: str) -> bool:
    """Whether it matters which the decimal mark is. A comma-separated file's 1.234 is taken as it stands."""
    doubtful = "," in cell or ("." in cell and separator == ";")
    return doubtful and all(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def parsed(cells: Sequence[str], decimal: str) -> np.ndarray:
    """Floats, with NaN for a missing value. If some cells are not numbers, they stay text in an object array."""
    if decimal == "." and "_" not in "".join(cells):
        try:
            return np.array(cells, np.float64)
        except ValueError:
            pass
    values = [_value(cell, decimal) for cell in cells]
    return np.array(values, object if any(isinstance(value, str) for value in values) else np.float64)


def _value(cell: str, decimal: str) -> float | str:
    if _NUMBER[decimal].fullmatch(cell) or _INFINITE.fullmatch(cell):
        return float(cell.translate(_TO_PLAIN[decimal]))
    return np.nan if is_missing(cell) else _TRUTH_VALUES.get(cell.lower(), cell)
