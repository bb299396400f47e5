"""Work out how a delimited text file was saved: its encoding, its separator, and where its header is."""

import codecs
import csv
from collections import Counter
from collections.abc import Sequence

from dcvx._io.delimited.numerals import is_number

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;,|"  # in order of preference: a comma also appears inside numbers, and a bar inside text


def marked_encoding(head: bytes) -> str:
    """The encoding that the first bytes show, or else UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 > min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def declared_separator(line: str) -> str | None:
    """The separator of a spreadsheet's `sep=;` line."""
    text = line.rstrip("\r\n").strip('"')
    return text[4] if text.lower().startswith("sep=") and len(text) == 5 else None


def likely_separator(lines: Sequence[str]) -> str:
    """The one that cuts the most lines into the same number of cells."""

    def agreement(separator: str) -> int:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=separator) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=agreement)
    return best if agreement(best) else ","


def header_position(rows: Sequence[Sequence[str]]) -> int:
    """Of the rows above the numbers, the one that names the most of their columns. A title names few."""
    body = rows[len(rows) // 2 :]
    counts = Counter(at for row in body for at, cell in enumerate(row) if is_number(cell))
    numeric = {at for at, count in counts.items() if 2 * count > len(body)}
    best, position = (False, 0), 0
    for at, row in enumerate(rows):
        cells = [cell for column, cell in enumerate(row) if column in numeric and cell]
        names = sum(not is_number(cell) for cell in cells)
        if len(cells) == len(numeric) and not names:
            break
        score = (not row[0].startswith("#"), names)
        if names and score > best:
            best, position = score, at
    return position
