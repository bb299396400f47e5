"""The commands and their flags.

This module imports neither numpy nor the rest of dcvx, since that takes seconds which `--help` should not wait for.
"""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Callable
from typing import Any, NamedTuple

from dcvx import __version__
from dcvx._cli import argument_types as types

_EXIT_STATUS = (
    "Exit status: 0 done and optimal, 1 failed, 2 bad input or usage,\n3 stopped before the tolerance was proved."
)
# These settings make a flag that takes a list of columns, and may be repeated.
_COLUMNS: dict[str, Any] = {"type": types.names, "action": "extend", "default": [], "metavar": "A,B"}
_REPEATED: dict[str, Any] = {"action": "append", "default": []}


class Command(NamedTuple):
    """A command runs the function of its own name in `module`, which returns the exit status."""

    module: str
    add_arguments: Callable[[ArgumentParser], None]
    summary: str
    example: str


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="dcvx",
        description="Fit a convex or concave function by least squares, with a proof of how near optimal it is.",
        epilog=_EXIT_STATUS,
        allow_abbrev=False,  # A later option would make a script's abbreviation ambiguous.
    )
    parser.add_argument("--version", action="version", version=f"dcvx {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=command.summary,
            description=f"{command.summary}\n\nexample:\n  dcvx {name} {command.example}",
            epilog=_EXIT_STATUS,
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if name not in ("fit", "frontier"):
            subparser.add_argument("model", metavar="MODEL.zarr", help="a stored fit")
        command.add_arguments(subparser)
    return parser


def _add_fit_arguments(parser: ArgumentParser) -> None:
    _add_table_arguments(parser)
    _add_estimator_arguments(parser)
    _add_model_arguments(parser)
    _add_solver_arguments(parser)
    _add_cluster_arguments(parser)
    add = parser.add_argument_group("the output").add_argument
    add("--out", metavar="MODEL.zarr", help="the store; the same command resumes from it")
    _add_result_arguments(add)


def _add_estimator_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "the estimator (default: the optimum of the convex regression problem, proved)"
    ).add_argument
    add("--ensemble", action="store_true", help="the best predictions that have the shape")
    add("--planes", dest="n_planes", type=types.count, metavar="K", help="the best K planes, or fewer")
    add("--random-state", type=int, metavar="SEED", help="the seed of these two (default 0)")


def _add_model_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--target", required=True, metavar="Y", help="the column to fit")
    add("--features", **_COLUMNS, help="the columns to fit it on (default: all other number columns)")
    add("--weight", metavar="W", help="a column of weights")
    add("--shape", metavar="SHAPE", help="convex (default) or concave")
    add("--increasing", **_COLUMNS, help="features in which the function increases, or all")
    add("--decreasing", **_COLUMNS, help="features in which it decreases, or all")
    add("--linear", **_COLUMNS, help="columns of a linear term beside the function; text is categorical")
    add("--categorical", **_COLUMNS, help="more of them, that are categories even if they look like numbers")
    add("--homogeneous", action="store_true", help="planes through the origin: constant returns to scale")
    add(
        "--slope-bounds",
        type=types.bounds,
        **_REPEATED,
        metavar="[A=]LOW:HIGH",
        help="on all slopes, or on one feature's; a side may be empty, and a negative LOW needs --slope-bounds=-1:1",
    )
    add("--lipschitz", type=float, metavar="L", help="a bound on the slopes' 2-norm")
    add(
        "--value-bounds",
        type=types.interval,
        metavar="LOW:HIGH",
        help="on the function's values; a side may be empty, and a negative LOW needs --value-bounds=-1:1",
    )
    add(
        "--through",
        type=types.point,
        action="append",
        metavar="X1,X2=Y",
        help="a point that the function passes through; repeat it for more, and write --through=-1,0=2 if X1 < 0",
    )
    add("--loss", metavar="LOSS", help="squared (default), quantile, expectile or huber")
    add(
        "--tau",
        type=float,
        metavar="T",
        help="the level of the quantile or expectile (default 0.5); 0 and 1 give envelopes",
    )
    add(
        "--delta",
        type=float,
        metavar="D",
        help="where Huber's loss turns linear, in standard deviations of Y (default 1)",
    )
    add("--gamma", type=types.gamma, metavar="G", help="penalty on the slopes: 1e-3 (default), 0, or cv to choose")
    add("--gammas", type=types.numbers, metavar="G,G", help="the candidates for --gamma cv")
    add("--cv", type=types.count, metavar="K", help="the folds of --gamma cv or --ensemble (default 5)")
    add("--no-standardize", dest="standardize", action="store_false", help="penalise slopes in the columns' own units")


def _add_solver_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the solver").add_argument
    add("--method", metavar="M", help="auto (default), alcc-newton, papg, dual-ascent, alcc, ipm or subgradient")
    add("--block-solver", metavar="S", help="for papg and dual-ascent: alcc-newton (default), alcc or ipm")
    add("--method-option", type=types.setting, **_REPEATED, metavar="KEY=VALUE", help="such as stop=paper")
    add("--block-size", type=types.count, metavar="B", help="distinct points in a block")
    add("--tol", type=float, metavar="T", help="the relative gap to prove (default 1e-4)")
    add("--max-iter", type=types.count, metavar="N", help="stop after this many iterations in all")
    add("--max-time", type=float, metavar="SECONDS", help="stop after about this long")
    add("--max-points", type=types.count, metavar="M", help="reduce the rows to at most M weighted cells")


def _add_frontier_arguments(parser: ArgumentParser) -> None:
    _add_table_arguments(parser)

    add = parser.add_argument_group("the model").add_argument
    add("--target", required=True, metavar="Y", help="the output, or with --cost the cost")
    add("--features", **_COLUMNS, help="the inputs, or with --cost the outputs (default: all other number columns)")
    add("--cost", action="store_true", help="a cost frontier, not one of production")
    add("--additive", action="store_true", help="errors that do not grow with a firm's size")
    add("--constant-returns", action="store_true", help="constant returns to scale")
    add("--linear", **_COLUMNS, help="contextual variables; text is categorical")
    add("--categorical", **_COLUMNS, help="more of them, that are categories even if they are numbers")
    add("--weight", metavar="W", help="a column of weights")
    add("--decomposition", metavar="D", help="moments (default), quasi-likelihood, or envelope (DEA)")
    add("--gamma", type=float, metavar="G", help="penalty on the slopes (default 0)")
    add("--tol", type=float, metavar="T", help="the relative gap to prove in a step (default 1e-4)")
    add("--max-time", type=float, metavar="SECONDS", help="stop after about this long")
    _add_cluster_arguments(parser)

    add = parser.add_argument_group("the output").add_argument
    add("--keep", **_COLUMNS, help="columns to copy beside the scores, or all (default: the first one of text)")
    add("--scores", metavar="FILE", help="write the ranked table as CSV or .parquet, and do not print it")
    add("--report", metavar="FILE.html", help="write the firms in order and the pictures as a web page")
    add("--out", metavar="MODEL.zarr", help="store the frontier, for predict, info and report")
    _add_result_arguments(add)


def _add_predict_arguments(parser: ArgumentParser) -> None:
    _add_table_arguments(parser)
    parser.add_argument("--out", metavar="FILE", help="write CSV or .parquet here, not CSV to standard output")
    parser.add_argument("--smooth", type=float, metavar="E", help="use a smooth function within E of the fit")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    _add_cluster_arguments(parser)
    add = parser.add_argument_group("further columns").add_argument
    add("--keep", **_COLUMNS, help="copy these columns of the table, or all")
    add("--gradient", action="store_true", help="the slope in each feature that is not linear")
    add("--residual", action="store_true", help="the target less the prediction")
    add("--target", metavar="Y", help="the column for --residual (default: the fit's own target)")
    add("--interval", type=float, metavar="COVERAGE", help="an ensemble's prediction interval, such as for 0.9")


def _add_score_arguments(parser: ArgumentParser) -> None:
    _add_table_arguments(parser)
    parser.add_argument("--target", metavar="Y", help="the column of true values (default: the fit's own target)")
    parser.add_argument("--weight", metavar="W", help="a column of weights")
    parser.add_argument("--json", action="store_true", help="print r2, rmse, mae and n_rows as JSON")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    _add_cluster_arguments(parser)


def _add_compress_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--max-error", type=float, metavar="E", help="at the training points; --planes needs none")
    parser.add_argument("--out", metavar="SMALL.zarr", help="store it here, instead of printing its planes as CSV")


def _add_info_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def _add_report_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", default="report.html", metavar="FILE.html", help="default report.html")


def _add_table_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="CSV, Excel, Parquet or another table; a glob; or - for standard input"
    )
    parser.add_argument(
        "--drop-missing", action="store_true", help="leave out rows with missing values, and count them"
    )
    # Each of these is stored under the name of a field of `ReadOptions`.
    add = parser.add_argument_group("the file's format, where it is not recognised").add_argument
    add("--sep", dest="separator", type=types.separator, metavar="CHAR", help="the separator; \\t for a tab")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--sheet", metavar="NAME", help="of a workbook that has several")
    add("--header", type=types.header_line, metavar="LINE", help="the line with the columns' names, or none")
    add("--comment", metavar="TEXT", help="leave out every line that starts with this")
    add("--percent-as-fraction", action="store_true", help="read 12%% as 0.12, not as 12")
    add("--trailing-minus", action="store_true", help="read 50- as -50, even if it may be a band")
    add("--drop-rows", **_REPEATED, metavar="LABEL", help="leave out the rows labelled so, such as World")
    add(
        "--drop-rows-at",
        type=types.positions,
        default=[],
        metavar="N,N",
        help="leave out these rows of each file: 1 to last",
    )
    add(
        "--as-is",
        type=types.as_is_kinds,
        action="extend",
        default=[],
        metavar="KIND,KIND",
        help="use these as they stand: totals, hidden (rows), comments, levels (spelt differently), or all",
    )


def _add_cluster_arguments(parser: ArgumentParser) -> None:
    cluster = parser.add_argument_group("the cluster")
    place = cluster.add_mutually_exclusive_group()
    place.add_argument(
        "--workers", type=types.count, metavar="N", help="start a cluster of N processes on this machine"
    )
    place.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    cluster.add_argument("--memory-limit", type=types.memory, metavar="SIZE", help="for each of --workers, such as 2GB")


def _add_result_arguments(add: Callable[..., object]) -> None:
    add("--overwrite", action="store_true", help="replace the store if it holds another fit")
    add("--json", action="store_true", help="print the result as JSON")
    add("--quiet", action="store_true", help="show no progress")


# The tests run the examples in this order, in a folder that holds `firms.csv`.
COMMANDS = {
    "fit": Command(
        "fit",
        _add_fit_arguments,
        "fit a table",
        "firms.csv --target Energy --features OPEX,CAPEX --shape concave --increasing all --out firms.zarr",
    ),
    "frontier": Command(
        "frontier",
        _add_frontier_arguments,
        "estimate a production or cost frontier, and rank the firms by efficiency",
        "firms.csv --target TOTEX --features Energy,Length --cost --constant-returns --scores ranks.csv",
    ),
    "predict": Command(
        "predict",
        _add_predict_arguments,
        "evaluate a fit at the rows of a table",
        "firms.zarr firms.csv --keep OPEX,CAPEX --gradient --residual --out predictions.csv",
    ),
    "score": Command(
        "predict",
        _add_score_arguments,
        "measure a fit's errors on a table that has the target",
        "firms.zarr firms.csv --json",
    ),
    "compress": Command(
        "results",
        _add_compress_arguments,
        "approximate a fit with fewer planes",
        "firms.zarr --max-error 20 --out small.zarr",
    ),
    "info": Command("results", _add_info_arguments, "describe a stored fit", "firms.zarr"),
    "report": Command(
        "results",
        _add_report_arguments,
        "write a stored fit's answer, pictures and certificate as a web page",
        "firms.zarr --out firms.html",
    ),
}
