"""A sheet of an Excel or OpenDocument workbook as delimited text, so that one reader finds its header and errors."""

import csv
import io
from decimal import Decimal
from typing import Any

import fsspec
from python_calamine import CalamineWorkbook

from dcvx._common.errors import cannot_read, listing, unknown

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".ods")
SEPARATOR = "\t"


def sheet_as_text(path: str, sheet: str | None) -> bytes:
    """A line of it is a row of the sheet."""
    with cannot_read(path, ValueError):
        files, inner = fsspec.url_to_fs(path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(files.cat_file(inner)))
        filled = [name for name in book.sheet_names if book.get_sheet_by_name(name).height] if sheet is None else []
    if sheet is None and len(filled) > 1:
        raise ValueError(f"{path} has {len(filled)} sheets with data: {listing(filled)}. Say which with --sheet.")
    if sheet is not None and sheet not in book.sheet_names:
        raise ValueError(f"{path}: {unknown('sheet', sheet, book.sheet_names)}")
    text = io.StringIO()
    with cannot_read(path, ValueError):
        for name in filled if sheet is None else [sheet]:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            csv.writer(text, delimiter=SEPARATOR, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return text.getvalue().encode()


def _as_text(cell: Any) -> str:
    if not isinstance(cell, float):
        return " ".join(str(cell).splitlines())
    if cell.is_integer():
        return str(int(cell))
    # Without a decimal mark, a number cannot be misread whatever mark the sheet's text cells have.
    sign, digits, exponent = Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
