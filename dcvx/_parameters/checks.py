"""Checks of the parameters that a user gave, whose errors name the one at fault."""

import math
import os
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from dcvx._common.errors import unknown

Rule = tuple[Callable[[Any], Any], str]  # a test, and what it asks for in words


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_ | Integral) and value in (0, 1)


_SHARED_RULES: dict[str, Rule] = {
    "verbose": (is_flag, "True or False"),
    "max_time": (lambda v: v is None or (is_number(v) and v > 0), "None or positive seconds"),
    "store": (lambda v: v is None or isinstance(v, str | os.PathLike), "a path or URL"),
    "callback": (lambda v: v is None or callable(v), "None or a function"),
}


def check_rules(given: Mapping[str, Any], rules: Mapping[str, Rule]) -> None:
    """An estimator's own rules, and those for the parameters that several estimators have."""
    for name, (holds, expected) in {**rules, **_SHARED_RULES}.items():
        if name in given:
            require(holds(given[name]), name, given[name], expected)


def require(holds: Any, name: str, value: Any, expected: str) -> None:
    if not holds:
        raise ValueError(f"{name} must be {expected}, not {value!r}.")


def check_choice(option: str, value: Any, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(unknown(option, value, choices))
