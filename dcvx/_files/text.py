"""A text file as blocks of whole lines in UTF-8, and how it was saved: its encoding, and what parts its cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from dcvx._common.errors import InputError
from dcvx._files.numerals import is_number
from dcvx._files.paths import opened
from dcvx._files.table import Note

LONGEST_LINE = 1_000_000
BLOCK_BYTES = 1 << 22
UTF8_OR_WINDOWS = "utf-8-or-cp1252"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# These are in order of preference. A comma also appears inside numbers, a bar inside text, and a space inside names.
_SEPARATORS = "\t;,|"
_GAPS = (r"[ \t]*\t[ \t]*", r"[ \t]{2,}|\t", r"[ \t]+")
_WIDEST = 1000  # A file with a longer line is not taken for a table of fixed widths.


def _as_windows(error: Any) -> tuple[str, int]:
    """Decode bytes that are not UTF-8. All code pages share the digits, so a wrong guess only misspells a name."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(UTF8_OR_WINDOWS, _as_windows)


class Text(NamedTuple):
    path: str
    encoding: str

    def blocks(self, skip: int = 0, size: int | None = None) -> Iterator[bytes]:
        """Read all the lines after the first `skip`."""
        with opened(self.path) as file, self._decoding() as decoding:
            stream = io.TextIOWrapper(file, **decoding)
            for _ in range(skip):
                stream.readline()
            while text := stream.read(size or BLOCK_BYTES):
                yield self._checked((text + stream.readline(LONGEST_LINE + 1)).encode())

    def blocks_between(self, start: int, stop: int) -> Iterator[bytes]:
        """Read the lines that begin in a range of bytes. The encoding must have ASCII's line ends."""
        with opened(self.path) as file, self._decoding() as decoding:
            if start:
                file.seek(start - 1)
                file.readline()
            while (left := stop - file.tell()) > 0:
                if not (block := file.read(min(left, BLOCK_BYTES) - 1) + file.readline(LONGEST_LINE + 1)):
                    break
                is_ascii = block.isascii() and self.encoding == UTF8_OR_WINDOWS
                yield self._checked(block if is_ascii else block.decode(**decoding).encode())

    def lines_before(self, start: int) -> int:
        """Count the lines that begin before a byte. This takes a pass, so it is done only for a message."""
        with opened(self.path) as file:
            blocks = (file.read(min(BLOCK_BYTES, start - 1 - at)) for at in range(0, start - 1, BLOCK_BYTES))
            return sum(block.count(b"\n") for block in blocks) + (start > 0)

    @contextmanager
    def _decoding(self) -> Iterator[dict[str, Any]]:
        """Give the arguments for decoding the file, and name the file in any error that comes of it."""
        encoding, errors = ("utf-8", self.encoding) if self.encoding == UTF8_OR_WINDOWS else (self.encoding, "strict")
        try:
            codecs.lookup(encoding)
            yield {"encoding": encoding, "errors": errors}
        except LookupError:
            raise InputError(f"Unknown encoding {encoding!r}.") from None
        except UnicodeError as error:
            raise InputError(f"{self.path} is not {encoding} text: {error}. --encoding sets another.") from None

    def _checked(self, block: bytes) -> bytes:
        if b"\0" in block:
            raise InputError(f"{self.path} is not a text file. Save the table as CSV.")
        if len(block) - 2 - block.rfind(b"\n", 0, -1) >= LONGEST_LINE:
            raise InputError(f"{self.path} has a line of more than {LONGEST_LINE:,} characters, which is the limit.")
        return block.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")


class Dialect(NamedTuple):
    """What parts the cells of a line. A table that is aligned is turned into one with tabs before it is parsed."""

    separator: str
    gap: str | None = None  # This pattern matches the blanks between two cells.
    cuts: tuple[int, ...] = ()  # These places are blank in every line of a table of fixed widths.

    def delimited(self, line: str) -> str:
        if self.gap:
            return re.sub(rf'("[^"]*"|^# )|{self.gap}', lambda match: match[1] or "\t", line.strip(" \t"))
        if self.cuts and line.strip() and not any(line[at : at + 1].strip() for at in self.cuts):
            return "\t".join(line[start:stop].strip() for start, stop in itertools.pairwise((0, *self.cuts, None)))
        return line

    def rows(self, lines: Iterable[str]) -> list[list[str]]:
        """Cut lines into cells, and keep those that look like rows of a table."""
        reader = csv.reader(map(self.delimited, lines), delimiter=self.separator, skipinitialspace=True)
        return [row for row in reader if len(row) > 1 and (not self.cuts or 2 * sum(map(bool, row)) > len(row))]


def likely_encoding(path: str, head: bytes, note: Note) -> str:
    """Tell a file's encoding from its first bytes. Text in UTF-16 has a zero in every other byte."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    start = head[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4 > min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.utf_8_decode(head, "strict", False)  # The head may end inside a character.
    except UnicodeDecodeError:
        note(f"{path} is not UTF-8, so it is read as Windows-1252. --encoding sets another.")
    return UTF8_OR_WINDOWS


def declared_separator(line: str) -> str | None:
    """Read the separator from a spreadsheet's `sep=;` line."""
    text = line.rstrip("\r\n").strip('"')
    return text[4] if text.lower().startswith("sep=") and len(text) == 5 else None


def likely_dialect(lines: Sequence[str], separator: str | None) -> Dialect:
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
    return tuple(int(edges[left + gaps[left:right].argmax(), 1]) for left, right in itertools.pairwise(named))
