"""What each command does."""

import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from dcvx._checks import linear_positions
from dcvx._dataflow.placement import local_runner
from dcvx._diagnostics.summary import summary
from dcvx._errors import listing
from dcvx._estimators import ConvexRegressor, ConvexRegressorCV, load
from dcvx._estimators.base import Regressor
from dcvx._io.delimited import OpenQuoteError, TextFormat
from dcvx._io.files import Files
from dcvx._io.output import write_planes, write_predictions
from dcvx._io.table import Table
from dcvx._model import Model
from dcvx._store.root import check_usable

_OPTIMAL, _STOPPED_EARLY = 0, 3
_PASSED_ON = (
    *("shape", "lipschitz", "homogeneous", "loss", "tau", "standardize", "method", "block_solver", "block_size"),
    *("tol", "max_iter", "max_time", "max_points"),
)


def fit(arguments: Namespace) -> int:
    files = _open(arguments)
    table = files.first
    target, linear = table.find(arguments.target), [table.find(name) for name in arguments.linear]
    weight = [table.find(arguments.weight)] if arguments.weight is not None else []
    convex = [table.find(name) for name in arguments.features] or _other_number_columns(
        table, [target, *weight, *linear]
    )
    features = [name for name in convex if name not in linear] + linear
    used = [*features, target, *weight]
    if repeated := sorted({name for name in used if used.count(name) > 1}):
        raise ValueError(f"Column {repeated[0]!r} is given more than once among --target, --features and --weight.")
    estimator = _estimator(arguments, table, features, linear)

    # Everything that can be refused is, before a cluster is started.
    columns = files.columns(features, linear_positions(linear, len(features), features))
    estimator._options(columns)
    rows = files.rows(columns, target, weight)
    if arguments.out is not None:
        check_usable(arguments.out)

    with _cluster(arguments), warnings.catch_warnings():
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = lambda message, *_: _say(f"dcvx: warning: {message}")
        try:
            estimator._fit_rows(rows)
        except OpenQuoteError:
            _say("A quote is open where the file was cut for the workers, so it is read again in one piece.")
            estimator._fit_rows(files.rows(columns, target, weight, cut=False))
    _print_result(estimator._model, arguments.out, arguments.json)
    return _OPTIMAL if estimator.report_.status == "optimal" else _STOPPED_EARLY


def predict(arguments: Namespace) -> int:
    estimator = load(arguments.model)
    model = (estimator if arguments.smooth is None else estimator.smooth(arguments.smooth))._model
    files, columns = _open(arguments), model.columns
    if columns.names is None:
        names = [name for name in files.first.names if name]
        if len(names) != columns.count:
            raise ValueError(
                f"The fit has {columns.count} features without names, but the file has {len(names)} columns."
            )
        _say(f"The fit has no column names, so the columns are taken in order: {listing(names)}.")
        columns = replace(columns, names=names)
    batches = (model.surface.values(X, local_runner()) for X in files.features(columns))
    write_predictions(batches, arguments.out, files.paths)
    return _OPTIMAL


def compress(arguments: Namespace) -> int:
    estimator = load(arguments.model)
    smaller = estimator.compress(arguments.max_error)
    _say(f"Kept {len(smaller.planes()[0]):,} of {len(estimator.planes()[0]):,} planes.")
    if arguments.out is not None:
        smaller.save(arguments.out)
    else:
        write_planes(*smaller.planes(), smaller._model.columns.convex_labels)
    return _OPTIMAL


def info(arguments: Namespace) -> int:
    _print_result(load(arguments.model)._model, arguments.model, arguments.json)
    return _OPTIMAL


def _estimator(arguments: Namespace, table: Table, features: list[str], linear: list[str]) -> Regressor:
    given: dict[str, Any] = {name: value for name in _PASSED_ON if (value := getattr(arguments, name)) is not None}
    given |= {
        "monotonic_cst": _directions(table, features, arguments),
        "slope_bounds": _slope_bounds(table, [name for name in features if name not in linear], arguments.slope_bounds),
        "linear_features": linear,
        "method_options": dict(arguments.method_option),
        "store": arguments.out,
        "verbose": not arguments.quiet,
    }
    if arguments.gamma == "cv":
        return ConvexRegressorCV(**given, gammas=arguments.gammas, cv=arguments.cv)
    if arguments.gammas or arguments.cv:
        raise ValueError("--gammas and --cv are for --gamma cv.")
    return ConvexRegressor(**given, **{} if arguments.gamma is None else {"gamma": arguments.gamma})


def _slope_bounds(table: Table, convex: list[str], given: list[tuple[str, Any, Any]]) -> tuple[dict[str, Any], ...]:
    """A bound by name overrides one for all."""
    lows, highs = {}, {}
    for name, low, high in sorted(given, key=lambda bound: bool(bound[0])):
        for feature in [table.find(name)] if name else convex:
            lows[feature], highs[feature] = low, high
    return lows, highs


def _open(arguments: Namespace) -> Files:
    return Files(arguments.files, TextFormat(arguments.encoding, arguments.sep, arguments.decimal), _say)


def _other_number_columns(table: Table, taken: list[str]) -> list[str]:
    others = [(at, name) for at, name in enumerate(table.names) if name not in taken and table.kind(at) != "empty"]
    features = [table.find(name) for at, name in others if name and table.kind(at) == "numbers"]
    if not features:
        raise ValueError("The file has no other column of numbers to use as a feature.")
    _say(f"Features: {listing(features)}.")
    if left := [name or f"unnamed column {at + 1}" for at, name in others if name not in features]:
        _say(f"Left out, being text or unnamed: {listing(left)}.")
    return features


def _directions(table: Table, features: list[str], arguments: Namespace) -> dict[str, int]:
    directions: dict[str, int] = {}
    for flag, direction in (("increasing", 1), ("decreasing", -1)):
        for name in map(table.find, getattr(arguments, flag)):
            if name not in features:
                raise ValueError(f"--{flag} names {name!r}, which is not among the features: {listing(features)}.")
            if directions.setdefault(name, direction) != direction:
                raise ValueError(f"Column {name!r} is in both --increasing and --decreasing.")
    return directions


@contextmanager
def _cluster(arguments: Namespace) -> Iterator[None]:
    if not (arguments.workers or arguments.scheduler):
        yield
        return
    from dcvx._dataflow.cluster import connect, local_cluster  # slow, so only when asked for

    with local_cluster(arguments.workers) if arguments.workers else connect(arguments.scheduler) as client:
        _say(f"Dashboard: {client.dashboard_link}")
        if not client.nthreads():
            _say("The cluster has no workers yet. The fit waits for one.")
        yield


def _print_result(model: Model, location: str | None, as_json: bool) -> None:
    print(json.dumps(vars(model.report)) if as_json else summary(model, location))


def _say(message: str) -> None:
    print(message, file=sys.stderr)
