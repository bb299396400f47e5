"""The tables and pages that the commands write."""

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
from dcvx._files.arrow import plain
from dcvx._files.paths import is_compressed

NamedColumns = Mapping[str, Any]  # Each column is an array of Arrow or of NumPy.

_PARQUET = (".parquet", ".pq")
_OTHER_FORMATS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".zarr", ".nc", ".npy", ".json", ".jsonl", ".feather")
_COMPRESSED = (".zst", ".zstd", ".lz4", ".sz", ".snappy", ".br", ".lzma", ".bz2", ".xz", ".7z")
_FORMULA = re.compile(r"\t|\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r" *[+-][ $€£¥]*(?=[.,]?\d)[\d.,' \xa0\u202f]+([eE][+-]?\d+)?[ %$€£¥]*|-")


def write_table(batches: Iterable[NamedColumns], out: str | None, inputs: Sequence[str] = ()) -> None:
    """Write one batch or more as Parquet or CSV, by the suffix of `out`, or else as CSV on standard output.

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
        files = fsspec.filesystem("file")  # fsspec.open would take the path for a pattern or a chain of URLs.
        compression = fsspec.utils.infer_compression(out.lower())
        with files.open(str(path), "w", compression=compression, encoding="utf-8", newline="") as file:
            _write_csv(batches, file, "\t" if ".tsv" in Path(out.lower()).suffixes else ",")


def check_table_path(out: str, inputs: Sequence[str]) -> None:
    """Refuse a path to which a table cannot be written. A command can call this before long work."""
    target = Path(out)
    if target.suffix.lower() in _COMPRESSED and not is_compressed(out.lower()):
        raise InputError(f"Cannot write {out}, as no codec for {target.suffix} files is installed. Use .gz instead.")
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
    """Give a path to write to, whose file takes the place of `out` once it is whole."""
    try:
        if Path(out).exists() and not Path(out).is_file():  # A pipe must not be replaced.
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
        if at == 0:  # The header waits for the first batch, so that a bad file prints nothing.
            writer.writerow(map(_safe_text, batch))
        writer.writerows(zip(*map(_cells, batch.values()), strict=True))


def _cells(column: Any) -> Iterable[Any]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        return column.tolist()
    column = _as_arrow(column)
    if pa.types.is_float32(column.type):  # As a Python float, 0.1 would gain nine digits.
        column = column.cast(pa.string())
    return ("" if cell is None else _safe_text(str(cell)) for cell in column.to_pylist())


def _safe_text(text: str) -> str:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    if "\r" in text:  # csv quotes only the line ending that it writes.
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
    return plain(column)
