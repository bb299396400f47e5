"""The command line's arguments. This module imports nothing heavy."""

import argparse
from typing import Any

from dcvx import __version__

_EXIT_STATUS = "Exit status: 0 done and optimal, 2 bad input or usage, 3 stopped before the tolerance was proved."


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dcvx",
        description="Fit a convex or concave function by least squares, with a proof of how near optimal it is.",
        epilog=_EXIT_STATUS,
        allow_abbrev=False,  # a later option would make a script's abbreviation ambiguous
    )
    parser.add_argument("--version", action="version", version=f"dcvx {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in (
        ("fit", "fit a table", _fit_arguments),
        ("predict", "evaluate a fit at the rows of a table", _predict_arguments),
        ("compress", "approximate a fit with fewer planes", _compress_arguments),
        ("info", "describe a stored fit", _info_arguments),
        ("report", "write a stored fit's pictures and certificate as a web page", _report_arguments),
    ):
        command = commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_STATUS, allow_abbrev=False)
        add_arguments(command)
    return parser


def _fit_arguments(parser: argparse.ArgumentParser) -> None:
    _table_arguments(parser)
    names: dict[str, Any] = {"type": _names, "action": "extend", "default": [], "metavar": "A,B"}

    model = parser.add_argument_group("the model")
    model.add_argument("--target", required=True, metavar="Y", help="the column to fit")
    model.add_argument("--features", **names, help="the columns to fit it on (default: all other number columns)")
    model.add_argument("--weight", metavar="W", help="a column of weights")
    model.add_argument("--shape", metavar="SHAPE", help="convex (default) or concave")
    model.add_argument("--increasing", **names, help="features in which the function increases")
    model.add_argument("--decreasing", **names, help="features in which it decreases")
    model.add_argument("--linear", **names, help="columns of a linear term beside the function; text is categorical")
    model.add_argument(
        "--categorical", **names, help="more of them, that are categories even if they look like numbers"
    )
    model.add_argument(
        "--homogeneous", action="store_true", help="planes through the origin: constant returns to scale"
    )
    model.add_argument(
        "--slope-bounds",
        type=_bounds,
        action="append",
        default=[],
        metavar="[A=]LOW:HIGH",
        help="on all slopes, or on one feature's; a side may be empty, and a negative LOW needs --slope-bounds=-1:1",
    )
    model.add_argument("--lipschitz", type=float, metavar="L", help="a bound on the slopes' 2-norm")
    model.add_argument("--loss", metavar="LOSS", help="squared (default), quantile or expectile")
    model.add_argument("--tau", type=float, metavar="T", help="the level of the quantile or expectile (default 0.5)")
    model.add_argument(
        "--gamma", type=_gamma, metavar="G", help="penalty on the slopes: 1e-3 (default), 0, or cv to choose"
    )
    model.add_argument("--gammas", type=_numbers, metavar="G,G", help="the candidates for --gamma cv")
    model.add_argument("--cv", type=_count, metavar="K", help="its number of folds (default 5)")
    model.add_argument(
        "--no-standardize",
        dest="standardize",
        action="store_false",
        help="penalise slopes in the columns' own units",
    )

    solver = parser.add_argument_group("the solver")
    solver.add_argument(
        "--method", metavar="M", help="auto (default), alcc-newton, papg, dual-ascent, alcc, ipm or subgradient"
    )
    solver.add_argument(
        "--block-solver", metavar="S", help="for papg and dual-ascent: alcc-newton (default), alcc or ipm"
    )
    solver.add_argument(
        "--method-option", type=_setting, action="append", default=[], metavar="KEY=VALUE", help="such as stop=paper"
    )
    solver.add_argument("--block-size", type=_count, metavar="B", help="distinct points in a block")
    solver.add_argument("--tol", type=float, metavar="T", help="the relative gap to prove (default 1e-4)")
    solver.add_argument("--max-iter", type=_count, metavar="N", help="stop after this many iterations in all")
    solver.add_argument("--max-time", type=float, metavar="SECONDS", help="stop after about this long")
    solver.add_argument("--max-points", type=_count, metavar="M", help="reduce the rows to at most M weighted cells")
    place = solver.add_mutually_exclusive_group()
    place.add_argument("--workers", type=_count, metavar="N", help="start a cluster of N processes on this machine")
    place.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")

    output = parser.add_argument_group("the output")
    output.add_argument("--out", metavar="MODEL.zarr", help="the store; the same command resumes from it")
    output.add_argument("--json", action="store_true", help="print the report as JSON")
    output.add_argument("--quiet", action="store_true", help="show no progress")


def _predict_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.zarr", help="a stored fit")
    _table_arguments(parser)
    parser.add_argument("--out", metavar="FILE", help="write the CSV here, not to standard output")
    parser.add_argument("--smooth", type=float, metavar="E", help="use a smooth function within E of the fit")


def _compress_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.zarr", help="a stored fit")
    parser.add_argument("--max-error", type=float, required=True, metavar="E", help="at the training points")
    parser.add_argument("--out", metavar="SMALL.zarr", help="store it here, instead of printing its planes as CSV")


def _info_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.zarr", help="a stored fit")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def _report_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.zarr", help="a stored fit")
    parser.add_argument("--out", default="report.html", metavar="FILE.html", help="default report.html")


def _table_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="CSV, TSV, Excel, Parquet, zarr or NetCDF; or a glob")
    parser.add_argument(
        "--drop-missing", action="store_true", help="leave out rows with missing values, and count them"
    )
    table = parser.add_argument_group("the file's format, where it is not recognised")
    table.add_argument("--sep", type=_separator, metavar="CHAR", help="the separator; \\t for a tab")
    table.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    table.add_argument("--encoding", metavar="NAME", help="such as cp1251")
    table.add_argument("--sheet", metavar="NAME", help="of a workbook that has several")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _gamma(text: str) -> float | str:
    return text if text == "cv" else _number(text, "a number or cv")


def _numbers(text: str) -> list[float]:
    return [_number(part, "numbers") for part in text.split(",")]


def _bounds(text: str) -> tuple[str, float | None, float | None]:
    name, _, sides = text.rpartition("=")
    if sides.count(":") != 1:
        raise argparse.ArgumentTypeError(f"must be LOW:HIGH or NAME=LOW:HIGH, not {text!r}")
    low, high = (_number(side, "numbers") if side.strip() else None for side in sides.split(":"))
    return name, low, high


def _number(text: str, expected: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"takes {expected}, not {text!r}") from None


def _setting(text: str) -> tuple[str, Any]:
    key, is_set, value = (part.strip() for part in text.partition("="))
    if not is_set:
        raise argparse.ArgumentTypeError(f"must be KEY=VALUE, not {text!r}")
    try:
        return key, float(value)
    except ValueError:
        return key, {"true": True, "false": False}.get(value.lower(), value)


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)


def _separator(text: str) -> str:
    separator = text.replace("\\t", "\t")
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError(f"must be one character other than a quote, not {text!r}")
    return separator
