"""Work out how a delimited text file was saved: its encoding, its separator, and where its header is."""

import codecs
import csv
from collections import Counter
from collections.abc import Sequence

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;|,"  # the comma last, as it also appears inside numbers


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
    """The first row that is as wide and about as full as the table, which a title above it is not."""
    filled = [sum(map(bool, row)) for row in rows]
    typical = Counter(filled[len(rows) // 2 :]).most_common(1)[0][0]
    reach = [max(at for at, cell in enumerate(row) if cell) for row in rows]
    last = Counter(reach[len(rows) // 2 :]).most_common(1)[0][0]
    # An index column has no name, so the header may have one cell fewer.
    return next((at for at in range(len(rows)) if reach[at] >= last and filled[at] >= typical - 1), 0)
