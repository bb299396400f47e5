"""Numbers as people write them: a decimal point or comma, grouped digits, a currency sign, brackets for a minus."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_ASCII = str.maketrans(
    {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # the full-width forms
    | {chr(zero + digit): str(digit) for zero in (0x660, 0x6F0, 0x966) for digit in range(10)}  # Arabic, Devanagari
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
_NEVER_A_NAME = {"", "nan", "NaN", "#N/A", "<NA>"}
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+" + r"|[1-9]\d?(?:,\d\d)+,\d{3}" * (other == ",")  # lakhs
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {mark: str.maketrans({mark: "."} | dict.fromkeys(other + " '")) for mark, other in (".,", ",.")}


class Numeral(NamedTuple):
    digits: str  # with any minus in front
    sign: str = ""  # of a currency or of percent

    @classmethod
    def of(cls, cell: str) -> "Numeral":
        if cell[-1:].isdigit() and cell.isascii() and cell.lstrip("-")[0].isdigit():
            return cls(cell)
        text, sign = cell.translate(_ASCII), ""
        if match := _SIGN.search(text):
            text, sign = text[: match.start()] + (match[1] or "") + text[match.end() :], match[2] or match[3]
            if text == "-" and sign not in "%‰":  # the accountants' zero
                return cls("0", sign)
        if text.endswith((".-", ",-")):  # a price without cents
            text = text[:-2]
        elif text.endswith("-"):
            text = "-" + text[:-1]
        elif text.startswith("(") and text.endswith(")"):
            text = "-" + text[1:-1].strip()
        return cls(text, sign)

    def marks(self) -> list[str]:
        """The decimal marks with which it is a number."""
        return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(self.digits)]

    def value(self, decimal: str) -> float | None:
        if _NUMBER[decimal].fullmatch(self.digits) or _INFINITE.fullmatch(self.digits):
            return float(self.digits.translate(_TO_PLAIN[decimal]))
        return _TRUTH_VALUES.get(self.digits.lower())


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_IN_PROGRAMS or bool(_MISSING_IN_PRINT.fullmatch(cell.lower().translate(_ASCII)))


def is_missing_among_codes(cell: str) -> bool:
    return cell.lower() in MISSING_IN_PROGRAMS


def is_missing_among_words(cell: str) -> bool:
    """The other marks can be names, as NA is Namibia's."""
    return cell in _NEVER_A_NAME


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or Numeral.of(cell).marks())


def is_ambiguous(cell: str, mark: str) -> bool:
    """Whether this mark in it may be the decimal one or may group thousands, as in 1.234."""
    return mark in (numeral := Numeral.of(cell)).digits and len(numeral.marks()) == 2


def shown_decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that can be read only one way, such as 0.5, 1.234,5 or $1,234."""
    by_currency = None
    for cell in cells:
        if "." in cell or "," in cell:
            numeral = Numeral.of(cell)
            if len(marks := numeral.marks()) == 1:
                return marks[0]
            if marks and "," in numeral.digits and numeral.sign in ("$", "US$", "£", "¥"):
                by_currency = "."
    return by_currency
