"""What each command does."""

import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from dcvx._cli.choices import estimator_of, roles_of
from dcvx._common.errors import listing
from dcvx._dataflow.placement import local_runner
from dcvx._diagnostics.summary import Summary
from dcvx._estimators import load
from dcvx._io.delimited.reader import OpenQuoteError, TextFormat
from dcvx._io.files import Files
from dcvx._io.output import write_page, write_planes, write_predictions
from dcvx._kernels.jit import Flags, Floats
from dcvx._model.interface import FittedModel
from dcvx._problem.columns import linear_positions
from dcvx._store.root import check_usable

_OPTIMAL, _STOPPED_EARLY = 0, 3


def fit(arguments: Namespace) -> int:
    files = _open(arguments)
    features, linear, categorical, target, weight = roles = roles_of(arguments, files.first, _say)
    estimator = estimator_of(arguments, files.first, roles)

    # Everything that can be refused is, before a cluster is started.
    columns = files.columns(features, linear_positions(linear, len(features), features), target, categorical)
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
    if arguments.drop_missing:
        _say(f"Dropped {estimator._model.identity['n_dropped']:,} row(s) with missing values.")
    for hint in estimator._model.hints() if arguments.json else ():  # the summary has them otherwise
        _say(f"dcvx: warning: {hint.worded(for_command=True)}")
    _print_result(estimator._model, arguments.out, arguments.json)
    return _OPTIMAL if estimator.report_.status == "optimal" else _STOPPED_EARLY


def predict(arguments: Namespace) -> int:
    estimator = load(arguments.model)
    model = (estimator if arguments.smooth is None else estimator.smooth(arguments.smooth))._model
    files, columns = _open(arguments), model.columns
    if columns.names is None:
        names = [name for at, name in enumerate(files.first.names) if name and files.first.kind(at) != "index"]
        if len(names) != columns.count:
            raise ValueError(
                f"The fit has {columns.count} features without names, but the file has {len(names)} columns."
            )
        _say(f"The fit has no column names, so the columns are taken in order: {listing(names)}.")
        columns = replace(columns, names=names)
    write_predictions(_predictions(model, files.features(columns)), arguments.out, files.paths)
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


def report(arguments: Namespace) -> int:
    from dcvx._cli.html_report import html_report  # matplotlib is slow to import

    write_page(html_report(load(arguments.model)), arguments.out)
    _say(f"Wrote {arguments.out}.")
    return _OPTIMAL


def _open(arguments: Namespace) -> Files:
    given = TextFormat(arguments.encoding, arguments.sep, arguments.decimal, arguments.sheet)
    return Files(arguments.files, given, _say, arguments.drop_missing)


def _predictions(model: FittedModel, batches: Iterator[tuple[Floats, Flags]]) -> Iterator[Floats]:
    """A row that is dropped keeps its place, so that the output lines up with the input."""
    dropped = 0
    for X, is_kept in batches:
        predictions, dropped = np.full(len(is_kept), np.nan), dropped + len(is_kept) - len(X)
        predictions[is_kept] = model.surface.values(X, local_runner())
        yield predictions
    if dropped:
        _say(f"{dropped:,} row(s) have missing values, and their prediction is nan.")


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


def _print_result(model: FittedModel, location: str | None, as_json: bool) -> None:
    print(json.dumps(model.as_json()) if as_json else Summary.of(model, location, for_command=True))


def _say(message: str) -> None:
    print(message, file=sys.stderr)
