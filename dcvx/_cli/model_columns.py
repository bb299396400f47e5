"""Finding a stored model's columns in a new table."""

from dataclasses import replace

from dcvx._cli.console import say
from dcvx._common.errors import listing
from dcvx._io.table import Table
from dcvx._problem.columns import Columns


def columns_in(table: Table, columns: Columns, taken: list[str]) -> Columns:
    """Features without names are the table's columns in order, but for those `taken` for something else."""
    if columns.names is not None:
        return columns
    names = [name for at, name in enumerate(table.names) if name and name not in taken and table.kind(at) != "index"]
    if len(names) != columns.count:
        besides = f" besides {listing(taken)}" if taken else ""
        raise ValueError(
            f"The fit has {columns.count} features without names, but the file has {len(names)} columns{besides}."
        )
    say(f"The fit has no column names, so the columns are taken in order: {listing(names)}.")
    return replace(columns, names=names)


def target_in(table: Table, columns: Columns, given: str | None) -> str:
    if (name := given or columns.target) is None:
        raise ValueError("The fit does not know the name of its target. Give it with --target.")
    try:
        return table.find(name)
    except ValueError as error:
        raise ValueError(f"The true values are needed, and --target names their column. {error}") from None
