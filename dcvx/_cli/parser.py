"""The table of commands, and the parser that is built from it.

A command is a module with a `SUMMARY`, an `EXAMPLE`, `add_arguments(parser)`, and `run(arguments)`, which returns the
exit status. It imports numpy and the rest of dcvx inside `run`, as that takes seconds which `--help` should not wait
for. The tests run the examples in the table's order, in a folder that holds `firms.csv`.
"""

from argparse import ArgumentParser, RawDescriptionHelpFormatter

from dcvx import __version__
from dcvx._cli import (
    compress_command,
    fit_command,
    frontier_command,
    info_command,
    predict_command,
    report_command,
    score_command,
)

COMMANDS = {
    "fit": fit_command,
    "frontier": frontier_command,
    "predict": predict_command,
    "score": score_command,
    "compress": compress_command,
    "info": info_command,
    "report": report_command,
}
_EXIT_STATUS = (
    "Exit status: 0 done and optimal, 1 failed, 2 bad input or usage,\n3 stopped before the tolerance was proved."
)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="dcvx",
        description="Fit a convex or concave function by least squares, with a proof of how near optimal it is.",
        epilog=_EXIT_STATUS,
        allow_abbrev=False,  # a later option would make a script's abbreviation ambiguous
    )
    parser.add_argument("--version", action="version", version=f"dcvx {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=command.SUMMARY,
            description=f"{command.SUMMARY}\n\nexample:\n  {command.EXAMPLE}",
            epilog=_EXIT_STATUS,
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.add_arguments(subparser)
    return parser
