"""Checks of the parameters that a user gave. Each error names the parameter at fault."""

import difflib
import math
import os
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from dcvx._common.errors import InputError, listing, unknown
from dcvx._fitting.cross_validation import DIGEST_PREFIX, Splits
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Ints

Rule = tuple[Callable[[Any], Any], str]  # A rule is a test, and what it asks for in words.
_LIKENESS_OF_A_SLIP = 0.83  # By difflib's measure, "covnex" is as near as this to "convex", and "nonconvex" is not.
_INSTEAD = {
    "shape": "One shape holds in all features, and a direction can be added to it. A feature with no shape can be a "
    "linear term of splines, as the manual's recipes show.",
    "loss": 'Least squares is "squared", and least absolute error is "quantile".',
}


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
    """Apply an estimator's own rules, and those for the parameters that several estimators have."""
    for name, (holds, expected) in {**rules, **_SHARED_RULES}.items():
        if name in given:
            require(holds(given[name]), name, given[name], expected)


def require(holds: Any, name: str, value: Any, expected: str) -> None:
    if not holds:
        raise InputError(f"{name} must be {expected}, not {value!r}.")


def check_choice(option: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not a choice. Only a misspelt one gets a guess at the choice that was meant."""
    if isinstance(value, str):
        if value in choices:
            return
        is_part = any(value.lower() in choice.split("-") for choice in choices)
        if is_part or difflib.get_close_matches(value.lower(), choices, cutoff=_LIKENESS_OF_A_SLIP):
            raise InputError(unknown(option, value, choices))
    refusal = f"{option}={value!r} is not offered. The choices are: {listing(list(choices))}."
    raise InputError(f"{refusal} {_INSTEAD.get(option, '')}".rstrip())


def checked_max_error(given: Any) -> float:
    require(is_number(given) and given > 0, "max_error", given, "a positive number, in the units of y")
    return float(given)


def checked_folds(cv: Any, rows: Rows) -> int | Splits:
    """Turn the parameter `cv` into a number of folds, or into the training and test rows of each split."""
    if cv is None or isinstance(cv, Integral):
        require(cv is None or int(cv) >= 2, "cv", cv, "at least 2")
        return int(cv or 5)
    if isinstance(cv, str) and cv.startswith(DIGEST_PREFIX):
        raise InputError("A store keeps only a digest of the splits that cv gave. To fit again, set cv again.")
    if rows.sample is None:
        raise InputError("For lazy input, cv must be a number of folds.")
    from sklearn.model_selection import check_cv  # It is slow to import, and most fits do without it.

    every_row, splits = np.arange(len(rows.sample.y)), check_cv(cv).split(rows.sample.X, rows.sample.y)
    try:
        folds = [(every_row[train], every_row[test]) for train, test in splits]
    except IndexError as error:
        raise InputError(f"cv names a row that X does not have: {error}.") from None
    if not folds:
        raise InputError("cv has no splits. A generator is used up by one fit, so give a list.")
    return folds


def fold_of_each_row(splits: Splits, count: int) -> Ints:
    """Give the split that holds out each row, and refuse splits that do not partition the rows."""
    fold_of_row = np.full(count, -1)
    for fold, (_, test) in enumerate(splits):
        fold_of_row[test] = fold
    trains_on_the_rest = all(
        np.array_equal(np.sort(train), np.flatnonzero(fold_of_row != fold)) for fold, (train, _) in enumerate(splits)
    )
    if (fold_of_row < 0).any() or not trains_on_the_rest:
        raise InputError("cv must hold out each row once and train on all the others, as KFold and GroupKFold do.")
    return fold_of_row
