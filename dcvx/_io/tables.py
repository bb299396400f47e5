"""Delimited text files as named columns of numbers. Every error names its column and line."""

import csv
import itertools
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import fsspec
import pandas as pd

from dcvx._errors import unknown
from dcvx._io import dialect, numerals
from dcvx._io.arrays import bad_cell_message, numbers

_SAMPLE_LINES = 200
_END = "\0"  # a last row of our own, which an open quote swallows

Note = Callable[[str], object]  # told what was assumed in reading a file


class TextFormat(NamedTuple):
    """What the user said of the file. None is to be worked out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Table:
    names: list[str]
    columns: Sequence[Sequence[str]]
    lines: list[int]  # of each row in the file
    format: TextFormat
    note: Note

    def find(self, name: str) -> str:
        """The header's spelling of a name, which may differ in case or in the spaces round it."""
        wanted = name.strip()
        matches = [one for one in self.names if one == wanted] or [
            one for one in self.names if one.casefold() == wanted.casefold()
        ]
        if not wanted or not matches:
            raise ValueError(unknown("column", name, filter(None, self.names)))
        if len(matches) > 1:
            raise ValueError(f"{len(matches)} columns are named {wanted!r}. Rename all but one.")
        return matches[0]

    def holds_numbers(self, position: int) -> bool:
        """Whether a column is meant as numbers. One with a few stray words is, and will be reported."""
        cells = [cell for cell in self.columns[position][:_SAMPLE_LINES] if not numerals.is_missing(cell)]
        return 2 * sum(map(numerals.is_number, cells)) >= max(len(cells), 1)

    def line_of(self, row: int) -> str:
        return f"line {self.lines[row]}"

    def numbers(self, names: Sequence[str]) -> pd.DataFrame:
        columns = {name: self.columns[self.names.index(self.find(name))] for name in names}
        decimal = self.format.decimal or self._decimal_mark(columns)
        frame = {}
        for name, cells in columns.items():
            label, values = f"Column {name!r}", numerals.parsed(cells, decimal)
            if values.dtype == object:
                row = next(row for row, value in enumerate(values) if isinstance(value, str))
                mark = f" The decimal mark is taken to be {decimal!r}." if numerals.is_number(cells[row]) else ""
                raise ValueError(bad_cell_message(label, cells[row], self.line_of(row)) + mark)
            frame[name] = numbers(values, label, self.line_of)
        return pd.DataFrame(frame)

    def _decimal_mark(self, used: dict[str, Sequence[str]]) -> str:
        if mark := numerals.shown_decimal_mark(itertools.chain.from_iterable(used.values())):
            grouper = "." if mark == "," else ","
            if grouped := next((cell for cells in used.values() for cell in cells if grouper in cell), None):
                self.note(f"The decimal mark is {mark!r}, so {grouper!r} groups thousands, as in {grouped!r}.")
            return mark
        for name, cells in used.items():
            for row, cell in enumerate(cells):
                if numerals.is_ambiguous(cell, self.format.separator or ","):
                    raise ValueError(
                        f"Column {name!r} has {cell!r} in {self.line_of(row)}, which may have a decimal mark or a "
                        "thousands separator. Say which with --decimal . or --decimal ,"
                    )
        return "."


def read_table(path: str, given: TextFormat, note: Note) -> Table:
    lines, encoding = _text_lines(path, given.encoding, note)
    declared = dialect.declared_separator(lines[0]) if lines else None
    if declared:
        lines[0] = ""
    try:
        separator = given.separator or declared or dialect.likely_separator(lines[:_SAMPLE_LINES])
    except csv.Error as error:
        raise ValueError(f"{path} is not a table of delimited text: {error}.") from None
    line_numbers, rows = _rows(path, lines, separator)
    if not rows:
        raise ValueError(f"{path} is empty.")

    at = dialect.header_position(rows[:_SAMPLE_LINES])
    names, rows, line_numbers, header_line = (
        rows[at],
        rows[at + 1 :],
        line_numbers[at + 1 :],
        line_numbers[at],
    )
    if not rows:
        raise ValueError(f"{path} has a header but no rows.")
    if all(numerals.is_number(name) for name in names if name):
        raise ValueError(f"{path} needs a header with column names, but line {header_line} has only numbers.")
    if at:
        note(f"Taking line {header_line} as the header, and what is above it as a title.")
    for line, row in zip(line_numbers, rows, strict=True):
        if any(row[len(names) :]) or any(names[len(row) :]):
            raise ValueError(
                f"Line {line} of {path} has {len(row)} cells, but the header in line {header_line} has {len(names)}. "
                f"The separator is taken to be {separator!r}; --sep sets another."
            )
    columns = list(itertools.zip_longest(*rows, fillvalue=""))[: len(names)]
    return Table(names[: len(columns)], columns, line_numbers, TextFormat(encoding, separator, given.decimal), note)


def _decompressed(path: str) -> bytes:
    compression = fsspec.utils.infer_compression(path)
    try:
        with Path(path).open("rb") as file:
            if compression == "zip" and (count := len(zipfile.ZipFile(file).namelist())) != 1:
                raise ValueError(f"it holds {count} files, not one table")
            data: bytes = fsspec.compression.compr[compression](file, mode="r").read()
    except Exception as error:  # each decompressor has errors of its own
        raise ValueError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    return data


def _text_lines(path: str, given: str | None, note: Note) -> tuple[list[str], str]:
    data = _decompressed(path)
    encoding = given or dialect.marked_encoding(data[:4096])
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeError as error:
        if given or encoding != "utf-8":
            raise ValueError(f"{path} is not {encoding} text: {error}. --encoding sets another.") from None
        # Digits are the same in every code page, so a wrong guess can only misspell a name.
        encoding, text = "cp1252", data.decode("cp1252", errors="replace")
        note(f"{path} is not UTF-8, so it is read as Windows-1252. --encoding sets another.")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save the table as CSV.")
    text = text.removeprefix("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return text.split("\n"), encoding


def _rows(path: str, lines: list[str], separator: str) -> tuple[list[int], list[list[str]]]:
    """The rows that are not blank, with their lines."""
    reader = csv.reader((line + "\n" for line in [*lines, _END]), delimiter=separator, skipinitialspace=True)
    line_numbers, rows, line = [], [], 1
    try:
        for cells in reader:
            row = [cell.strip() for cell in cells]
            if any(row):
                line_numbers.append(line)
                rows.append(row)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Cannot read line {line} of {path}: {error}.") from None
    if rows.pop() != [_END]:
        raise ValueError(f"A quote in line {line_numbers[-1]} of {path} is never closed.")
    return line_numbers[:-1], rows
