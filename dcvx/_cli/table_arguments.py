"""The arguments that name a table, for every command that reads one."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from dcvx._cli import argument_types
from dcvx._cli.console import say

if TYPE_CHECKING:
    from dcvx._io.files import Files


def add_table_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="CSV, TSV, Excel, Parquet, zarr or NetCDF; or a glob")
    parser.add_argument(
        "--drop-missing", action="store_true", help="leave out rows with missing values, and count them"
    )
    table = parser.add_argument_group("the file's format, where it is not recognised")
    table.add_argument("--sep", type=argument_types.separator, metavar="CHAR", help="the separator; \\t for a tab")
    table.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    table.add_argument("--encoding", metavar="NAME", help="such as cp1251")
    table.add_argument("--sheet", metavar="NAME", help="of a workbook that has several")


def open_table(arguments: Namespace) -> "Files":
    from dcvx._io.delimited.reader import TextFormat
    from dcvx._io.files import Files

    given = TextFormat(arguments.encoding, arguments.sep, arguments.decimal, arguments.sheet)
    return Files(arguments.files, given, say, arguments.drop_missing)
