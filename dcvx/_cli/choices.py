"""From the flags of `dcvx fit` and a table's header to the columns to read and the estimator to fit.

What `dcvx fit` asks of an estimator, and the commonest fit without one.

scikit-learn, on which the estimators are built, takes longer to import than a small table takes to read and fit.
"""

from argparse import Namespace
from collections.abc import Callable, Collection
from inspect import signature
from typing import Any, NamedTuple, Protocol

import dcvx
from dcvx._cli.columns import means_all, row_numbers
from dcvx._common.errors import InputError, listing
from dcvx._common.events import Observers
from dcvx._files.table import Note, Table
from dcvx._fitting.fit import fit_model
from dcvx._ingest.rows import Rows
from dcvx._model.interface import FittedModel
from dcvx._parameters.certified_options import DEFAULTS, checked_options
from dcvx._problem.options import Columns, Options
from dcvx._store.root import Replaceable


class Fitter(Protocol):
    def _options(self, columns: Columns) -> Any: ...

    def _fit_model(self, rows: Rows, options: Any, observers: Observers) -> FittedModel: ...


class PlainFit:
    """Takes the parameters of `ConvexRegressor`, and makes its model."""

    def __init__(self, **given: Any) -> None:
        self._given = DEFAULTS | given

    def _options(self, columns: Columns) -> Options:
        return checked_options(self._given, columns)

    def _fit_model(self, rows: Rows, options: Options, observers: Observers) -> FittedModel:
        return fit_model(rows, options, None, self._given["store"], observers, self._given["method"] == "auto")


_FLAGS = {  # those that are passed on as they are, by parameter
    **{
        name: f"--{name.replace('_', '-')}"
        for names in (
            ("shape", "lipschitz", "homogeneous", "loss", "tau", "delta", "gamma", "gammas", "cv", "random_state"),
            ("value_bounds", "through"),
            ("method", "block_solver", "block_size", "tol", "max_iter", "max_time", "max_points"),
        )
        for name in names
    },
    "standardize": "--no-standardize",
    "method_options": "--method-option",
    "n_planes": "--planes",
}
_UNSET = {"homogeneous": False, "standardize": True}  # the other flags are None unless they are given
_REASONS = {"text": "text", "empty": "empty", "index": "an index"}


class Roles(NamedTuple):
    """Columns, as the header spells them."""

    features: list[str]  # with the linear ones last
    linear: list[str]
    categorical: list[str]  # those of them that were said to be
    target: str
    weight: list[str]  # one or none


def roles_of(arguments: Namespace, table: Table, note: Note, spared: Collection[str] = ()) -> Roles:
    """The `spared` columns are features only if they are named as such."""
    target, linear = table.find(arguments.target), [table.find(name) for name in arguments.linear]
    categorical = [table.find(name) for name in arguments.categorical]
    linear += [name for name in categorical if name not in linear]
    weight = [table.find(arguments.weight)] if arguments.weight is not None else []
    convex = [table.find(name) for name in arguments.features] or _other_numbers(
        table, [target, *weight, *linear, *spared], note
    )
    features = [name for name in convex if name not in linear] + linear
    used = [*features, target, *weight]
    if repeated := sorted({name for name in used if used.count(name) > 1}):
        raise InputError(f"Column {repeated[0]!r} is given more than once among --target, --features and --weight.")
    return Roles(features, linear, categorical, target, weight)


def estimator_of(arguments: Namespace, table: Table, roles: Roles) -> Fitter:
    features, linear = roles.features, roles.linear
    flags = vars(arguments) | {"method_options": dict(arguments.method_option) or None}
    flags["through"] = arguments.through and tuple(zip(*arguments.through, strict=True))
    given: dict[str, Any] = {name: flags[name] for name in _FLAGS if flags[name] is not _UNSET.get(name)}
    kind = _kind_of(arguments, given)
    return kind(
        **{name: value for name, value in given.items() if (name, value) != ("gamma", "cv")},
        monotonic_cst=_directions(table, roles, arguments),
        slope_bounds=_slope_bounds(table, [name for name in features if name not in linear], arguments.slope_bounds),
        linear_features=linear,
        store=store_of(arguments),
        verbose=not arguments.quiet,
    )


def _kind_of(arguments: Namespace, given: Collection[str]) -> Callable[..., Fitter]:
    """The estimator that the flags ask for. A flag that it has no use for is refused."""
    if arguments.ensemble or arguments.n_planes:
        kind, flag = (
            (dcvx.ConvexEnsemble, "--ensemble") if arguments.ensemble else (dcvx.MaxAffineRegressor, "--planes")
        )
        if unused := [_FLAGS[name] for name in given if name not in signature(kind).parameters]:
            raise InputError(f"{flag} cannot be used with {listing(unused)}.")
        return kind
    if "random_state" in given:
        raise InputError("--random-state is for --ensemble and --planes. A certified fit has nothing random.")
    if arguments.gamma != "cv" and (arguments.gammas or arguments.cv):
        raise InputError("--gammas and --cv are for --gamma cv.")
    return dcvx.ConvexRegressorCV if arguments.gamma == "cv" else PlainFit


def store_of(arguments: Namespace) -> str | None:
    if arguments.overwrite and arguments.out is None:
        raise InputError("--overwrite replaces the store that --out names, so give --out too.")
    return Replaceable(arguments.out) if arguments.overwrite else arguments.out


def _slope_bounds(table: Table, convex: list[str], given: list[tuple[str, Any, Any]]) -> tuple[dict[str, Any], ...]:
    """A bound by name overrides one for all."""
    lows, highs = {}, {}
    for name, low, high in sorted(given, key=lambda bound: bool(bound[0])):
        for feature in [table.find(name)] if name else convex:
            lows[feature], highs[feature] = low, high
    return lows, highs


def _directions(table: Table, roles: Roles, arguments: Namespace) -> dict[str, int]:
    """A direction by name overrides one for all."""
    by_name: dict[str, int] = {}
    for_all: dict[str, int] = {}
    for flag, direction in (("increasing", 1), ("decreasing", -1)):
        for word in getattr(arguments, flag):
            if means_all(table, word):
                directions, names = for_all, [name for name in roles.features if name not in roles.linear]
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


def _other_numbers(table: Table, taken: list[str], note: Note) -> list[str]:
    others = [(at, name, table.kind(at)) for at, name in enumerate(table.names) if name not in taken]
    numbers = [table.find(name) for _, name, kind in others if kind == "numbers"]
    if not numbers:
        raise InputError("The file has no other column of numbers to use as a feature.")
    counting = row_numbers(table, numbers, note)
    features = [name for name in numbers if name not in counting]
    note(f"Features: {listing(features)}.")
    left = [
        f"{name or f'column {at + 1}'} ({_REASONS[kind]})"
        for at, name, kind in others
        if kind != "numbers" and (name or kind != "empty")
    ]
    if left:
        note(f"Left out: {listing(left)}.")
    if counting:
        note(f"Left out as row numbers: {listing(counting)}. --features can name them.")
    return features
