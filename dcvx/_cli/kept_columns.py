"""The columns of the input that `--keep` copies beside a command's results."""

from collections.abc import Sequence
from itertools import count

from dcvx._cli.console import say
from dcvx._io.table import Table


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
