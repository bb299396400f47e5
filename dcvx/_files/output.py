"""Tables and pages out."""

import csv
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dcvx._common.errors import InputError

NamedColumns = Mapping[str, Any]  # Arrow arrays, or NumPy arrays of numbers or of text with None where it is missing

_PARQUET = (".parquet", ".pq")
_OTHER_FORMATS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".zarr", ".nc", ".npy", ".json", ".jsonl", ".feather")
_FORMULA = re.compile(r"\t|\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r" *[+-][ $€£¥]*(?=[.,]?\d)[\d.,' \xa0\u202f]+([eE][+-]?\d+)?[ %$€£¥]*|-")


def write_table(batches: Iterable[NamedColumns], out: str | None, inputs: Sequence[str] = ()) -> None:
    """As Parquet or CSV, by the extension of `out`, or as CSV on standard output. There must be at least one batch.

    A file appears only once it is whole, so a bad row further on leaves an old one as it was.
    """
    if out is None:
        _write_csv(batches, sys.stdout, ",")
        return
    check_table_path(out, inputs)
    with _replacing(out) as path:
        if Path(out).suffix.lower() in _PARQUET:
            _write_parquet(batches, path)
            return
        files = fsspec.filesystem("file")  # fsspec.open would take the path for a pattern or a chain of URLs
        compression = fsspec.utils.infer_compression(out)
        with files.open(str(path), "w", compression=compression, encoding="utf-8", newline="") as file:
            _write_csv(batches, file, "\t" if ".tsv" in Path(out.lower()).suffixes else ",")


def check_table_path(out: str, inputs: Sequence[str]) -> None:
    """For a command to call before long work."""
    target = Path(out)
    if target.exists() and any(Path(path).exists() and target.samefile(path) for path in inputs):
        raise InputError(f"The output {out} is an input file, which would be lost.")
    if target.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"Tables are written as CSV or Parquet, so the output cannot be a {target.suffix} file.")
    if not target.resolve().parent.is_dir():
        raise InputError(f"Cannot write {out}: its folder does not exist.")


def write_page(html: str, out: str) -> None:
    if Path(out).is_file() and Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out is the file {out}, which is not a web page and would be lost.")
    with _replacing(out) as path:
        path.write_text(html, "utf-8")


@contextmanager
def _replacing(out: str) -> Iterator[Path]:
    """Where to write what is to take the place of `out`."""
    try:
        if Path(out).exists() and not Path(out).is_file():  # such as a pipe, which must not be replaced
            yield Path(out)
            return
        target = Path(out).resolve()
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".dcvx-") as folder:
            yield Path(folder, "part")
            Path(folder, "part").replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror or error}.") from None


def _write_csv(batches: Iterable[NamedColumns], file: IO[str], separator: str) -> None:
    writer = csv.writer(file, delimiter=separator, lineterminator="\n")
    for at, batch in enumerate(batches):
        if at == 0:  # the header waits for the first batch, so that a bad file prints nothing
            writer.writerow(map(_safe_text, batch))
        writer.writerows(zip(*map(_cells, batch.values()), strict=True))


def _cells(column: Any) -> Iterable[Any]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        return column.tolist()
    column = _as_arrow(column)
    if pa.types.is_float32(column.type):  # or 0.1 would gain nine digits
        column = column.cast(pa.string())
    return ("" if cell is None else _safe_text(str(cell)) for cell in column.to_pylist())


def _safe_text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running the cell as a formula."""
    if "\r" in text:  # csv quotes only the line ending that it writes
        text = re.sub("\r\n?", "\n", text)
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def _write_parquet(batches: Iterable[NamedColumns], path: Path) -> None:
    tables = (pa.table({name: _as_arrow(column) for name, column in batch.items()}) for batch in batches)
    first = next(tables)
    with path.open("wb") as file, pq.ParquetWriter(file, first.schema) as writer:
        for table in chain([first], tables):
            for was, now in zip(first.schema, table.schema, strict=True):
                if was.type != now.type:
                    raise InputError(
                        f"Column {was.name!r} holds {was.type} in one input file and {now.type} in another, and "
                        "Parquet needs one type. Write CSV, or leave the column out."
                    )
            writer.write_table(table)


def _as_arrow(column: Any) -> Any:
    if isinstance(column, np.ndarray):
        return pa.array(column, pa.string() if column.dtype.kind in "OU" else None, from_pandas=True)
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column.cast(pa.string()) if pa.types.is_large_string(column.type) else column
