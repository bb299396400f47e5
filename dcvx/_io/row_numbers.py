"""Columns that only number the rows, and so are no features unless the user names them."""

import re

import numpy as np
import pandas as pd

from dcvx._io.table import Note, Table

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
