"""`dcvx fit`: from its flags and a table's header to an estimator, and from the table's rows to a model."""

from argparse import Namespace
from collections.abc import Callable
from inspect import signature
from typing import Any

import dcvx
from dcvx._cli.columns import Roles, means_all, open_files, roles_of, with_survey_if_needed
from dcvx._cli.console import DONE, STOPPED_EARLY, chosen_cluster, say_dropped, say_warning, warnings_said
from dcvx._cli.earlier_reading import adopt_earlier_reading
from dcvx._cli.results import print_result
from dcvx._common.errors import InputError, MissingValueError, OtherFitError, listing, warn
from dcvx._diagnostics.observers import observers_of_fit
from dcvx._files.input_files import Files
from dcvx._files.table import Table
from dcvx._fitting.fit import fit_model
from dcvx._ingest.rows import Rows
from dcvx._model.interface import FittedModel
from dcvx._parameters.certified_options import DEFAULTS, checked_options
from dcvx._problem.options import Columns
from dcvx._store.models import replaceable
from dcvx._store.root import check_usable

# The flags of these parameters have the same names, and are passed on as they are if they are given.
_SAME_NAMES = (
    *("shape", "lipschitz", "homogeneous", "value_bounds", "through", "loss", "tau", "delta", "gamma", "gammas", "cv"),
    *("random_state", "method", "block_solver", "block_size", "tol", "max_iter", "max_time", "max_points"),
)
_FLAGS = {name: f"--{name.replace('_', '-')}" for name in _SAME_NAMES} | {
    "standardize": "--no-standardize",
    "method_options": "--method-option",
    "n_planes": "--planes",
}
_UNSET = {"homogeneous": False, "standardize": True}  # The other flags are None unless they are given.


def fit(arguments: Namespace) -> int:
    files = open_files(arguments)
    roles = roles_of(arguments, files.first, _named_features(arguments, files.first))
    try:
        return _fit(arguments, files, roles)
    except (OtherFitError, MissingValueError):  # The missing value may be in a column that the store's fit lacks.
        may_resume = arguments.out is not None and not arguments.overwrite
        if not may_resume or (earlier := adopt_earlier_reading(arguments.out, files, roles)) is None:
            raise
    return _fit(arguments, files, earlier)


def _fit(arguments: Namespace, files: Files, roles: Roles) -> int:
    with roles.advice_on_cells(), warnings_said():
        # Everything that can be refused is refused before a cluster is started.
        columns = roles.columns(files)
        parameters = _parameters(arguments, files.first, roles)
        fit_rows = _prepared_fit(arguments, parameters, columns)
        rows = roles.rows(files, columns, on_trust=True)
        if arguments.out is not None:
            check_usable(parameters["store"])
        with chosen_cluster(arguments):
            model = with_survey_if_needed(fit_rows, rows, lambda: roles.rows(files, columns))
    say_dropped(model.notes.n_dropped, arguments)
    if arguments.json:  # Otherwise the summary has the hints.
        for hint in model.hints():
            say_warning(hint.worded(for_command=True))
    print_result(model, arguments.out, arguments.json)
    return STOPPED_EARLY if model.shortfall() else DONE


def _named_features(arguments: Namespace, table: Table) -> list[str]:
    """List the columns that are given a direction or a bound on their slope, and so are meant as features."""
    directed = [word for word in arguments.increasing + arguments.decreasing if not means_all(table, word)]
    bounded = [name for name, _, _ in arguments.slope_bounds if name]
    return [table.find(name) for name in directed + bounded]


def _parameters(arguments: Namespace, table: Table, roles: Roles) -> dict[str, Any]:
    """Turn the flags that were given into the parameters of an estimator."""
    flags = vars(arguments) | {"method_options": dict(arguments.method_option) or None}
    if arguments.through:
        flags["through"] = tuple(zip(*arguments.through, strict=True))
    return {name: flags[name] for name in _FLAGS if flags[name] is not _UNSET.get(name)} | {
        "monotonic_cst": _directions(table, roles, arguments),
        "slope_bounds": _slope_bounds(table, roles.convex, arguments.slope_bounds),
        "linear_features": roles.linear,
        "store": store_of(arguments),
        "verbose": not arguments.quiet,
    }


def _prepared_fit(arguments: Namespace, given: dict[str, Any], columns: Columns) -> Callable[[Rows], FittedModel]:
    """Check the parameters of the estimator that the flags ask for, and return a function that fits it to rows."""
    kind: Any
    if arguments.ensemble or arguments.n_planes:
        kind = dcvx.ConvexEnsemble if arguments.ensemble else dcvx.MaxAffineRegressor
        if unused := [_FLAGS[name] for name in given if name not in signature(kind).parameters]:
            flag = "--ensemble" if arguments.ensemble else "--planes"
            raise InputError(f"{flag} cannot be used with {listing(unused)}.")
    elif "random_state" in given:
        raise InputError("--random-state is for --ensemble and --planes. A certified fit has nothing random.")
    elif arguments.gamma == "cv":
        kind = dcvx.ConvexRegressorCV
        del given["gamma"]
    elif arguments.gammas or arguments.cv:
        raise InputError("--gammas and --cv are for --gamma cv.")
    else:
        return _plain_fit(DEFAULTS | given, columns)
    from dcvx._estimators import prepared_fit

    return prepared_fit(kind(**given), columns)


def _plain_fit(given: dict[str, Any], columns: Columns) -> Callable[[Rows], FittedModel]:
    """Prepare the fit of `ConvexRegressor` without scikit-learn, which is slower to import than a small fit is."""
    options = checked_options(given, columns)

    def fit_rows(rows: Rows) -> FittedModel:
        with observers_of_fit(given["verbose"], None) as observers:
            model = fit_model(rows, options, None, given["store"], observers, given["method"] == "auto")
            observers.model = model
        if shortfall := model.shortfall():
            warn(shortfall, UserWarning)
        return model

    return fit_rows


def store_of(arguments: Namespace) -> str | None:
    if arguments.overwrite and arguments.out is None:
        raise InputError("--overwrite replaces the store that --out names, so give --out too.")
    return replaceable(arguments.out) if arguments.overwrite else arguments.out


def _slope_bounds(table: Table, convex: list[str], given: list[tuple[str, Any, Any]]) -> tuple[dict[str, Any], ...]:
    """Give the lower and the upper bounds by feature. A bound by name overrides one for all."""
    lows, highs = {}, {}
    for name, low, high in sorted(given, key=lambda bound: bool(bound[0])):
        for feature in [table.find(name)] if name else convex:
            lows[feature], highs[feature] = low, high
    return lows, highs


def _directions(table: Table, roles: Roles, arguments: Namespace) -> dict[str, int]:
    """Give 1 for each increasing feature and -1 for each decreasing one. A direction by name overrides one for all."""
    by_name: dict[str, int] = {}
    for_all: dict[str, int] = {}
    for flag, direction in (("increasing", 1), ("decreasing", -1)):
        for word in getattr(arguments, flag):
            if means_all(table, word):
                directions, names = for_all, roles.convex
            else:
                directions, names = by_name, [table.find(word)]
            for name in names:
                if name not in roles.features:
                    raise InputError(
                        f"--{flag} names {name!r}, which is not among the features: {listing(roles.features)}."
                    )
                if directions.setdefault(name, direction) != direction:
                    raise InputError(f"Column {name!r} is in both --increasing and --decreasing.")
    return for_all | by_name
