"""The arguments that name a table, for every command that reads one."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING

from dcvx._cli import argument_types
from dcvx._cli.console import say

if TYPE_CHECKING:
    from dcvx._files.input_files import Files

_KINDS = ("totals", "hidden", "comments", "levels")


def add_table_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="CSV, Excel, Parquet or another table; a glob; or - for standard input"
    )
    parser.add_argument(
        "--drop-missing", action="store_true", help="leave out rows with missing values, and count them"
    )
    table = parser.add_argument_group("the file's format, where it is not recognised")
    table.add_argument("--sep", type=argument_types.separator, metavar="CHAR", help="the separator; \\t for a tab")
    table.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    table.add_argument("--encoding", metavar="NAME", help="such as cp1251")
    table.add_argument("--sheet", metavar="NAME", help="of a workbook that has several")
    table.add_argument("--header", type=_line, metavar="LINE", help="the line with the columns' names, or none")
    table.add_argument("--comment", metavar="TEXT", help="leave out every line that starts with this")
    table.add_argument("--percent-as-fraction", action="store_true", help="read 12%% as 0.12, not as 12")
    table.add_argument(
        "--drop-rows",
        action="append",
        default=[],
        metavar="LABEL",
        help="leave out the rows labelled so, such as World",
    )
    table.add_argument(
        "--as-is",
        type=_kinds,
        action="extend",
        default=[],
        metavar="KIND,KIND",
        help="use these as they stand: totals, hidden (rows), comments, levels (spelt differently), or all",
    )


def open_table(arguments: Namespace, expected: Iterable[str] = ()) -> "Files":
    """`expected` are names of columns, besides any --target, by which a header of numbers is known."""
    from dcvx._files.input_files import Files
    from dcvx._files.table import ReadOptions

    given = ReadOptions(
        arguments.encoding,
        arguments.sep,
        arguments.decimal,
        arguments.sheet,
        arguments.header,
        arguments.comment,
        arguments.percent_as_fraction,
        tuple(arguments.drop_rows),
        frozenset(arguments.as_is),
        frozenset(filter(None, [*expected, getattr(arguments, "target", None)])),
    )
    return Files(arguments.files, given, say, arguments.drop_missing)


def _line(text: str) -> int:
    return 0 if text.lower() in ("none", "0") else argument_types.count(text)


def _kinds(text: str) -> list[str]:
    kinds = list(_KINDS) if text == "all" else argument_types.names(text)
    if not set(kinds) <= set(_KINDS):
        raise ArgumentTypeError(f"takes {', '.join(_KINDS)} or all, not {text!r}")
    return kinds
