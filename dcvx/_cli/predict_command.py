"""`dcvx predict`."""

import warnings
from argparse import ArgumentParser, Namespace

from dcvx._cli.argument_types import names
from dcvx._cli.console import DONE, say
from dcvx._cli.table_arguments import add_table_arguments, open_table
from dcvx._common.errors import InputError

SUMMARY = "evaluate a fit at the rows of a table"
EXAMPLE = "dcvx predict firms.zarr firms.csv --keep OPEX,CAPEX --gradient --residual --out predictions.csv"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.zarr", help="a stored fit")
    add_table_arguments(parser)
    parser.add_argument("--out", metavar="FILE", help="write CSV or .parquet here, not CSV to standard output")
    parser.add_argument("--smooth", type=float, metavar="E", help="use a smooth function within E of the fit")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    further = parser.add_argument_group("further columns")
    further.add_argument(
        "--keep", type=names, action="extend", default=[], metavar="A,B", help="copy these columns of the table, or all"
    )
    further.add_argument("--gradient", action="store_true", help="the slope in each feature that is not linear")
    further.add_argument("--residual", action="store_true", help="the target less the prediction")
    further.add_argument("--target", metavar="Y", help="the column for --residual (default: the fit's own target)")
    further.add_argument(
        "--interval", type=float, metavar="COVERAGE", help="an ensemble's prediction interval, such as for 0.9"
    )


def run(arguments: Namespace) -> int:
    from dcvx._cli.columns import columns_in, kept_columns, target_in
    from dcvx._cli.predictions import Results, predictions
    from dcvx._estimators import load
    from dcvx._files.output import write_table

    if arguments.target and not arguments.residual:
        raise InputError("--target is for --residual.")
    estimator = load(arguments.model)
    if arguments.smooth is not None:
        if not hasattr(estimator, "smooth"):
            raise InputError(f"A {type(estimator).__name__} cannot be smoothed, so leave out --smooth.")
        estimator = estimator.smooth(arguments.smooth)
    fitted = estimator._model.columns
    files = open_table(arguments, fitted.names or ())
    target = target_in(files.first, fitted, arguments.target) if arguments.residual else None
    columns = columns_in(files.first, fitted, [target] if target else [])
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: say(f"dcvx: warning: {message}")
        results = Results.asked_of(estimator, arguments, columns.convex_labels)
    kept = kept_columns(files.first, arguments.keep, results.names)
    batches = files.records(columns, target, list(kept.values()))
    write_table(predictions(results, batches, list(kept), arguments.quiet), arguments.out, files.paths)
    return DONE
