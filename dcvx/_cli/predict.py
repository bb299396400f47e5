"""The commands that apply a stored fit to the rows of a table: `dcvx predict` and `dcvx score`."""

import json
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcvx._cli.columns import columns_in, kept_columns, open_files, target_in
from dcvx._cli.console import DONE, say, warnings_said
from dcvx._common.errors import InputError
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.runners import current_runner, local_runner
from dcvx._diagnostics.progress import row_counter
from dcvx._estimators import ConvexEnsemble, ConvexRegressor, ConvexRegressorCV, interval_function, load, model_of
from dcvx._estimators.base import Regressor
from dcvx._files.input_files import Records
from dcvx._files.output import NamedColumns, write_table
from dcvx._ingest.score import scores_of
from dcvx._kernels.jit import Floats

_ROWS_AT_ONCE = 50_000  # A large batch is cut up, so that there is progress to tell of within it.


def predict(arguments: Namespace) -> int:
    if arguments.target and not arguments.residual:
        raise InputError("--target is for --residual.")
    estimator = load(arguments.model)
    if arguments.smooth is not None:
        if not isinstance(estimator, ConvexRegressor | ConvexRegressorCV):
            raise InputError(f"A {type(estimator).__name__} cannot be smoothed, so leave out --smooth.")
        estimator = estimator.smooth(arguments.smooth)
    fitted = model_of(estimator).columns
    files = open_files(arguments, fitted.names or ())
    target = [target_in(files.first, fitted, arguments.target)] if arguments.residual else []
    columns = columns_in(files.first, fitted, target)
    with warnings_said():
        results = Results.asked_of(estimator, arguments, columns.convex_labels)
    kept = kept_columns(files.first, arguments.keep, results.names)
    batches = files.records(columns, target, list(kept.values()))
    write_table(predictions(results, batches, list(kept), arguments.quiet), arguments.out, files.paths)
    return DONE


def score(arguments: Namespace) -> int:
    model = model_of(load(arguments.model))
    files = open_files(arguments, model.columns.names or ())
    target = target_in(files.first, model.columns, arguments.target)
    weight = [] if arguments.weight is None else [files.first.find(arguments.weight)]
    rows = files.rows(columns_in(files.first, model.columns, [target, *weight]), target, weight)
    with current_runner(remote=rows.is_lazy) as runner:
        scores = scores_of(rows, model.surface, runner)
    if arguments.drop_missing:
        say(f"Dropped {scores.dropped:,} row(s) with missing values.")
    measures = scores.measures()
    if arguments.json:
        print(json.dumps(measures))
    else:
        print(f"Rows       {scores.rows:,}\nR-squared  {scores.r_squared:.4f}")
        print(f"RMSE       {measures['rmse']:.6g}\nMAE        {measures['mae']:.6g}")
    return DONE


class Results(NamedTuple):
    """What is computed for each row."""

    functions: list[Callable[[Floats, Runner], Floats]]
    names: list[str]  # These name the functions' columns, and then the residual if there is one.

    @classmethod
    def asked_of(cls, estimator: Regressor, arguments: Namespace, convex_names: Sequence[str]) -> "Results":
        surface = model_of(estimator).surface
        functions, names = [surface.values], ["prediction"]
        if arguments.interval is not None:
            if not isinstance(estimator, ConvexEnsemble):
                raise InputError(
                    f"A {type(estimator).__name__} has no intervals. Fit with --ensemble to get them, or fit each "
                    "end with --loss quantile."
                )
            functions.append(interval_function(estimator, arguments.interval))
            names += ["lower", "upper"]
        if arguments.gradient:
            functions.append(surface.gradients)
            names += [f"gradient_{name}" for name in convex_names]
        return cls(functions, names + ["residual"] * arguments.residual)

    def at(self, X: Floats) -> Floats:
        return np.column_stack([function(X, local_runner()) for function in self.functions])


def predictions(results: Results, batches: Iterator[Records], kept: list[str], quiet: bool) -> Iterator[NamedColumns]:
    """Make the output a batch at a time. A row that gets no prediction keeps its place, to line up with the input."""
    total, left_out, count = 0, 0, row_counter("predicting")
    for X, is_kept, y, copies in batches:
        table, places = np.full((len(is_kept), len(results.names)), np.nan), np.flatnonzero(is_kept)
        for first in range(0, len(X), _ROWS_AT_ONCE):
            values = results.at(X[first : first + _ROWS_AT_ONCE])
            table[places[first : first + len(values)], : values.shape[1]] = values
            if not quiet:
                count(len(values))
        if y is not None:
            table[:, -1] = y - table[:, 0]
        total, left_out = total + len(is_kept), left_out + len(is_kept) - len(X)
        columns: list[Any] = [*copies, *table.T]
        if len(is_kept):
            yield dict(zip([*kept, *results.names], columns, strict=True))
    if not total:
        yield dict.fromkeys([*kept, *results.names], np.zeros(0))
    if left_out:
        say(f"{left_out:,} row(s) have missing values or are not data, and their prediction is nan.")
