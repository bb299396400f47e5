"""A delimited text file as a table. Its first lines settle how all of it is read.

Cutting a block of lines into cells: by pyarrow, and by Python's csv where rows are uneven or one must be named.
"""

import csv
import io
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
from dcvx._files import text
from dcvx._files.numerals import MISSING_IN_PROGRAMS
from dcvx._files.table import PIECE_BYTES, Batch, Note, Piece, ReadOptions, SurveyNeededError
from dcvx._files.text import Dialect, declared_separator, likely_dialect, marked_encoding
from dcvx._files.text_table import SAMPLE_ROWS, CellReader, Lines, TextTable

_HEAD_BYTES = 1 << 20
_HEAD_LINES = 500  # the rest of the head is parsed only if these leave something open


class DelimitedTable(TextTable):
    def __init__(self, path: str, size: int, given: ReadOptions, note: Note) -> None:
        self.is_large = size * (8 if text.is_compressed(path) else 1) > PIECE_BYTES
        with text.opened(path) as file:
            head = file.read(_HEAD_BYTES)
        self._text = text.Text(path, given.encoding or _likely_encoding(path, head, note))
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

    def pieces(
        self, names: Sequence[str], cut: bool, as_text: Collection[str] = (), copied: Sequence[int] = ()
    ) -> list[Piece]:
        layout = _Layout(self._text, self._dialect, self._width, self.reader(names, as_text, copied))
        if self._start is None:
            return [partial(layout.read_all, self.first_line)]
        count = -(-(self._size - self._start) // PIECE_BYTES) if cut and self.is_large else 1
        edges = np.linspace(self._start, self._size, count + 1).astype(int).tolist()
        return [partial(layout.read_range, start, stop, stop == self._size) for start, stop in pairwise(edges)]

    @cached_property
    def _long_head(self) -> Lines:
        numbers, rows = self._parsed_head(len(self._lines))
        return Lines(numbers[(first := bisect_left(numbers, self.first_line)) :], rows[first:])

    def _parsed_head(self, count: int) -> Lines:
        """The head may end inside a quoted cell, and then ends before that row."""
        head = list(map(self._dialect.delimited, self._lines[:count]))
        closing = "" if self._is_whole and len(self._lines) <= count else '"'
        parse = partial(
            parsed_lines, separator=self.separator, name_line=lambda at: f"line {at + 1} of {self._text.path}"
        )
        try:
            return parse("\n".join(head))
        except OpenQuoteError:
            numbers, rows = parse("\n".join(head) + closing)
            return Lines(numbers[:-1], rows[:-1])

    def _checked_width(self) -> int:
        """Of most rows, which may all end with a separator."""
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
        """R and pandas print no name above the rows' numbers."""
        first = self._head.column(0)[:SAMPLE_ROWS]
        counts = any(first == [str(at) for at in range(start, start + len(first))] for start in (0, 1))
        return counts and self.separator != "," and any(self._head.column(len(self.names)))


@dataclass(frozen=True)
class _Layout:
    source: text.Text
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

        held, first = b"", 0
        for at, block in enumerate(blocks()):
            first, held = first if held else at, held + block
            try:
                batch, held = self._batch(held, partial(name_line, first)), b""
            except OpenQuoteError:
                continue
            yield batch
        if held and not is_last:
            raise SurveyNeededError("A quote is open where the file was cut into pieces.")
        if held:
            self._batch(held, partial(name_line, first))

    def _batch(self, block: bytes, name_line: Callable[[int], str]) -> Batch:
        if self.dialect.gap or self.dialect.cuts:
            block = "".join(
                self.dialect.delimited(line) + "\n"
                for line in block.decode().replace("\r", "").removesuffix("\n").split("\n")
            ).encode()
        separator, reader = self.dialect.separator, self.reader
        lines = cache(lambda: parsed_lines(block.decode(), separator, name_line, self.width == 1))
        unnamed = range(len(reader.asides.names), self.width)
        cells = parsed_columns(block, separator, self.width, [*reader.positions, *unnamed], *self._plain_numbers(block))
        if cells and any(cells[at].unique().to_pylist() != [""] for at in unnamed):
            cells = None
        return reader.batch(cells, lines, name_line)

    def _plain_numbers(self, block: bytes) -> tuple[set[int], str]:
        """The columns that pyarrow may turn into floats by itself, and the decimal mark with which."""
        reader = self.reader
        notations = [*reader.amounts.items(), *reader.numbers.items()]
        decimal = notations[0][1].decimal if notations else "."
        careful = {
            at
            for at, notation in notations
            if notation.sign
            or notation.decimal != decimal
            or (decimal in notation.doubted and decimal.encode() in block)
        }
        return {at for at, _ in notations} - careful - {*reader.words, *reader.copied, *reader.clues.labels}, decimal


def _byte_of_line(path: str, head: bytes, line: int) -> int | None:
    """None if the file cannot be entered in the middle."""
    if text.is_compressed(path) or b"\0" in head or re.search(rb"\r[^\n]", head):
        return None
    *above, rest = head.split(b"\n", line)
    return len(head) - len(rest) if len(above) == line and b"\n" in head else None


def _likely_encoding(path: str, head: bytes, note: Note) -> str:
    encoding = marked_encoding(head[:4096])
    if encoding != "utf-8":
        return encoding
    try:
        head.decode(encoding)
    except UnicodeDecodeError as error:
        if error.start < len(head) - 3:  # else the head ends inside a character
            note(f"{path} is not UTF-8, so it is read as Windows-1252. --encoding sets another.")
    return text.UTF8_OR_WINDOWS


_END = "-7351902"  # in every cell of a last row of our own, which an open quote swallows
_MISSING = [*MISSING_IN_PROGRAMS, *map(str.upper, MISSING_IN_PROGRAMS), "NaN", "None", ".", "..", ":"]


class OpenQuoteError(InputError):
    """At the end of a block, it may only mean that a quoted cell goes on in the next."""


def parsed_columns(
    block: bytes, separator: str, width: int, positions: Sequence[int], numbers: Collection[int], decimal: str
) -> dict[int, pa.Array] | None:
    """Floats for `numbers` if all their cells are plain, and else text. None unless every row has the width."""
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


def parsed_lines(text: str, separator: str, name_line: Callable[[int], str], keep_blank: bool = False) -> Lines:
    """In a table of one column, a blank line is an empty cell, and is kept."""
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
