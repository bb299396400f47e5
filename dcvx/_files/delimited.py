"""A delimited text file as a table. Its first lines settle how all of it is read.

pyarrow cuts a block of lines into cells. Python's slower `csv` does so where rows are uneven, or one must be named.
"""

import csv
import io
import math
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from dcvx._common.errors import InputError
from dcvx._files.numerals import MISSING_IN_PROGRAMS, is_number
from dcvx._files.paths import is_compressed, opened
from dcvx._files.table import PIECE_BYTES, Batch, Note, Piece, ReadOptions, Request, SurveyNeededError
from dcvx._files.text import Dialect, Text, declared_separator, likely_dialect, likely_encoding
from dcvx._files.text_table import SAMPLE_ROWS, CellReader, Lines, TextTable

_HEAD_BYTES = 1 << 20
_HEAD_LINES = 500  # The rest of the head is parsed only if these lines leave something open.
_END = "-7351902"  # A last row of our own has this in every cell. If it is lost, an open quote has swallowed it.
_MISSING = [*MISSING_IN_PROGRAMS, *map(str.upper, MISSING_IN_PROGRAMS), "NaN", "None", ".", "..", ":"]


class DelimitedTable(TextTable):
    def __init__(self, path: str, size: int, is_large: bool, given: ReadOptions, note: Note) -> None:
        self.is_large = is_large
        with opened(path) as file:
            head = file.read(_HEAD_BYTES)
        self._text = Text(path, given.encoding or likely_encoding(path, head, note))
        lines = next(self._text.blocks(size=_HEAD_BYTES), b"").decode().split("\n")
        if declared := declared_separator(lines[0]):
            lines[0] = ""
        try:
            self._dialect = likely_dialect(lines[:SAMPLE_ROWS], given.separator or declared)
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
            return [partial(reader.read_all, self.first_line)]
        count = math.ceil((self._size - self._start) / PIECE_BYTES) if request.cut and self.is_large else 1
        edges = np.linspace(self._start, self._size, count + 1).astype(int).tolist()
        return [partial(reader.read_range, start, stop, stop == self._size) for start, stop in pairwise(edges)]

    @cached_property
    def _long_head(self) -> Lines:
        numbers, rows = self._parsed_head(len(self._lines))
        return Lines(numbers[(first := bisect_left(numbers, self.first_line)) :], rows[first:])

    def _parsed_head(self, count: int) -> Lines:
        """Parse the first lines. If they end inside a quoted cell, that row is left off."""
        head = list(map(self._dialect.delimited, self._lines[:count]))
        closing = "" if self._is_whole and len(self._lines) <= count else '"'
        parse = partial(
            _parsed_lines, separator=self.separator, name_line=lambda at: f"line {at + 1} of {self._text.path}"
        )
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

    def read_all(self, first_line: int) -> Iterator[Batch]:
        return self._batches(partial(self.source.blocks, first_line), lambda: first_line, True)

    def read_range(self, start: int, stop: int, is_last: bool) -> Iterator[Batch]:
        return self._batches(
            partial(self.source.blocks_between, start, stop), partial(self.source.lines_before, start), is_last
        )

    def _batches(
        self, blocks: Callable[[], Iterator[bytes]], lines_before: Callable[[], int], is_last: bool
    ) -> Iterator[Batch]:
        @cache
        def first_line(block: int) -> int:
            return lines_before() + sum(earlier.count(b"\n") for earlier in islice(blocks(), block))

        def name_line(block: int, line: int) -> str:
            return f"line {first_line(block) + line + 1} of {self.source.path}"

        held, first = b"", 0  # A block that ends inside a quoted cell is held, and joined with the next.
        for at, block in enumerate(blocks()):
            held += block
            try:
                batch = self._batch(held, partial(name_line, first))
            except OpenQuoteError:
                continue
            held, first = b"", at + 1
            yield batch
        if held and not is_last:
            raise SurveyNeededError("A quote is open where the file was cut into pieces.")
        if held:
            self._batch(held, partial(name_line, first))  # This raises the error that names the open quote.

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
        as_text = {*reader.words, *reader.copied, *reader.clues.labels}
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
    for typed in (numbers, ()) if numbers else ((),):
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
