"""`dcvx predict`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from dcvx._cli.console import DONE, say
from dcvx._cli.table_arguments import add_table_arguments, open_table
from dcvx._common.errors import listing

if TYPE_CHECKING:
    from dcvx._kernels.jit import Flags, Floats
    from dcvx._model.interface import FittedModel

SUMMARY = "evaluate a fit at the rows of a table"
EXAMPLE = "dcvx predict firms.zarr firms.csv --out predictions.csv"
_ROWS_AT_ONCE = 50_000  # so that there is progress to tell of within a large batch


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.zarr", help="a stored fit")
    add_table_arguments(parser)
    parser.add_argument("--out", metavar="FILE", help="write the CSV here, not to standard output")
    parser.add_argument("--smooth", type=float, metavar="E", help="use a smooth function within E of the fit")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def run(arguments: Namespace) -> int:
    from dcvx._estimators import load
    from dcvx._io.output import write_table

    if (arguments.out or "").lower().endswith((".parquet", ".pq")):
        raise ValueError("Predictions are written as CSV, so --out cannot be a Parquet file.")
    estimator = load(arguments.model)
    if arguments.smooth is not None and not hasattr(estimator, "smooth"):
        raise ValueError(f"A {type(estimator).__name__} cannot be smoothed, so leave out --smooth.")
    model = (estimator if arguments.smooth is None else estimator.smooth(arguments.smooth))._model
    files, columns = open_table(arguments), model.columns
    if columns.names is None:
        names = [name for at, name in enumerate(files.first.names) if name and files.first.kind(at) != "index"]
        if len(names) != columns.count:
            raise ValueError(
                f"The fit has {columns.count} features without names, but the file has {len(names)} columns."
            )
        say(f"The fit has no column names, so the columns are taken in order: {listing(names)}.")
        columns = replace(columns, names=names)
    batches = _predictions(model, files.features(columns), arguments.quiet)
    write_table(({"prediction": batch} for batch in batches), arguments.out, files.paths)
    return DONE


def _predictions(model: "FittedModel", batches: Iterator[tuple["Floats", "Flags"]], quiet: bool) -> Iterator["Floats"]:
    """A row that is dropped keeps its place, so that the output lines up with the input."""
    import numpy as np

    from dcvx._dataflow.placement import local_runner
    from dcvx._diagnostics.progress import row_counter

    dropped, count = 0, row_counter("predicting")
    for X, is_kept in batches:
        predictions, kept = np.full(len(is_kept), np.nan), np.flatnonzero(is_kept)
        for first in range(0, len(X), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            predictions[kept[rows]] = model.surface.values(X[rows], local_runner())
            if not quiet:
                count(len(kept[rows]))
        dropped += len(is_kept) - len(X)
        yield predictions
    yield np.zeros(0)  # a file without rows gets a header
    if dropped:
        say(f"{dropped:,} row(s) have missing values, and their prediction is nan.")
