"""Each function here turns the text of an argument into its value, as `type=` in argparse."""

import csv
from argparse import ArgumentTypeError
from typing import Any

_LEAST_MEMORY = 200e6  # Python and the libraries take about this many bytes, before any data.
_AS_IS_KINDS = ("totals", "hidden", "comments", "levels")


def names(text: str) -> list[str]:
    """Split a list at its commas. A name with a comma in it is put in double quotes, as in a CSV file."""
    return [name.strip() for row in csv.reader([text], skipinitialspace=True) for name in row or [""]]


def gamma(text: str) -> float | str:
    return text if text == "cv" else _number(text, "a number or cv")


def numbers(text: str) -> list[float]:
    return [_number(part, "numbers") for part in text.split(",")]


def bounds(text: str) -> tuple[str, float | None, float | None]:
    name, _, sides = text.rpartition("=")
    if sides.count(":") != 1:
        raise ArgumentTypeError(f"must be LOW:HIGH or NAME=LOW:HIGH, not {text!r}")
    low, high = (_number(side, "numbers") if side.strip() else None for side in sides.split(":"))
    return name, low, high


def interval(text: str) -> tuple[float | None, float | None]:
    if text.count(":") != 1 or "=" in text:
        raise ArgumentTypeError(f"must be LOW:HIGH, not {text!r}")
    return bounds(text)[1:]


def point(text: str) -> tuple[list[float], float]:
    if text.count("=") != 1:
        raise ArgumentTypeError(f"must be X1,X2=Y, with a number for each feature, not {text!r}")
    x, y = text.split("=")
    return numbers(x), _number(y, "numbers")


def setting(text: str) -> tuple[str, Any]:
    key, is_set, value = (part.strip() for part in text.partition("="))
    if not is_set:
        raise ArgumentTypeError(f"must be KEY=VALUE, not {text!r}")
    try:
        return key, float(value)
    except ValueError:
        return key, {"true": True, "false": False}.get(value.lower(), value)


def count(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)


def memory(text: str) -> int:
    from dask.utils import parse_bytes

    try:
        size = parse_bytes(text)
    except (ValueError, OverflowError):
        size = 0
    if size < _LEAST_MEMORY:
        raise ArgumentTypeError(f"must be a size such as 2GB, of at least {_LEAST_MEMORY / 1e6:g}MB, not {text!r}")
    return size


def separator(text: str) -> str:
    separator = text.replace("\\t", "\t")
    if len(separator) != 1 or separator in '"\r\n':
        raise ArgumentTypeError(f"must be one character other than a quote, not {text!r}")
    return separator


def header_line(text: str) -> int:
    return 0 if text.lower() in ("none", "0") else count(text)


def positions(text: str) -> list[int]:
    return [-1 if word == "last" else count(word) for word in names(text)]


def as_is_kinds(text: str) -> list[str]:
    kinds = list(_AS_IS_KINDS) if text == "all" else names(text)
    if not set(kinds) <= set(_AS_IS_KINDS):
        raise ArgumentTypeError(f"takes {', '.join(_AS_IS_KINDS)} or all, not {text!r}")
    return kinds


def _number(text: str, expected: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"takes {expected}, not {text!r}") from None
