"""`dcvx frontier`."""

import warnings
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from dcvx._cli.argument_types import names
from dcvx._cli.cluster_arguments import add_cluster_arguments, chosen_cluster
from dcvx._cli.console import DONE, STOPPED_EARLY, print_result, say
from dcvx._cli.table_arguments import add_table_arguments, open_table
from dcvx._common.errors import InputError

if TYPE_CHECKING:
    from dcvx._estimators import StochasticFrontier

SUMMARY = "estimate a production or cost frontier, and rank the firms by efficiency"
EXAMPLE = "dcvx frontier firms.csv --target TOTEX --features Energy,Length --cost --constant-returns --scores ranks.csv"


def add_arguments(parser: ArgumentParser) -> None:
    add_table_arguments(parser)
    parser.set_defaults(weight=None)
    columns: dict[str, Any] = {"type": names, "action": "extend", "default": [], "metavar": "A,B"}

    model = parser.add_argument_group("the model")
    model.add_argument("--target", required=True, metavar="Y", help="the output, or with --cost the cost")
    model.add_argument(
        "--features", **columns, help="the inputs, or with --cost the outputs (default: all other number columns)"
    )
    model.add_argument("--cost", action="store_true", help="a cost frontier, not one of production")
    model.add_argument("--additive", action="store_true", help="errors that do not grow with a firm's size")
    model.add_argument("--constant-returns", action="store_true", help="constant returns to scale")
    model.add_argument("--linear", **columns, help="contextual variables; text is categorical")
    model.add_argument("--categorical", **columns, help="more of them, that are categories even if they are numbers")
    model.add_argument("--decomposition", metavar="D", help="moments (default) or quasi-likelihood")
    model.add_argument("--gamma", type=float, metavar="G", help="penalty on the slopes (default 0)")
    model.add_argument("--tol", type=float, metavar="T", help="the relative gap to prove in a step (default 1e-4)")
    model.add_argument("--max-time", type=float, metavar="SECONDS", help="stop after about this long")
    add_cluster_arguments(parser)

    output = parser.add_argument_group("the output")
    output.add_argument(
        "--keep", **columns, help="columns to copy beside the scores, or all (default: the first one of text)"
    )
    output.add_argument(
        "--scores", metavar="FILE", help="write the ranked table as CSV or .parquet, and do not print it"
    )
    output.add_argument("--report", metavar="FILE.html", help="write the summary and the pictures as a web page")
    output.add_argument("--out", metavar="MODEL.zarr", help="store the frontier, for predict, info and report")
    output.add_argument("--overwrite", action="store_true", help="replace the store if it holds another fit")
    output.add_argument("--json", action="store_true", help="print the estimates as JSON")
    output.add_argument("--quiet", action="store_true", help="show no progress")


def run(arguments: Namespace) -> int:
    from dcvx._cli.choices import roles_of, store_of
    from dcvx._cli.columns import means_all
    from dcvx._cli.ranking import Firms, as_text
    from dcvx._common.errors import RowError
    from dcvx._files.output import check_table_path, write_page, write_table
    from dcvx._problem.options import linear_positions
    from dcvx._store.root import check_usable

    files, store = open_table(arguments), store_of(arguments)
    labels = [files.first.find(name) for name in arguments.keep if not means_all(files.first, name)]
    features, linear, categorical, target, _ = roles_of(arguments, files.first, say, spared=labels)
    columns = files.columns(features, linear_positions(linear, len(features), features), target, categorical)
    estimator = _estimator_of(arguments, linear)

    # Everything that can be refused is, before a cluster is started.
    estimator._options(columns)
    rows, firms = files.rows(columns, target, []), Firms.read(files, columns, target, arguments.keep)
    if arguments.scores is not None:
        check_table_path(arguments.scores, files.paths)
    if store is not None:
        check_usable(store)

    with chosen_cluster(arguments), warnings.catch_warnings(action="default", category=UserWarning):
        warnings.showwarning = lambda message, *_: say(f"dcvx: warning: {message}")
        try:
            estimator._fit_rows(rows)
        except RowError as error:
            raise InputError(error.naming(firms.name_of(error.row))) from None
    model = estimator._model
    if arguments.drop_missing:
        say(f"Dropped {model.n_dropped:,} row(s) with missing values.")
    for hint in model.hints():
        say(f"dcvx: warning: {hint.worded(for_command=True)}")

    ranking = firms.ranked_by(model)
    if arguments.scores is not None:
        write_table([ranking], arguments.scores, files.paths)
    if arguments.report is not None:
        from dcvx._cli.html_report import html_report  # matplotlib is slow to import

        write_page(html_report(estimator), arguments.report)
    if store is not None:
        estimator.save(store)
    print_result(model, arguments.out, arguments.json)
    if arguments.scores is None and not arguments.json:
        print(f"\n{as_text(ranking)}")
    return STOPPED_EARLY if model.shortfall() else DONE


def _estimator_of(arguments: Namespace, linear: list[str]) -> "StochasticFrontier":
    from dcvx._estimators import StochasticFrontier

    given = {name: getattr(arguments, name) for name in ("decomposition", "gamma", "tol", "max_time")}
    return StochasticFrontier(
        kind="cost" if arguments.cost else "production",
        error="additive" if arguments.additive else "multiplicative",
        returns="constant" if arguments.constant_returns else "variable",
        linear_features=linear,
        verbose=not arguments.quiet,
        **{name: value for name, value in given.items() if value is not None},
    )
