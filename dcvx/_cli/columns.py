"""Columns that only number the rows, and so are no features unless the user names them.

Finding a stored model's columns in a new table.

The columns of the input that `--keep` copies beside a command's results.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd

from dcvx._cli.console import say
from dcvx._common.errors import InputError, listing
from dcvx._files.table import Note, Table
from dcvx._problem.options import Columns

_NUMBERING = re.compile(
    r"(.*[ _.-])?(#|№|n[°º]|no|nr|num|number|nummer|numéro|número|id|idx|index|row|rownum|obs|record|serial|case|s/n|"
    r"sn|lp|zeile|ligne|fila|序号|编号|番号|번호)\.?",
    re.IGNORECASE,
)
_QUANTITY = re.compile(
    r"[a-z]\d*|(.*[ _.-])?(time|trend|period|step|epoch|second|minute|hour|day|week|month|quarter|year|age|size|dose|"
    r"quantity|count|zeit|tag|monat|jahr|jour|mois|année|día|mes|año)s?([ _.(-].*)?",
    re.IGNORECASE,
)
_FEWEST_ROWS = 5
_MOST_ROWS = 1000


def row_numbers(table: Table, names: list[str], note: Note) -> list[str]:
    """Those of these columns that count 1, 2, 3 or have such a name as "No." and rise. A time may count so too."""
    batch = None if table.is_array else next((batch for piece in table.pieces(names, False) for batch in piece()), None)
    found = []
    for name, column in zip(names, batch.columns if batch else (), strict=False):
        values = pd.to_numeric(pd.Series(column[:_MOST_ROWS]), errors="coerce").dropna().to_numpy(float)
        if len(values) < _FEWEST_ROWS or not np.isfinite(values).all() or (values % 1).any():
            continue
        steps = np.diff(values)
        counts = (
            (values[:2] <= 1).any() and values.min() >= 0 and np.mean(steps == 1) >= 0.8 and np.mean(steps > 0) > 0.95
        )
        is_named = (
            _NUMBERING.fullmatch(name) and (np.mean(steps == 1) >= 0.5 or name.lower() == "id") and (steps > 0).all()
        )
        if is_named or (counts and not _QUANTITY.fullmatch(name)):
            found.append(name)
        elif counts:
            note(f"Column {name!r} counts up like a row number, and is a feature. --features leaves it out.")
    if len(found) == len(names):
        note(f"Column {names[0]!r} counts up like a row number, but there is no other feature.")
        return []
    return found


def columns_in(table: Table, columns: Columns, taken: list[str]) -> Columns:
    """Features without names are the table's columns in order, but for those `taken` for something else."""
    if columns.names is not None:
        return columns
    names = [name for at, name in enumerate(table.names) if name and name not in taken and table.kind(at) != "index"]
    if len(names) != columns.count:
        besides = f" besides {listing(taken)}" if taken else ""
        raise InputError(
            f"The fit has {columns.count} features without names, but the file has {len(names)} columns{besides}."
        )
    say(f"The fit has no column names, so the columns are taken in order: {listing(names)}.")
    return replace(columns, names=names)


def target_in(table: Table, columns: Columns, given: str | None) -> str:
    if (name := given or columns.target) is None:
        raise InputError("The fit does not know the name of its target. Give it with --target.")
    try:
        return table.find(name)
    except ValueError as error:
        raise InputError(f"The true values are needed, and --target names their column. {error}") from None


def kept_columns(table: Table, given: Sequence[str], results: Sequence[str]) -> dict[str, int]:
    """Their positions, by the names that they get in the output. None takes the name of a result or of another."""
    positions: list[int] = []
    for word in given:
        positions += range(len(table.names)) if means_all(table, word) else [table.position(word)]
    kept: dict[str, int] = {}
    for at in dict.fromkeys(positions):
        if not table.names[at] and table.kind(at) == "empty":
            continue
        name = wanted = table.names[at] or f"column_{at + 1}"
        if name in results or name in kept:
            others = (f"{wanted}_{number}" for number in count(1))
            name = next(other for other in others if other not in {*results, *kept, *table.names})
            say(f"The output has another column {wanted!r}, so column {at + 1} of the input is named {name!r} there.")
        kept[name] = at
    return kept


def means_all(table: Table, word: str) -> bool:
    return word.casefold() == "all" and not any(name.casefold() == "all" for name in table.names)
