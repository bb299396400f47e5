"""A sheet of an Excel or OpenDocument workbook, as text cells that are read like those of a delimited file.

The library that reads the cells does not tell which rows are hidden, so that is looked up in the workbook's XML.
"""

import io
import posixpath
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetVisibleEnum

from dcvx._common.errors import InputError, listing, unknown
from dcvx._files.numerals import is_number
from dcvx._files.paths import opened
from dcvx._files.table import Batch, Mark, Note, Piece, ReadOptions, Request
from dcvx._files.text_table import SAMPLE_ROWS, CellReader, Lines, TextTable

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".ods")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class SheetTable(TextTable):
    """A sheet, whose rows are called lines in messages. An absent row is skipped as a blank line is."""

    is_large, separator = False, "\t"

    def __init__(self, path: str, given: ReadOptions, note: Note) -> None:
        with opened(path, decompress=False) as file:
            content = file.read()
            book = CalamineWorkbook.from_filelike(io.BytesIO(content))
            name = _chosen_sheet(path, book, given.sheet, note)
            self._cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            states = _hidden_and_absent(content, name, len(self._cells))
        if states is None:
            note(f"Any hidden rows of {path} are read too. To have them left out, save it as .xlsx.")
        hidden, absent = states or (set(), set())
        self._hidden = [] if "hidden" in given.as_is else sorted(hidden)
        if self._cells and len(self._cells[0]) == 1:  # With one column, an empty row is an empty cell.
            absent = set()
        numbers = [at for at in range(len(self._cells)) if at not in absent]
        super().__init__(path, Lines(numbers, [list(map(_as_text, self._cells[at])) for at in numbers]), given, note)

    def pieces(self, request: Request) -> list[Piece]:
        reader, rows = self.reader(request._replace(copied=())), self._head
        copies = [pa.array([_shown(self._cells[line][at]) for line in rows.numbers]) for at in request.copied]
        return [partial(_read, self.path, reader, rows, np.isin(rows.numbers, self._hidden), copies)]


def _read(path: str, reader: CellReader, lines: Lines, is_hidden: np.ndarray, copies: list[Any]) -> Iterator[Batch]:
    batch = reader.batch(None, lambda: lines, lambda line: f"line {line + 1} of {path}")
    batch.marks[is_hidden & (batch.marks <= Mark.LAST_PLACED)] = Mark.HIDDEN
    yield batch._replace(copies=copies)


def _chosen_sheet(path: str, book: CalamineWorkbook, sheet: str | None, note: Note) -> str:
    """Choose the sheet that the user named, or else the visible one that has a table of numbers."""
    if sheet is not None:
        if sheet not in book.sheet_names:
            raise InputError(f"{path}: {unknown('sheet', sheet, book.sheet_names)}")
        return sheet
    heads = {name: book.get_sheet_by_name(name).to_python(nrows=SAMPLE_ROWS) for name in book.sheet_names}
    filled = [name for name, rows in heads.items() if rows]
    shown = {one.name for one in book.sheets_metadata if one.visible == SheetVisibleEnum.Visible}
    visible = [name for name in filled if name in shown]
    tables = [name for name in visible if sum(any(map(is_number, map(_as_text, row))) for row in heads[name]) > 1]
    chosen = tables or (visible if len(visible) == len(filled) else filled) or book.sheet_names[:1]
    if len(chosen) > 1:
        raise InputError(f"{path} has {len(chosen)} sheets with data: {listing(chosen)}. Say which with --sheet.")
    if others := [name for name in filled if name != chosen[0]]:
        note(f"Reading sheet {chosen[0]!r}. Hidden or without numbers: {listing(others)}. --sheet picks another.")
    return chosen[0]


def _as_text(cell: Any) -> str:
    if not isinstance(cell, float):
        return " ".join(str(cell).splitlines()).strip()
    if cell.is_integer():
        return str(int(cell))
    # Without a decimal mark, a number cannot be misread whatever mark the sheet's text cells have.
    sign, digits, exponent = Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def _shown(cell: Any) -> str:
    return repr(cell) if isinstance(cell, float) and not cell.is_integer() else _as_text(cell)


def _hidden_and_absent(content: bytes, sheet: str, height: int) -> tuple[set[int], set[int]] | None:
    """Find the rows that are hidden, and those without even an empty cell. A binary format gives None."""
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "content.xml" in archive.namelist():
                return _hidden_in_open_document(archive.open("content.xml"), sheet, height), set()
            if "xl/workbook.xml" in archive.namelist():
                return _hidden_and_absent_in_excel(archive.open(_part_of(archive, sheet)), height)
    return None


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    """Find the name of the file that holds a sheet, within the archive that a workbook is."""
    book, links = (ElementTree.parse(archive.open(part)) for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels"))
    entry = next(one for one in book.iterfind(".//{*}sheet") if one.get("name") == sheet)
    key = next(value for name, value in entry.items() if name.endswith("}id"))
    target = next(link.attrib["Target"] for link in links.iter() if link.get("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _hidden_and_absent_in_excel(part: IO[bytes], height: int) -> tuple[set[int], set[int]]:
    hidden, absent, at = set(), set(range(height)), -1
    for _, element in ElementTree.iterparse(part):
        if element.tag.endswith("}row"):
            at = int(element.get("r", at + 2)) - 1
            if element.get("hidden") in ("1", "true") or float(element.get("ht", 1)) == 0:
                hidden.add(at)
            if len(element):
                absent.discard(at)
            element.clear()
    return hidden, absent


def _hidden_in_open_document(part: IO[bytes], sheet: str, height: int) -> set[int]:
    hidden, at, is_chosen = set[int](), 0, False
    for event, element in ElementTree.iterparse(part, ("start", "end")):
        if element.tag == f"{_TABLE}table" and event == "start":
            is_chosen = element.get(f"{_TABLE}name") == sheet
        elif element.tag == f"{_TABLE}table-row" and event == "end":
            count = int(element.get(f"{_TABLE}number-rows-repeated", 1)) * is_chosen
            if element.get(f"{_TABLE}visibility", "visible") != "visible":
                hidden.update(range(at, min(at + count, height)))
            at += count
            element.clear()
    return hidden
