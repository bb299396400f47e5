"""Predictions, planes and pages out."""

import csv
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

import fsspec

from dcvx._io import workbook
from dcvx._kernels.jit import Floats

_OTHER_FORMATS = (*workbook.SUFFIXES, ".xls", ".parquet", ".pq", ".zarr", ".nc", ".npy", ".json")


def write_predictions(batches: Iterable[Floats], out: str | None, inputs: Sequence[str]) -> None:
    """As CSV. A file appears only once it is whole, so a bad row further on leaves an old one as it was."""
    if out is None:
        _write(batches, sys.stdout)
        return
    target = Path(out).resolve()
    if target.exists() and any(Path(path).exists() and target.samefile(path) for path in inputs):
        raise ValueError(f"--out is the input file {out}, which would be lost.")
    if target.suffix.lower() in _OTHER_FORMATS:
        raise ValueError(f"Predictions are written as CSV, so --out cannot be a {target.suffix} file.")
    try:
        if target.exists() and not target.is_file():  # such as a pipe, which must not be replaced
            with target.open("w") as file:
                _write(batches, file)
            return
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".dcvx-") as folder:
            files = fsspec.filesystem("file")  # fsspec.open would take the path for a pattern or a chain of URLs
            with files.open(str(Path(folder, "part")), "w", compression=fsspec.utils.infer_compression(out)) as file:
                _write(batches, file)
            Path(folder, "part").replace(target)
    except OSError as error:
        raise ValueError(f"Cannot write {out}: {error.strerror or error}.") from None


def write_planes(intercepts: Floats, slopes: Floats, names: list[str]) -> None:
    """As CSV on standard output."""
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["intercept", *(f"slope_{name}" for name in names)])
    writer.writerows([intercept, *row] for intercept, row in zip(intercepts.tolist(), slopes.tolist(), strict=True))


def write_page(html: str, out: str) -> None:
    if Path(out).is_file() and Path(out).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--out is the file {out}, which is not a web page and would be lost.")
    try:
        Path(out).write_text(html, "utf-8")
    except OSError as error:
        raise ValueError(f"Cannot write {out}: {error.strerror or error}.") from None


def _write(batches: Iterable[Floats], file: IO[str]) -> None:
    header = "prediction\n"  # it waits for the first batch, so that a bad file prints nothing
    for batch in batches:
        file.write(header + "".join(f"{value!r}\n" for value in batch.tolist()))
        header = ""
    file.write(header)
