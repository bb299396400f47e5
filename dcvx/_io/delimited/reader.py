"""Delimited text files. The head of a file settles its layout, and then any run of lines can be read alone."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import fsspec
import numpy as np
import pyarrow as pa

from dcvx._io.delimited import dialect, numerals, text
from dcvx._io.numeric import RowLabel, bad_cell
from dcvx._io.table import PIECE_BYTES, Batch, Kind, Note, Piece, Table, check_column_count

_HEAD_BYTES = 1 << 20
_SAMPLE_LINES = 200
_END = "\0"  # a last row of our own, which an open quote swallows


class OpenQuoteError(ValueError):
    """In a piece of a file, it may only mean that the cut fell inside a quoted cell."""


class NoRowsError(ValueError):
    """Among other files, such a one is only an empty part."""


class TextFormat(NamedTuple):
    """What the user said of the file. None is to be worked out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None


class DelimitedTable(Table):
    def __init__(self, path: str, size: int, given: TextFormat, note: Note, content: bytes | None = None) -> None:
        self._content = content
        self.path, self._size, self._decimal, self._note = path, size, given.decimal, note
        self.is_large = content is None and size * (8 if text.is_compressed(path) else 1) > PIECE_BYTES
        with text.opened(path, content) as file:
            head = file.read(_HEAD_BYTES)
        self._encoding = given.encoding or _likely_encoding(path, head, note)
        self._can_cut = not text.is_compressed(path) and b"\n" in head and b"\0" not in head
        with text.opened(path, content) as file:
            source = text.Lines(file, path, self._encoding)
            lines = source.batch(_HEAD_BYTES)
            declared = dialect.declared_separator(lines[0]) if lines else None
            if declared:
                lines[0] = ""
            try:
                self._separator = given.separator or declared or dialect.likely_separator(lines[:_SAMPLE_LINES])
            except csv.Error as error:
                raise ValueError(f"{path} is not a table of delimited text: {error}.") from None
            starts, rows, empty, _ = _rows(lines, source, self._separator, self._line)
        self._take_header(starts, rows, empty)

    def _take_header(self, starts: list[int], rows: list[list[str]], empty: list[int]) -> None:
        if not rows:
            raise ValueError(f"{self.path} is empty.")
        at = dialect.header_position(rows[:_SAMPLE_LINES])
        self.names, self._header_line, self._head = rows[at], starts[at] + 1, rows[at + 1 :]
        check_column_count(self.path, len(self.names))
        if not self._head:
            raise NoRowsError(f"{self.path} has a header but no rows.")
        if all(numerals.is_number(name) for name in self.names if name):
            raise ValueError(
                f"{self.path} needs a header with column names, but line {self._header_line} has only numbers."
            )
        if at:
            self._note(f"Taking line {self._header_line} as the header, and what is above it as a title.")
        self._first_line = min([starts[at + 1], *(line for line in empty if line > starts[at])])
        where = partial(_through, starts[at + 1 :], self._line)
        _check_widths(self._head, self.names, self._header_line, self._separator, where)

    def _line(self, at: int) -> str:
        return f"line {at + 1} of {self.path}"

    def kind(self, position: int) -> Kind:
        """A column with a few stray words is meant as numbers, and they will be reported."""
        if re.fullmatch(r"(Unnamed: \d+)?", self.names[position]) and any(self._head_cells(position)):
            return "index"
        cells = [cell for cell in self._head_cells(position) if not numerals.is_missing(cell)][:_SAMPLE_LINES]
        if not cells:
            return "text" if any(self._head_cells(position)) else "empty"
        return "numbers" if 2 * sum(map(numerals.is_number, cells)) >= len(cells) else "text"

    def pieces(
        self, names: Sequence[str], cut: bool, as_text: Collection[str] = (), copied: Sequence[int] = ()
    ) -> list[Piece]:
        used = [self.position(name) for name in names]
        words = {
            at: numerals.is_missing if self.kind(at) == "numbers" else numerals.is_missing_among_words
            for at in map(self.position, as_text)
        }
        layout = _Layout(
            self.path,
            self._content,
            self._encoding,
            self._separator,
            self._decimal or self._shown_decimal_mark([at for at in used if at not in words]),
            self.names,
            self._header_line,
            self._first_line,
            used,
            words,
            copied,
        )
        if not (cut and self._can_cut and self.is_large):
            return [layout.read_all]
        return [partial(layout.read_range, start, PIECE_BYTES) for start in range(0, self._size, PIECE_BYTES)]

    def _head_cells(self, position: int) -> Iterator[str]:
        return (row[position] for row in self._head if position < len(row))

    def _shown_decimal_mark(self, used: list[int]) -> str | None:
        cells = [cell for position in used for cell in self._head_cells(position)]
        mark = numerals.shown_decimal_mark(cells)
        grouper = "." if mark == "," else ","
        if mark and (grouped := next((cell for cell in cells if grouper in cell), None)):
            self._note(f"The decimal mark is {mark!r}, so {grouper!r} groups thousands, as in {grouped!r}.")
        return mark


@dataclass(frozen=True)
class _Layout:
    path: str
    content: bytes | None
    encoding: str
    separator: str
    decimal: str | None  # None if the head did not show it
    names: list[str]
    header_line: int
    first_line: int  # of the rows, counted from 0
    used: list[int]
    words: Mapping[int, Callable[[str], bool]]  # those of them that stay text, and how to tell a missing cell
    copied: Sequence[int]

    def read_all(self) -> Iterator[Batch]:
        with text.opened(self.path, self.content) as file:
            yield from self._batches(text.Lines(file, self.path, self.encoding), self.first_line, lambda: 0)

    def read_range(self, start: int, length: int) -> Iterator[Batch]:
        """The lines that begin in a range of bytes."""
        with text.opened(self.path, self.content) as file:
            data = fsspec.utils.read_block(file, start, length, delimiter=b"\n")
        source = text.Lines(io.BytesIO(data), self.path, self.encoding)
        return self._batches(source, 0 if start else self.first_line, cache(partial(self._lines_before, start)))

    def _lines_before(self, start: int) -> int:
        """It takes a pass, so it is asked only for a message."""
        with text.opened(self.path, self.content) as file:
            blocks = (file.read(min(PIECE_BYTES, start - at)) for at in range(0, start, PIECE_BYTES))
            return sum(block.count(b"\n") for block in blocks) + (start > 0)

    def _batches(self, source: text.Lines, skip: int, lines_before: Callable[[], int]) -> Iterator[Batch]:
        done = sum(1 for _ in itertools.islice(source, skip))
        while lines := source.batch():

            def where(at: int, done: int = done) -> str:
                return f"line {lines_before() + done + at + 1} of {self.path}"

            if (plain := self._plain_numbers(lines)) is not None:
                yield Batch(list(plain.T), where)
                done += len(lines)
            else:
                starts, rows, empty, count = _rows(lines, source, self.separator, where)
                yield self._parsed(rows, partial(_through, starts, where))._replace(n_empty=len(empty))
                done += count

    def _plain_numbers(self, lines: list[str]) -> np.ndarray | None:
        """The quick way, for lines that need none of the care below."""
        whole = "\n".join(lines)
        if (
            self.words
            or self.copied
            or '"' in whole
            or {line.count(self.separator) for line in lines} != {len(self.names) - 1}
        ):
            return None
        if "." in whole and (self.decimal == "," or (self.decimal is None and self.separator == ";")):
            return None
        if self.decimal == "," and self.separator != ",":
            lines = whole.replace(",", ".").split("\n")
        if not all(lines):
            return None
        try:
            return np.loadtxt(lines, delimiter=self.separator, usecols=self.used, comments=None, ndmin=2)
        except (ValueError, TypeError):
            return None

    def _parsed(self, rows: list[list[str]], where: RowLabel) -> Batch:
        _check_widths(rows, self.names, self.header_line, self.separator, where)
        copies = [pa.array([row[at] if at < len(row) else "" for row in rows], pa.string()) for at in self.copied]
        return Batch([self._column(at, [row[at] for row in rows], where) for at in self.used], where, copies=copies)

    def _column(self, at: int, cells: list[str], where: RowLabel) -> np.ndarray:
        if is_missing := self.words.get(at):
            return np.array([None if is_missing(cell) else cell for cell in cells], object)
        return self._numbers(self.names[at], cells, where)

    def _numbers(self, name: str, cells: list[str], where: RowLabel) -> np.ndarray:
        for at, cell in enumerate(cells if self.decimal is None else ()):
            if numerals.is_ambiguous(cell, self.separator):
                raise ValueError(
                    f"Column {name!r} has {cell!r} in {where(at)}, which may have a decimal mark or a thousands "
                    "separator. Say which with --decimal . or --decimal ,"
                )
        values = numerals.parsed(cells, decimal := self.decimal or ".")
        if values.dtype == object:
            at = next(at for at, value in enumerate(values) if isinstance(value, str))
            mark = f" The decimal mark is taken to be {decimal!r}; --decimal sets another."
            raise bad_cell(f"Column {name!r}", cells[at], where(at), mark if numerals.is_number(cells[at]) else "")
        return values


def _check_widths(rows: list[list[str]], names: list[str], header_line: int, separator: str, where: RowLabel) -> None:
    for at, row in enumerate(rows):
        if len(row) != len(names) and (any(row[len(names) :]) or any(names[len(row) :])):
            raise ValueError(
                f"{where(at).replace('line', 'Line', 1)} has {len(row)} cells, but the header in line {header_line} "
                f"has {len(names)}. The separator is taken to be {separator!r}; --sep sets another."
            )


def _through(starts: list[int], where: RowLabel, row: int) -> str:
    return where(starts[row])


def _likely_encoding(path: str, head: bytes, note: Note) -> str:
    encoding = dialect.marked_encoding(head[:4096])
    if encoding != "utf-8":
        return encoding
    try:
        head.decode(encoding)
    except UnicodeDecodeError as error:
        if error.start < len(head) - 3:  # else the head ends inside a character
            note(f"{path} is not UTF-8, so it is read as Windows-1252. --encoding sets another.")
    return text.UTF8_OR_WINDOWS


class _Rows(NamedTuple):
    starts: list[int]  # the first line of each
    cells: list[list[str]]
    empty: list[int]  # lines that are not blank, but whose cells all are
    lines_read: int


def _rows(lines: list[str], more: Iterable[str], separator: str, where: RowLabel) -> _Rows:
    """The rows that have something in them. A quote may need `more`."""
    source = (line + "\n" for line in itertools.chain(lines, more, [_END]))
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    starts, rows, empty = [], [], []
    while (start := reader.line_num) < len(lines):
        try:
            cells = next(reader)
        except csv.Error as error:
            raise OpenQuoteError(f"Cannot read {where(start)}, where a quote may be open: {error}.") from None
        if cells and _END in cells[-1]:
            raise OpenQuoteError(f"A quote in {where(start)} is never closed.")
        if any(row := [cell.strip() for cell in cells]):
            starts.append(start)
            rows.append(row)
        elif lines[start].strip(" \r"):
            empty.append(start)
    return _Rows(starts, rows, empty, reader.line_num)
