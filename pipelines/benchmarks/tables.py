"""Markdown tables, written as their rows are measured."""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

Rows = Iterator[list[str]]  # the header first


def write_tables(path: Path, preface: str, tables: Iterable[tuple[str, Rows]]) -> None:
    """To the file, and to standard output."""
    with path.open("w", encoding="utf-8") as file:

        def write(line: str) -> None:
            for stream in (file, sys.stdout):
                print(line, file=stream, flush=True)

        write(preface)
        for title, rows in tables:
            write(f"\n## {title}\n")
            for at, row in enumerate(rows):
                write(f"| {' | '.join(row)} |" + ("" if at else "\n" + "|---" * len(row) + "|"))
