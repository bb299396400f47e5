"""Telling comments, notes and repeated headers from rows, one line at a time."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dcvx._io.delimited.numerals import is_missing, is_number
from dcvx._io.marks import Mark
from dcvx._io.read_options import ReadOptions

_NOTE = re.compile(r"[^\W\d][\w .()/-]{0,30}(:(\s|$)|：)|[*†‡©¹²³※]|\(?\w\) |\[\w\] |\(\d+ rows?\)")
_SENTENCE_WORDS = 4


class Asides(NamedTuple):
    names: list[str]
    amounts: list[int]  # positions of columns of numbers
    comments: tuple[str, ...]  # what a comment starts with
    is_told: bool  # by the user, and so beyond doubt
    first_words: frozenset[str]  # of the first column

    @classmethod
    def of(cls, names: list[str], amounts: list[int], first_cells: Sequence[str], given: ReadOptions) -> "Asides":
        comments: tuple[str, ...] = ("#", "//")
        # Where most rows start with it, as colours and ranks do, it is part of their names.
        if "comments" in given.as_is or 2 * sum(cell.startswith(comments) for cell in first_cells) > len(first_cells):
            comments = ()
        words = frozenset(_first_word(cell) for cell in first_cells if not cell.startswith(("#", "//")))
        return cls(names, amounts, (given.comment,) if given.comment else comments, bool(given.comment), words)

    def mark(self, row: Sequence[str], follows_gap: bool) -> Mark:
        """`follows_gap` says that the line above is empty, or is itself a note."""
        if not any(row):
            return Mark.EMPTY_CELL if len(row) == len(self.names) == 1 else Mark.EMPTY
        if list(row[: len(self.names)]) == self.names and not any(map(is_number, self.names)):
            return Mark.HEADER
        cells = [row[at] for at in self.amounts if at < len(row)]
        n_numbers, fits = sum(map(is_number, row)), self.fits(row)
        if row[0].startswith(self.comments) and not is_missing(row[0]):
            rest = row[0].lstrip("#/ ")
            if not fits or not (n_numbers or is_number(rest)):
                is_name = fits and len(row) > 1 and all(row) and all(map(is_missing, cells)) and not self.is_told
                return Mark.LIKE_COMMENT if is_name else Mark.COMMENT
            is_sure = self.is_told or 0 in self.amounts or _first_word(rest) in self.first_words - {""}
            return Mark.COMMENTED if is_sure or re.match(r"(#+|//)(\s|$)", row[0]) else Mark.LIKE_COMMENT
        if row[0].startswith("# ") and not n_numbers and not fits:
            return Mark.COMMENT
        return Mark.NOTE if self.amounts and self._is_note(row, n_numbers, follows_gap) else Mark.DATA

    def fits(self, row: Sequence[str]) -> bool:
        """Whether it has a cell for each name, and nothing more."""
        return not any(row[len(self.names) :]) and not any(self.names[len(row) :])

    def _is_note(self, row: Sequence[str], n_numbers: int, follows_gap: bool) -> bool:
        at, text = next((at, cell) for at, cell in enumerate(row) if cell)
        n_filled, is_flagged = sum(map(bool, row)), bool(_NOTE.match(text))
        if is_missing(text) or is_number(text):  # a key such as ":,not available", or a numbered footnote
            return (
                follows_gap and n_filled == 2 < len(self.names) and any(" " in cell for cell in row) and n_numbers < 2
            )
        if n_numbers:  # a note may have a comma and a year in it
            is_misplaced = at in self.amounts or not self.fits(row)
            return is_flagged and (is_misplaced or follows_gap) and 2 * n_numbers <= len(self.amounts)
        if any(cell and is_missing(cell) for cell in row):
            return False
        is_alone = n_filled == 1 < len(self.names) and len(row) == 1
        is_sentence = len(text.split()) >= _SENTENCE_WORDS and (n_filled == 1 or not self.fits(row))
        return is_flagged or is_sentence or is_alone or (follows_gap and n_filled <= 2 and n_filled < len(self.names))


def _first_word(cell: str) -> str:
    return match[0] if (match := re.match(r"[^\W\d]+", cell)) else ""
