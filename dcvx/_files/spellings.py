"""Categories that people typed: "North", "north" and "North " are one."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dcvx._common.errors import listing
from dcvx._files.numerals import is_missing
from dcvx._files.table import Note
from dcvx._io.cells import levels_of, spelling

_QUANTITY = re.compile(r"\W*\d[\d.,]*\s*[^\d\s]{0,8}")


def typed_levels(columns: Iterable[Any], name: str, merge: bool, note: Note) -> list[str]:
    """Find the levels of a column that comes in batches. The commonest spelling of each is its name."""
    counts = Counter[str]()

    def counted(column: Any) -> Any:
        if column.dtype.kind in "OU" and pd.api.types.infer_dtype(column) == "string":
            for value, count in pd.Series(column, copy=False).value_counts().items():
                counts[spelling(value)] += count
        return column

    levels, alike = levels_of(map(counted, columns), f"Column {name!r}"), defaultdict(list)
    for level in sorted(levels, key=counts.__getitem__, reverse=True):
        alike[_folded(level)].append(level)
    for level in filter(is_missing, levels):
        note(f"In column {name!r}, {level!r} is a category. If it means missing, empty those cells.")
    if merge and (merged := [" = ".join(map(repr, same)) for same in alike.values() if len(same) > 1]):
        start = f"In column {name!r}, some spellings differ only in letter case, spaces, a full stop or Unicode form"
        if len(alike) > 1:
            note(f"{start}, and are taken for the same level: {listing(merged, 5)}. --as-is levels keeps them apart.")
            return sorted(same[0] for same in alike.values())
        note(f"{start}. They are kept apart, because it has no others.")
    return levels


def look_like_quantities(levels: list[str]) -> bool:
    return 2 * sum(bool(_QUANTITY.fullmatch(level)) for level in levels) > len(levels)


def respelt(column: Any, levels: list[str]) -> tuple[Any, dict[str, str]]:
    """Replace other spellings of the levels in a column, and say which were replaced by what."""
    if column.dtype.kind not in "OU" or pd.api.types.infer_dtype(column) != "string":
        return column, {}
    codes, values = pd.factorize(column)
    keys, known = Counter(map(_folded, levels)), set(levels)
    by_key = {key: level for level in levels if keys[key := _folded(level)] == 1}
    changes = {
        value: by_key[key]
        for value in values
        if spelling(value) not in known and (key := _folded(spelling(value))) in by_key
    }
    return np.array([*(changes.get(value, value) for value in values), None], object)[codes], changes


def _folded(level: str) -> str:
    """Drop what does not tell two levels apart: case, spacing, invisible letters and a final full stop."""
    visible = "".join(letter for letter in unicodedata.normalize("NFKC", level) if unicodedata.category(letter) != "Cf")
    return re.sub(r"(?<=[^\W\d])\.$", "", " ".join(visible.casefold().split()))
