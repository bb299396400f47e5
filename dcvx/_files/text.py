"""A text file as blocks of whole lines in UTF-8, whatever its compression, encoding and line ends.

Work out how a text file was saved: its encoding, and what parts its cells.
"""

import codecs
import csv
import io
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO, Any, NamedTuple

import fsspec
import numpy as np

from dcvx._common.errors import InputError, cannot_read
from dcvx._files.numerals import is_number

LONGEST_LINE = 1_000_000
BLOCK_BYTES = 1 << 22
UTF8_OR_WINDOWS = "utf-8-or-cp1252"


def _as_windows(error: Any) -> tuple[str, int]:
    """Digits are the same in every code page, so a wrong guess can only misspell a name."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(UTF8_OR_WINDOWS, _as_windows)


def is_compressed(path: str) -> bool:
    return fsspec.utils.infer_compression(path) is not None


@contextmanager
def opened(path: str) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed."""
    compression = fsspec.utils.infer_compression(path)
    with ExitStack() as stack, cannot_read(path):
        files, inner = fsspec.url_to_fs(path)
        file = stack.enter_context(files.open(inner, "rb"))
        if compression == "zip" and (count := len(zipfile.ZipFile(file).namelist())) != 1:
            raise OSError(f"it holds {count} files, not one table")
        yield fsspec.compression.compr[compression](file, mode="r")


class Text(NamedTuple):
    path: str
    encoding: str

    def blocks(self, skip: int = 0, size: int | None = None) -> Iterator[bytes]:
        """All the lines after the first `skip`."""
        with opened(self.path) as file, self._decoding() as decoding:
            stream = io.TextIOWrapper(file, **decoding)
            for _ in range(skip):
                stream.readline()
            while text := stream.read(size or BLOCK_BYTES):
                yield self._checked((text + stream.readline(LONGEST_LINE + 1)).encode())

    def blocks_between(self, start: int, stop: int) -> Iterator[bytes]:
        """The lines that begin in a range of bytes, if the encoding has ASCII's line ends."""
        with opened(self.path) as file, self._decoding() as decoding:
            if start:
                file.seek(start - 1)
                file.readline()
            while (left := stop - file.tell()) > 0:
                # Blocks of equal size leave no short one at the end, of which a glance could tell nothing.
                size = left // -(-left // BLOCK_BYTES)
                if not (block := file.read(size - 1) + file.readline(LONGEST_LINE + 1)):
                    break
                is_ascii = block.isascii() and self.encoding == UTF8_OR_WINDOWS
                yield self._checked(block if is_ascii else block.decode(**decoding).encode())

    def lines_before(self, start: int) -> int:
        """Of the first line that begins at or after a byte. It takes a pass, so it is asked only for a message."""
        with opened(self.path) as file:
            blocks = (file.read(min(BLOCK_BYTES, start - 1 - at)) for at in range(0, start - 1, BLOCK_BYTES))
            return sum(block.count(b"\n") for block in blocks) + (start > 0)

    @contextmanager
    def _decoding(self) -> Iterator[dict[str, Any]]:
        try:
            codecs.lookup("utf-8" if self.encoding == UTF8_OR_WINDOWS else self.encoding)
        except LookupError:
            raise InputError(f"Unknown encoding {self.encoding!r}.") from None
        try:
            yield (
                {"encoding": "utf-8", "errors": self.encoding}
                if self.encoding == UTF8_OR_WINDOWS
                else {"encoding": self.encoding}
            )
        except UnicodeError as error:
            raise InputError(f"{self.path} is not {self.encoding} text: {error}. --encoding sets another.") from None

    def _checked(self, block: bytes) -> bytes:
        if b"\0" in block:
            raise InputError(f"{self.path} is not a text file. Save the table as CSV.")
        if len(block) - 2 - block.rfind(b"\n", 0, -1) >= LONGEST_LINE:
            raise InputError(f"{self.path} has a line of more than {LONGEST_LINE:,} characters, which is the limit.")
        return block.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")


_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;,|"  # in order of preference: a comma also appears inside numbers, and a bar inside text
_GAPS = (r"[ \t]*\t[ \t]*", r"[ \t]{2,}|\t", r"[ \t]+")  # likewise: a name may have spaces in it
_WIDEST = 1000  # line of a table of fixed widths


class Dialect(NamedTuple):
    """A table that is aligned, by gaps or at fixed places, is turned into one with tabs before it is parsed."""

    separator: str
    gap: str | None = None  # a pattern
    cuts: tuple[int, ...] = ()  # places that are blank in every line

    def delimited(self, line: str) -> str:
        if self.gap:
            return re.sub(rf'("[^"]*"|^# )|{self.gap}', lambda match: match[1] or "\t", line.strip(" \t"))
        if self.cuts and line.strip() and not any(line[at : at + 1].strip() for at in self.cuts):
            return "\t".join(line[start:stop].strip() for start, stop in itertools.pairwise((0, *self.cuts, None)))
        return line

    def rows(self, lines: Iterable[str]) -> list[list[str]]:
        reader = csv.reader(map(self.delimited, lines), delimiter=self.separator, skipinitialspace=True)
        return [row for row in reader if len(row) > 1 and (not self.cuts or 2 * sum(map(bool, row)) > len(row))]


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


def likely_dialect(lines: Sequence[str], separator: str | None) -> Dialect:
    """The one that cuts the most lines into the same number of cells."""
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
    """Spaces also stand after separators, inside names, and between thousands."""
    rows, n_aligned, n_plain = aligned.rows(lines), _agreement(aligned, lines), _agreement(plain, lines)
    share, is_padded = _share_of_numbers(rows), sum(f"{plain.separator} " in line for line in lines) > len(lines) / 2
    if not share or is_padded or n_aligned < n_plain or 2 * n_aligned <= len(lines):
        return False
    if 2 * n_plain < n_aligned:
        is_wide = n_aligned == len(lines) and len(rows[0]) > 2
        return is_wide or _share_of_numbers([[line] for line in lines]) < 0.5
    return share > _share_of_numbers(plain.rows(lines)) - 0.25 * (n_aligned > n_plain)


def _agreement(dialect: Dialect, lines: Sequence[str]) -> int:
    return max(Counter(map(len, dialect.rows(lines))).values(), default=0)


def _share_of_numbers(rows: list[list[str]]) -> float:
    cells = [cell.strip() for row in rows[-20:] for cell in row[:50]]
    return sum(map(is_number, cells)) / max(len(cells), 1)


def _gutters(lines: Sequence[str]) -> tuple[int, ...]:
    """Where to cut a table of fixed widths: at the widest gap between each two names."""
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
