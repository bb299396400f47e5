"""A delimited text file as a table. Its first lines settle how all of it is read.

pyarrow cuts a block of lines into cells. Python's slower `csv` does so where rows are uneven, or one must be named.
"""

import csv
import io
import math
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from dcvx._common.errors import InputError
from dcvx._files.numerals import MISSING_IN_PROGRAMS, is_number
from dcvx._files.paths import Text, is_compressed, likely_encoding, opened
from dcvx._files.table import PIECE_BYTES, Batch, Note, Piece, ReadOptions, Request, SurveyNeededError
from dcvx._files.text_table import SAMPLE_ROWS, CellReader, Lines, TextTable

_HEAD_BYTES = 1 << 20
_HEAD_LINES = 500  # The rest of the head is parsed only if these lines leave something open.
_END = "-7351902"  # A last row of our own has this in every cell. If it is lost, an open quote has swallowed it.
_MISSING = [*MISSING_IN_PROGRAMS, *map(str.upper, MISSING_IN_PROGRAMS), "NaN", "None", ".", "..", ":"]
# These are in order of preference. A comma also appears inside numbers, a bar inside text, and a space inside names.
_SEPARATORS = "\t;,|"
_GAPS = (r"[ \t]*\t[ \t]*", r"[ \t]{2,}|\t", r"[ \t]+")
_DECLARED_SEPARATOR = re.compile(r'"*sep=([^"])"*', re.IGNORECASE)  # A spreadsheet may write this first line.
_WIDEST = 1000  # A file with a longer line is not taken for a table of fixed widths.


class Dialect(NamedTuple):
    """What parts the cells of a line. A table that is aligned is turned into one with tabs before it is parsed."""

    separator: str
    gap: str | None = None  # This pattern matches the blanks between two cells.
    cuts: tuple[int, ...] = ()  # These places are blank in every line of a table of fixed widths.

    def delimited(self, line: str) -> str:
        if self.gap:
            return re.sub(rf'("[^"]*"|^# )|{self.gap}', lambda match: match[1] or "\t", line.strip(" \t"))
        if self.cuts and line.strip() and not any(line[at : at + 1].strip() for at in self.cuts):
            return "\t".join(line[start:stop].strip() for start, stop in pairwise((0, *self.cuts, None)))
        return line

    def rows(self, lines: Iterable[str]) -> list[list[str]]:
        """Cut lines into cells, and keep those that look like rows of a table."""
        reader = csv.reader(map(self.delimited, lines), delimiter=self.separator, skipinitialspace=True)
        return [row for row in reader if len(row) > 1 and (not self.cuts or 2 * sum(map(bool, row)) > len(row))]


def _likely_dialect(lines: Sequence[str], separator: str | None) -> Dialect:
    """Choose the dialect that cuts the most lines into the same number of cells."""
    if separator:
        return Dialect("\t", _GAPS[-1]) if separator == " " else Dialect(separator)
    plain = max(map(Dialect, _SEPARATORS), key=lambda dialect: _agreement(dialect, lines))
    n_plain, filled = _agreement(plain, lines), [line for line in lines if line.strip()]
    if plain.separator == "\t" and n_plain:
        doubled = Dialect("\t", _GAPS[0])
        return doubled if n_plain < len(filled) and _agreement(doubled, lines) > n_plain else plain
    if n_plain < len(filled) or any("  " in line for line in filled):
        choices = [*(Dialect("\t", gap) for gap in _GAPS[1:]), Dialect("\t", cuts=_gutters(lines))]
        aligned = max(choices, key=lambda dialect: _agreement(dialect, lines))
        if _is_aligned(aligned, plain, filled):
            return aligned
    return plain if n_plain else Dialect(",")


def _is_aligned(aligned: Dialect, plain: Dialect, lines: list[str]) -> bool:
    """Tell whether spaces part the cells. They also stand after separators, inside names, and between thousands."""
    rows, n_aligned, n_plain = aligned.rows(lines), _agreement(aligned, lines), _agreement(plain, lines)
    share, is_padded = _share_of_numbers(rows), sum(f"{plain.separator} " in line for line in lines) > len(lines) / 2
    if not share or is_padded or n_aligned < n_plain or 2 * n_aligned <= len(lines):
        return False
    if 2 * n_plain < n_aligned:
        is_wide = n_aligned == len(lines) and len(rows[0]) > 2
        return is_wide or _share_of_numbers([[line] for line in lines]) < 0.5
    return share > _share_of_numbers(plain.rows(lines)) - 0.25 * (n_aligned > n_plain)


def _agreement(dialect: Dialect, lines: Sequence[str]) -> int:
    """Count the lines that a dialect cuts into the commonest number of cells."""
    return max(Counter(map(len, dialect.rows(lines))).values(), default=0)


def _share_of_numbers(rows: list[list[str]]) -> float:
    cells = [cell.strip() for row in rows[-20:] for cell in row[:50]]
    return sum(map(is_number, cells)) / max(len(cells), 1)


def _gutters(lines: Sequence[str]) -> tuple[int, ...]:
    """Find where to cut a table of fixed widths, which is at the widest gap between each two names."""
    filled = [line for line in lines if line.strip() and not line.startswith("#")]
    if not filled or (width := max(map(len, filled))) > _WIDEST or any("\t" in line for line in filled):
        return ()
    has_ink = np.array([line.ljust(width) for line in filled]).view("U1").reshape(-1, width) != " "
    if (header := next((at for at, line in enumerate(filled[:-1]) if "  " in line), None)) is None:
        return ()
    has_row_names = filled[header].startswith(" ") and filled[header + 1].startswith(("0 ", "1 "))
    edges = np.flatnonzero(np.diff(np.r_[False, has_ink[header:].any(axis=0), False])).reshape(-1, 2)
    named = [
        at
        for at, (start, stop) in enumerate(edges)
        if (has_ink[header, start:stop].any() or (has_row_names and not at)) and has_ink[header + 1 :, start:stop].any()
    ]
    gaps = edges[1:, 0] - edges[:-1, 1]
    return tuple(int(edges[left + gaps[left:right].argmax(), 1]) for left, right in pairwise(named))


class DelimitedTable(TextTable):
    def __init__(self, path: str, size: int, is_large: bool, given: ReadOptions, note: Note) -> None:
        self.is_large = is_large
        with opened(path) as file:
            head = file.read(_HEAD_BYTES)
        self._text = Text(path, given.encoding or likely_encoding(path, head, note))
        lines = next(self._text.blocks(size=_HEAD_BYTES), b"").decode().split("\n")
        separator = given.separator
        if declared := _DECLARED_SEPARATOR.fullmatch(lines[0]):
            separator, lines[0] = separator or declared[1], ""
        try:
            self._dialect = _likely_dialect(lines[:SAMPLE_ROWS], separator)
        except csv.Error as error:
            raise InputError(f"{path} is not a table of delimited text: {error}.") from None
        self.separator, self._lines, self._is_whole = self._dialect.separator, lines, len(head) < _HEAD_BYTES
        self._may_show_more = b"." in head or (b'"' if self.separator == "," else b",") in head
        super().__init__(path, self._parsed_head(_HEAD_LINES), given, note)
        self._width = self._checked_width()
        self._size, self._start = size, _byte_of_line(path, head, self.first_line)

    def pieces(self, request: Request) -> list[Piece]:
        reader = _BlockReader(self._text, self._dialect, self._width, self.reader(request))
        if self._start is None:
            return [partial(reader.read, 0, None, True, self.first_line)]
        count = math.ceil((self._size - self._start) / PIECE_BYTES) if request.cut and self.is_large else 1
        edges = np.linspace(self._start, self._size, count + 1).astype(int).tolist()
        return [partial(reader.read, start, stop, stop == self._size) for start, stop in pairwise(edges)]

    @cached_property
    def _long_head(self) -> Lines:
        numbers, rows = self._parsed_head(len(self._lines))
        return Lines(numbers[(first := bisect_left(numbers, self.first_line)) :], rows[first:])

    def _parsed_head(self, count: int) -> Lines:
        """Parse the first lines. If they end inside a quoted cell, that row is left off."""
        head = list(map(self._dialect.delimited, self._lines[:count]))
        closing = "" if self._is_whole and len(self._lines) <= count else '"'
        parse = partial(_parsed_lines, separator=self.separator, name_line=partial(self._text.name_line, 0, 0))
        try:
            return parse("\n".join(head))
        except OpenQuoteError:
            numbers, rows = parse("\n".join(head) + closing)
            return Lines(numbers[:-1], rows[:-1])

    def _checked_width(self) -> int:
        """Count the cells of most rows. These may be more than the names, if each row ends with a separator."""
        widths = [len(row) for row in self._head.rows[:SAMPLE_ROWS]]
        usual = Counter(widths).most_common(1)[0][0]
        if usual == len(self.names) + 1 and self._has_row_names():
            self.names.insert(0, "")
        extra = [any(row[len(self.names) :]) for row in self._head.rows[:SAMPLE_ROWS]]
        if 2 * sum(extra) > len(extra):
            at = extra.index(True)
            raise InputError(f"Line {self._head.numbers[at] + 1} of {self.path} has {widths[at]} cells, {self._misfit}")
        return max(usual, len(self.names))

    def _has_row_names(self) -> bool:
        """Tell whether the first column has the rows' names or numbers, above which R and pandas print nothing."""
        first = self._head.column(0)[:SAMPLE_ROWS]
        if len(set(first)) < len(first) or not any(self._head.column(len(self.names))):
            return False
        if self._lines[self.first_line].startswith('"') and self._lines[self.first_line - 1].startswith('"'):
            return True
        # In a file with commas, the extra cell more likely comes from a decimal comma.
        counts = any(first == [str(at) for at in range(start, start + len(first))] for start in (0, 1))
        return self.separator != "," and (counts or not any(map(is_number, first)))


@dataclass(frozen=True)
class _BlockReader:
    """All that a task needs to turn the file's lines into batches."""

    source: Text
    dialect: Dialect
    width: int
    reader: CellReader

    def read(self, start: int, stop: int | None, is_last: bool, line: int = 0) -> Iterator[Batch]:
        """Read the lines that begin in a range of bytes, or without a `stop`, all those from a given `line` on."""
        held = b""  # A block that ends inside a quoted cell is held, and joined with the next.
        for block in self.source.blocks(line) if stop is None else self.source.blocks_between(start, stop):
            held += block
            try:
                batch = self._batch(held, partial(self.source.name_line, start, line))
            except OpenQuoteError:
                continue
            line += int(np.count_nonzero(np.frombuffer(held, np.uint8) == ord("\n")))  # `bytes.count` is slower.
            held = b""
            yield batch
        if held and not is_last:
            raise SurveyNeededError("A quote is open where the file was cut into pieces.")
        if held:
            self._batch(held, partial(self.source.name_line, start, line))  # This raises the error for the open quote.

    def _batch(self, block: bytes, name_line: Callable[[int], str]) -> Batch:
        if self.dialect.gap or self.dialect.cuts:
            aligned = block.decode().replace("\r", "").removesuffix("\n").split("\n")
            block = "".join(f"{self.dialect.delimited(line)}\n" for line in aligned).encode()
        separator, reader = self.dialect.separator, self.reader
        lines = cache(lambda: _parsed_lines(block.decode(), separator, name_line, self.width == 1))
        unnamed = range(len(reader.asides.names), self.width)
        cells = _parsed_columns(
            block, separator, self.width, [*reader.positions, *unnamed], *self._plain_numbers(block)
        )
        if cells and any(cells[at].unique().to_pylist() != [""] for at in unnamed):
            cells = None
        return reader.batch(cells, lines, name_line)

    def _plain_numbers(self, block: bytes) -> tuple[set[int], str]:
        """Say which columns pyarrow may turn into floats by itself, and with which decimal mark."""
        reader = self.reader
        notations = [*reader.amounts.items(), *reader.numbers.items()]
        decimal = notations[0][1].decimal if notations else "."
        as_text = {*reader.words, *reader.copied, *reader.labels}
        for at, notation in notations:
            is_doubted = decimal in notation.doubted and decimal.encode() in block
            if notation.sign or notation.decimal != decimal or is_doubted:
                as_text.add(at)
        return {at for at, _ in notations} - as_text, decimal


def _byte_of_line(path: str, head: bytes, line: int) -> int | None:
    """Find the byte at which a line of the head starts, or None if the file cannot be entered in the middle."""
    if is_compressed(path) or b"\0" in head or re.search(rb"\r[^\n]", head):
        return None
    *above, rest = head.split(b"\n", line)
    return len(head) - len(rest) if len(above) == line and b"\n" in head else None


class OpenQuoteError(InputError):
    """A quote is not closed. At the end of a block, this may only mean that a cell goes on in the next."""


def _parsed_columns(
    block: bytes, separator: str, width: int, positions: Sequence[int], numbers: Collection[int], decimal: str
) -> dict[int, pa.Array] | None:
    """Cut a block into columns, or give None if some row has another width.

    The `numbers` are floats if all of their cells are plain, and otherwise they are text like the rest.
    """
    if not separator.isascii():
        return None
    if has_quotes := b'"' in block:
        # pyarrow would not take a quote after a space for one.
        if b' "' in block and re.search(rb'(?:^|[\n%b]) +"' % re.escape(separator.encode()), block):
            return None
        block += b"\n" * (not block.endswith(b"\n")) + separator.join([_END] * width).encode()
    names = [str(at) for at in range(width)]
    read = arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1)
    parse = arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=has_quotes, ignore_empty_lines=width > 1)
    for typed in (numbers, ()):
        types = {names[at]: pa.float64() if at in typed else pa.string() for at in positions}
        convert = arrow_csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=_MISSING,
            decimal_point=decimal,
            check_utf8=False,
        )
        try:
            table = arrow_csv.read_csv(pa.BufferReader(block), read, parse, convert)
        except pa.ArrowInvalid:
            continue
        if has_quotes and table[0][-1].as_py() not in (_END, float(_END)):
            return None
        columns = (column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns)
        return {at: column[: len(table) - has_quotes] for at, column in zip(positions, columns, strict=True)}
    return None


def _parsed_lines(text: str, separator: str, name_line: Callable[[int], str], keep_blank: bool = False) -> Lines:
    """Cut text into rows of any width. `keep_blank` is for a table of one column, where a blank line is a cell."""
    texts = io.StringIO(text, newline=None).readlines()
    reader = csv.reader([*texts, _END], delimiter=separator, skipinitialspace=True)
    lines = Lines([], [])
    while (start := reader.line_num) < len(texts):
        try:
            cells = next(reader)
        except csv.Error as error:
            raise InputError(f"Cannot read {name_line(start)}, where a quote may be open: {error}.") from None
        if reader.line_num > len(texts):
            raise OpenQuoteError(f"A quote in {name_line(start)} is never closed.")
        if not (is_blank := not texts[start].strip(" \n")) or keep_blank:
            lines.numbers.append(start)
            lines.rows.append([] if is_blank else [cell.strip() for cell in cells])
    return lines
