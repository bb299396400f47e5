"""`dcvx score`."""

import json
from argparse import ArgumentParser, Namespace

from dcvx._cli.console import DONE, say
from dcvx._cli.table_arguments import add_table_arguments, open_table

SUMMARY = "measure a fit's errors on a table that has the target"
EXAMPLE = "dcvx score firms.zarr firms.csv --json"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.zarr", help="a stored fit")
    add_table_arguments(parser)
    parser.add_argument("--target", metavar="Y", help="the column of true values (default: the fit's own target)")
    parser.add_argument("--weight", metavar="W", help="a column of weights")
    parser.add_argument("--json", action="store_true", help="print r2, rmse, mae and n_rows as JSON")


def run(arguments: Namespace) -> int:
    from dcvx._cli.columns import columns_in, target_in
    from dcvx._dataflow.runners import current_runner
    from dcvx._estimators import load
    from dcvx._fitting.scores import scores_of

    model = load(arguments.model)._model
    files = open_table(arguments, model.columns.names or ())
    target = target_in(files.first, model.columns, arguments.target)
    weight = [] if arguments.weight is None else [files.first.find(arguments.weight)]
    rows = files.rows(columns_in(files.first, model.columns, [target, *weight]), target, weight)
    with current_runner(remote=rows.is_lazy) as runner:
        scores, dropped = scores_of(rows, model.surface, runner)
    if arguments.drop_missing:
        say(f"Dropped {dropped:,} row(s) with missing values.")
    if arguments.json:
        print(json.dumps(scores._asdict()))
    else:
        print(f"Rows       {scores.n_rows:,}\nR-squared  {scores.r2:.4f}")
        print(f"RMSE       {scores.rmse:.6g}\nMAE        {scores.mae:.6g}")
    return DONE
