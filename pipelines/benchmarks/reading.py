"""Reading a clean CSV file as a fit does, beside pyarrow's own streaming reader."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.isolation import isolated, peak_gigabytes
from benchmarks.tables import Rows
from dcvx._files.input_files import Files
from dcvx._files.table import ReadOptions

FEATURES = ["a", "b", "c", "d"]
KINDS = ("Floats in full", "Short numbers and names")
_ROWS_AT_ONCE = 50_000


def table(megabytes: float, limit: float) -> Rows:
    yield ["File", "MB", "dcvx, CPU seconds", "pyarrow", "Ratio", "dcvx, added peak MB", "pyarrow"]
    for kind in KINDS:
        for size in (megabytes, 10 * megabytes):
            with tempfile.TemporaryDirectory() as folder:
                count = write(path := Path(folder, "table.csv"), kind, size)
                ours, theirs = (isolated(limit, measure, read, path, count) for read in (by_dcvx, by_pyarrow))
                times = [f"{ours[0]:.2f}", f"{theirs[0]:.2f}", f"{ours[0] / theirs[0]:.2f}"]
                yield [kind, f"{path.stat().st_size / 1e6:,.0f}", *times, f"{ours[1]:.0f}", f"{theirs[1]:.0f}"]


def write(path: Path, kind: str, megabytes: float) -> int:
    """Returns the number of rows."""
    rng, count = np.random.default_rng(0), 0
    with path.open("wb") as file:
        while file.tell() < megabytes * 1e6:
            X = rng.normal(size=(len(FEATURES), _ROWS_AT_ONCE))
            columns = {**dict(zip(FEATURES, X, strict=True)), "y": (X**2).sum(axis=0)}
            if kind != KINDS[0]:
                names = np.char.add("Plant ", rng.integers(10**6, size=_ROWS_AT_ONCE).astype(str))
                columns = {"name": names} | {name: (100 * column).round(2) for name, column in columns.items()}
            csv.write_csv(pa.table(columns), file, csv.WriteOptions(include_header=not count))
            count += _ROWS_AT_ONCE
    return count


def measure(read: Callable[[Path], int], path: Path, count: int) -> tuple[float, float]:
    """The least CPU seconds of three passes, and the megabytes that they add to the process's peak."""
    before, seconds = peak_gigabytes(), []
    for _ in range(3):
        start = time.process_time()
        if read(path) != count:
            raise ValueError("rows were lost")
        seconds.append(time.process_time() - start)
    return min(seconds), 1000 * (peak_gigabytes() - before)


def by_dcvx(path: Path) -> int:
    """From guessing the dialect to checked arrays, with the look for totals."""
    files = Files([str(path)], ReadOptions(), print)
    rows = files.rows(files.columns(FEATURES, []), "y", [], on_trust=True)
    return sum(len(sample.y) for (piece,) in rows.pieces for sample in piece())


def by_pyarrow(path: Path) -> int:
    return sum(len(batch) for batch in csv.open_csv(path, csv.ReadOptions(use_threads=False)))
