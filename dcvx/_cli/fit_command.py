"""`dcvx fit`."""

import warnings
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from dcvx._cli.argument_types import bounds, count, gamma, interval, names, numbers, point, setting
from dcvx._cli.cluster_arguments import add_cluster_arguments, chosen_cluster
from dcvx._cli.console import DONE, STOPPED_EARLY, print_result, say
from dcvx._cli.table_arguments import add_table_arguments, open_table

if TYPE_CHECKING:
    from dcvx._ingest.rows import Rows
    from dcvx._model.interface import FittedModel

SUMMARY = "fit a table"
EXAMPLE = "dcvx fit firms.csv --target Energy --features OPEX,CAPEX --shape concave --increasing all --out firms.zarr"


def add_arguments(parser: ArgumentParser) -> None:
    add_table_arguments(parser)
    _add_estimator_arguments(parser)
    _add_model_arguments(parser)
    _add_solver_arguments(parser)
    add_cluster_arguments(parser)
    _add_output_arguments(parser)


def run(arguments: Namespace) -> int:
    from dcvx._cli.choices import estimator_of, roles_of
    from dcvx._diagnostics.observers import observers_of_fit
    from dcvx._files.table import SurveyNeededError
    from dcvx._problem.options import linear_positions
    from dcvx._store.root import check_usable

    files = open_table(arguments)
    features, linear, categorical, target, weight = roles = roles_of(arguments, files.first, say)
    estimator = estimator_of(arguments, files.first, roles)

    # Everything that can be refused is, before a cluster is started.
    columns = files.columns(features, linear_positions(linear, len(features), features), target, categorical)
    estimator._options(columns)
    rows = files.rows(columns, target, weight, on_trust=True)
    if arguments.out is not None:
        check_usable(arguments.out)

    def fitted(rows: "Rows") -> "FittedModel":
        with observers_of_fit(not arguments.quiet, None) as observers:
            return estimator._fit_model(rows, estimator._options(rows.columns), observers)

    with chosen_cluster(arguments), warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_: say(f"dcvx: warning: {message}")
        try:
            model = fitted(rows)
        except SurveyNeededError:
            say("Some rows cannot be judged by themselves, so the whole table is surveyed and then read again.")
            model = fitted(files.rows(columns, target, weight))
    if shortfall := model.shortfall():
        say(f"dcvx: warning: {shortfall}")
    if arguments.drop_missing:
        say(f"Dropped {model.n_dropped:,} row(s) with missing values.")
    for hint in model.hints() if arguments.json else ():  # the summary has them otherwise
        say(f"dcvx: warning: {hint.worded(for_command=True)}")
    print_result(model, arguments.out, arguments.json)
    return STOPPED_EARLY if shortfall else DONE


def _add_estimator_arguments(parser: ArgumentParser) -> None:
    kind = parser.add_argument_group("the estimator (default: the optimum of the convex regression problem, proved)")
    kind.add_argument("--ensemble", action="store_true", help="the best predictions that have the shape")
    kind.add_argument("--planes", dest="n_planes", type=count, metavar="K", help="the best K planes, or fewer")
    kind.add_argument("--random-state", type=int, metavar="SEED", help="the seed of these two (default 0)")


def _add_model_arguments(parser: ArgumentParser) -> None:
    columns: dict[str, Any] = {"type": names, "action": "extend", "default": [], "metavar": "A,B"}

    model = parser.add_argument_group("the model")
    model.add_argument("--target", required=True, metavar="Y", help="the column to fit")
    model.add_argument("--features", **columns, help="the columns to fit it on (default: all other number columns)")
    model.add_argument("--weight", metavar="W", help="a column of weights")
    model.add_argument("--shape", metavar="SHAPE", help="convex (default) or concave")
    model.add_argument("--increasing", **columns, help="features in which the function increases, or all")
    model.add_argument("--decreasing", **columns, help="features in which it decreases, or all")
    model.add_argument("--linear", **columns, help="columns of a linear term beside the function; text is categorical")
    model.add_argument(
        "--categorical", **columns, help="more of them, that are categories even if they look like numbers"
    )
    model.add_argument(
        "--homogeneous", action="store_true", help="planes through the origin: constant returns to scale"
    )
    model.add_argument(
        "--slope-bounds",
        type=bounds,
        action="append",
        default=[],
        metavar="[A=]LOW:HIGH",
        help="on all slopes, or on one feature's; a side may be empty, and a negative LOW needs --slope-bounds=-1:1",
    )
    model.add_argument("--lipschitz", type=float, metavar="L", help="a bound on the slopes' 2-norm")
    model.add_argument(
        "--value-bounds",
        type=interval,
        metavar="LOW:HIGH",
        help="on the function's values; a side may be empty, and a negative LOW needs --value-bounds=-1:1",
    )
    model.add_argument(
        "--through",
        type=point,
        action="append",
        metavar="X1,X2=Y",
        help="a point that the function passes through; repeat it for more, and write --through=-1,0=2 if X1 < 0",
    )
    model.add_argument("--loss", metavar="LOSS", help="squared (default), quantile, expectile or huber")
    model.add_argument("--tau", type=float, metavar="T", help="the level of the quantile or expectile (default 0.5)")
    model.add_argument(
        "--delta",
        type=float,
        metavar="D",
        help="where Huber's loss turns linear, in standard deviations of Y (default 1)",
    )
    model.add_argument(
        "--gamma",
        type=gamma,
        metavar="G",
        help="penalty on the slopes: 1e-3 (default), 0, or cv to choose",
    )
    model.add_argument("--gammas", type=numbers, metavar="G,G", help="the candidates for --gamma cv")
    model.add_argument("--cv", type=count, metavar="K", help="the folds of --gamma cv or --ensemble (default 5)")
    model.add_argument(
        "--no-standardize",
        dest="standardize",
        action="store_false",
        help="penalise slopes in the columns' own units",
    )


def _add_solver_arguments(parser: ArgumentParser) -> None:
    solver = parser.add_argument_group("the solver")
    solver.add_argument(
        "--method", metavar="M", help="auto (default), alcc-newton, papg, dual-ascent, alcc, ipm or subgradient"
    )
    solver.add_argument(
        "--block-solver", metavar="S", help="for papg and dual-ascent: alcc-newton (default), alcc or ipm"
    )
    solver.add_argument(
        "--method-option",
        type=setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="such as stop=paper",
    )
    solver.add_argument("--block-size", type=count, metavar="B", help="distinct points in a block")
    solver.add_argument("--tol", type=float, metavar="T", help="the relative gap to prove (default 1e-4)")
    solver.add_argument("--max-iter", type=count, metavar="N", help="stop after this many iterations in all")
    solver.add_argument("--max-time", type=float, metavar="SECONDS", help="stop after about this long")
    solver.add_argument("--max-points", type=count, metavar="M", help="reduce the rows to at most M weighted cells")


def _add_output_arguments(parser: ArgumentParser) -> None:
    output = parser.add_argument_group("the output")
    output.add_argument("--out", metavar="MODEL.zarr", help="the store; the same command resumes from it")
    output.add_argument("--overwrite", action="store_true", help="replace the store if it holds another fit")
    output.add_argument("--json", action="store_true", help="print the report as JSON")
    output.add_argument("--quiet", action="store_true", help="show no progress")
