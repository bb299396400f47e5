"""Which of the options that no function can meet are at fault."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dcvx._problem.options import Options


def conflict_in(options: Options, is_feasible: Callable[[Options], bool]) -> str:
    """Leave out each part in turn, for good if the rest is still infeasible. No part of what remains is spare."""

    def try_without(name: str, setting: Any) -> None:
        nonlocal options
        if setting != getattr(options, name) and not is_feasible(fewer := replace(options, **{name: setting})):
            options = fewer

    on_slopes = {"lipschitz": None, "slope_bounds": None, "monotonic_cst": [0] * len(options.monotonic_cst)}
    for name, free in on_slopes.items():
        try_without(name, free)
    for whole in options.constraints:
        for part in reversed(range(whole.n_parts)):
            if setting := getattr(options, whole.name):
                try_without(whole.name, whole.of(setting).without(part))
    culprits = [
        *map(str, options.constraints),
        *(name for name, free in on_slopes.items() if getattr(options, name) != free),
    ]
    return f"No {options.shape} function can meet all of this: {'; '.join(culprits)}. Change or leave out one of them."
