"""`dcvx report`."""

from argparse import ArgumentParser, Namespace

from dcvx._cli.console import DONE, say

SUMMARY = "write a stored fit's pictures and certificate as a web page"
EXAMPLE = "dcvx report firms.zarr --out firms.html"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.zarr", help="a stored fit")
    parser.add_argument("--out", default="report.html", metavar="FILE.html", help="default report.html")


def run(arguments: Namespace) -> int:
    from dcvx._cli.html_report import html_report
    from dcvx._estimators import load
    from dcvx._files.output import write_page

    write_page(html_report(load(arguments.model)), arguments.out)
    say(f"Wrote {arguments.out}.")
    return DONE
