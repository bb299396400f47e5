"""Work out how a text file was saved: its encoding, and what parts its cells."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dcvx._io.delimited.numerals import is_number

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;,|"  # in order of preference: a comma also appears inside numbers, and a bar inside text
_GAPS = (r"[ \t]*\t[ \t]*", r"[ \t]{2,}|\t", r"[ \t]+")  # likewise: a name may have spaces in it


class Dialect(NamedTuple):
    """A table that is aligned, by gaps or at fixed places, is turned into one with tabs before it is parsed."""

    separator: str
    gap: str | None = None  # a pattern
    cuts: tuple[int, ...] = ()  # places that are blank in every line

    def delimited(self, line: str) -> str:
        if self.gap:
            return re.sub(rf'("[^"]*")|{self.gap}', lambda match: match[1] or "\t", line.strip(" \t"))
        if self.cuts and line.strip() and not any(line[at : at + 1].strip() for at in self.cuts):
            return "\t".join(line[start:stop].strip() for start, stop in itertools.pairwise((0, *self.cuts, None)))
        return line

    def rows(self, lines: Iterable[str]) -> list[list[str]]:
        reader = csv.reader(map(self.delimited, lines), delimiter=self.separator, skipinitialspace=True)
        return [row for row in reader if len(row) > 1]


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
    if separator == " ":  # one space may part two cells with an empty one between, only if it is quoted
        return Dialect("\t", _GAPS[-1])
    if separator:
        return Dialect(separator)
    plain = max(map(Dialect, _SEPARATORS), key=lambda dialect: _agreement(dialect, lines))
    aligned = [*(Dialect("\t", gap) for gap in _GAPS), Dialect("\t", cuts=_gutters(lines))]
    best = max(aligned, key=lambda dialect: _agreement(dialect, lines))
    (n_plain, n_aligned), share = (_agreement(one, lines) for one in (plain, best)), _share_of_numbers(best.rows(lines))
    if not n_plain:  # one column, whose numbers may have spaces in them
        cells = [[line.strip()] for line in lines if line.strip()]
        is_wide = n_aligned == len(cells) and all(len(row) > 2 for row in best.rows(lines))
        is_aligned = 2 * n_aligned > len(cells) and share and (is_wide or _share_of_numbers(cells) < 0.5)
        return best if is_aligned else Dialect(",")
    if plain.separator == "\t":
        return aligned[0] if _agreement(aligned[0], lines) > n_plain else plain
    return (
        best
        if n_aligned >= n_plain and share > _share_of_numbers(plain.rows(lines)) - 0.1 * (n_aligned > 2 * n_plain)
        else plain
    )


def _agreement(dialect: Dialect, lines: Sequence[str]) -> int:
    return max(Counter(map(len, dialect.rows(lines))).values(), default=0)


def _share_of_numbers(rows: list[list[str]]) -> float:
    cells = [cell.strip() for row in rows[-20:] for cell in row[:50]]
    return sum(map(is_number, cells)) / max(len(cells), 1)


def _gutters(lines: Sequence[str]) -> tuple[int, ...]:
    """Where to cut a table of fixed widths. A stretch with no name above it belongs to the one before."""
    filled = [line for line in lines if line.strip()]
    if not filled or max(map(len, filled)) > 1000 or any("\t" in line for line in filled):
        return ()
    width = max(map(len, filled))
    has_ink = np.array([list(line.ljust(width)) for line in filled]) != " "
    in_body = has_ink[len(filled) // 2 :].any(axis=0)
    # The header is the first line that reaches most of the table's columns, and has a gap where they do.
    starts = np.flatnonzero(in_body & ~np.r_[False, in_body[:-1]])
    header = next(
        (at for at, ink in enumerate(has_ink) if len(starts) and ink[starts[-1] :].any() and "  " in filled[at]), 0
    )
    inked = has_ink[header:].any(axis=0)
    cuts = np.flatnonzero(inked[1:] & ~inked[:-1]).tolist()[int(not inked[0]) :]
    is_cut = (
        has_ink[header, start:stop].any() and has_ink[header + 1 :, start:stop].any()
        for start, stop in itertools.pairwise([*cuts, width])
    )
    return tuple(itertools.compress(cuts, is_cut))
