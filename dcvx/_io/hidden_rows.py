"""Which rows of a sheet are hidden, by hand or by a filter. The library that reads the cells does not tell."""

import io
import posixpath
import zipfile
from typing import IO, NamedTuple
from xml.etree import ElementTree

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class RowStates(NamedTuple):
    """Rows count from 0."""

    hidden: set[int]
    absent: set[int]  # without even an empty cell, like a blank line of a text file


def row_states(content: bytes, sheet: str, height: int) -> RowStates | None:
    """None for the binary formats."""
    if not content.startswith(b"PK"):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "content.xml" in archive.namelist():
            return _of_open_document(archive.open("content.xml"), sheet, height)
        if "xl/workbook.xml" in archive.namelist():
            return _of_excel(archive.open(_part_of(archive, sheet)), height)
    return None


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    book, links = (ElementTree.parse(archive.open(part)) for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels"))
    entry = next(one for one in book.iterfind(".//{*}sheet") if one.get("name") == sheet)
    key = next(value for name, value in entry.items() if name.endswith("}id"))
    target = next(link.attrib["Target"] for link in links.iter() if link.get("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _of_excel(part: IO[bytes], height: int) -> RowStates:
    states, at = RowStates(set(), set(range(height))), -1
    for _, element in ElementTree.iterparse(part):
        if element.tag.endswith("}row"):
            at = int(element.get("r", at + 2)) - 1
            if element.get("hidden") in ("1", "true") or float(element.get("ht", 1)) == 0:
                states.hidden.add(at)
            if len(element):
                states.absent.discard(at)
            element.clear()
    return states


def _of_open_document(part: IO[bytes], sheet: str, height: int) -> RowStates:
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
    return RowStates(hidden, set())
