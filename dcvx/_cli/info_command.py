"""`dcvx info`."""

from argparse import ArgumentParser, Namespace

from dcvx._cli.console import DONE, print_result

SUMMARY = "describe a stored fit"
EXAMPLE = "dcvx info firms.zarr"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.zarr", help="a stored fit")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def run(arguments: Namespace) -> int:
    from dcvx._estimators import load

    print_result(load(arguments.model)._model, arguments.model, arguments.json)
    return DONE
