"""Which reader a file needs: by its first bytes where those tell, and else by its name."""

import re
from collections.abc import Collection
from functools import partial

import fsspec

from dcvx._common.errors import cannot_read
from dcvx._io import streamed, workbook
from dcvx._io.delimited import text
from dcvx._io.delimited.reader import DelimitedTable
from dcvx._io.labelled import LabelledTable, open_netcdf, open_zarr
from dcvx._io.npy import NpyTable
from dcvx._io.parquet import ParquetTable
from dcvx._io.read_options import ReadOptions
from dcvx._io.table import Note, Table

_NETCDF_MARKS, _OLD_WORKBOOK_MARK = (b"CDF\x01", b"CDF\x02", b"\x89HDF"), b"\xd0\xcf\x11\xe0"
_STREAMED: dict[bytes, streamed.Chunks] = {
    rb"ARROW1\0\0|\xff{4}": streamed.feather_chunks,
    rb'(\xef\xbb\xbf)?\s*\{\s*"[^"\n]*"\s*:': streamed.json_chunks,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": streamed.stata_chunks,
    rb"\0{12}\xc2\xea\x81\x60": partial(streamed.sas_chunks, kind="sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": partial(streamed.sas_chunks, kind="xport"),
    rb"\$FL[23]@": streamed.spss_chunks,
}


def open_table(path: str, given: ReadOptions, note: Note, named: Collection[str]) -> Table:
    """`named` are the folders that the user named, which are no partitions."""
    with cannot_read(path):
        files, inner = fsspec.url_to_fs(path)
        if files.isdir(inner):
            return LabelledTable(path, open_zarr)
        if (size := files.size(inner)) == 0:
            raise ValueError(f"{path} is empty.")
        mark, name = files.cat_file(inner, start=0, end=4), path.lower()
        if mark == b"PAR1" and (name.endswith(".parquet") or files.cat_file(inner, start=size - 4, end=size) == mark):
            return ParquetTable(path, named)
    if mark in _NETCDF_MARKS:
        return LabelledTable(path, open_netcdf)
    if mark == _OLD_WORKBOOK_MARK or (mark.startswith(b"PK") and name.endswith(workbook.SUFFIXES)):
        return workbook.SheetTable(path, given, note)
    if given.sheet is not None:
        raise ValueError(f"--sheet is for workbooks, and {path} is not one.")
    with text.opened(path) as file:
        start = file.read(1000)
    if start.startswith(b"\x93NUMPY"):
        return NpyTable(path)
    if re.match(rb'\s*\[\s*(\{\s*"|\[)', start):
        raise ValueError(f"{path} is one JSON array. Save it as JSON Lines, with an object on each line.")
    for pattern, chunks in _STREAMED.items():
        if re.match(pattern, start):
            return streamed.StreamedTable(path, size * (8 if text.is_compressed(path) else 1), chunks)
    return DelimitedTable(path, size, given, note)
