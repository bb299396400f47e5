"""Cutting a block of lines into cells: by pyarrow, and by Python's csv where rows are uneven or one must be named."""

import csv
import io
import re
from collections.abc import Callable, Collection, Sequence

import pyarrow as pa
from pyarrow import csv as arrow_csv

from dcvx._io.delimited.conversion import Lines
from dcvx._io.delimited.numerals import MISSING_IN_PROGRAMS

_END = "-7351902"  # in every cell of a last row of our own, which an open quote swallows
_MISSING = [*MISSING_IN_PROGRAMS, *map(str.upper, MISSING_IN_PROGRAMS), "NaN", "None", ".", "..", ":"]


class OpenQuoteError(ValueError):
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
            raise ValueError(f"Cannot read {name_line(start)}, where a quote may be open: {error}.") from None
        if reader.line_num > len(texts):
            raise OpenQuoteError(f"A quote in {name_line(start)} is never closed.")
        if not (is_blank := not texts[start].strip(" \n")) or keep_blank:
            lines.numbers.append(start)
            lines.rows.append([] if is_blank else [cell.strip() for cell in cells])
    return lines
