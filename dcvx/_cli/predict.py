"""The commands that apply a stored fit to the rows of a table: `dcvx predict` and `dcvx score`."""

import json
import math
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from dcvx._cli.columns import columns_in, kept_columns, open_files, target_in, with_survey_if_needed
from dcvx._cli.console import DONE, chosen_cluster, say, warnings_said
from dcvx._common.errors import InputError
from dcvx._dataflow.graph import Graph, Runner, split_evenly, unchanged
from dcvx._dataflow.runners import current_runner, local_runner
from dcvx._diagnostics.progress import progress_display, row_counter
from dcvx._estimators import ConvexEnsemble, ConvexRegressor, ConvexRegressorCV, interval_function, load, model_of
from dcvx._estimators.base import Regressor
from dcvx._files.input_files import Records
from dcvx._files.output import NamedColumns, check_table_path, write_table
from dcvx._ingest.score import scores_of
from dcvx._kernels.jit import Floats

_ROWS_AT_ONCE = 50_000  # A large batch is cut up, so that there is progress to tell of within it.
_MOST_BATCHES = 16  # With a cluster, no more than these are held at once.

Evaluated = tuple[Records, list[Floats]]  # These are some rows, and their results in parts.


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
        if arguments.out is not None:
            check_table_path(arguments.out, files.paths)
        batches = files.records(columns, target, list(kept.values()))
        with chosen_cluster(arguments), current_runner() as runner:
            output = predictions(results, batches, list(kept), runner, arguments.quiet)
            write_table(output, arguments.out, files.paths)
    return DONE


def score(arguments: Namespace) -> int:
    model = model_of(load(arguments.model))
    files = open_files(arguments, model.columns.names or ())
    target = target_in(files.first, model.columns, arguments.target)
    weight = [] if arguments.weight is None else [files.first.find(arguments.weight)]
    columns = columns_in(files.first, model.columns, [target, *weight])
    rows = files.rows(columns, target, weight, on_trust=True)
    with ExitStack() as stack:
        stack.enter_context(warnings_said())
        stack.enter_context(chosen_cluster(arguments))
        runner = stack.enter_context(current_runner(remote=rows.is_lazy))
        score_rows = partial(scores_of, function=model.surface, runner=runner)
        if rows.is_lazy and not arguments.quiet:
            score_rows = partial(score_rows, announce=stack.enter_context(progress_display())[1])
        scores = with_survey_if_needed(score_rows, rows, lambda: files.rows(columns, target, weight))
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


def predictions(
    results: Results, batches: Iterator[Records], kept: list[str], runner: Runner, quiet: bool
) -> Iterator[NamedColumns]:
    """Make the output a batch at a time. A row that gets no prediction keeps its place, to line up with the input."""
    total, left_out = 0, 0
    count = (lambda _: None) if quiet else row_counter("predicting")
    evaluated = _on_cluster(results, batches, runner, count) if runner.is_remote else _here(results, batches, count)
    for (X, is_kept, y, copies), values in evaluated:
        table = np.full((len(is_kept), len(results.names)), np.nan)
        if values:
            table[is_kept, : values[0].shape[1]] = np.concatenate(values)
        if y is not None:
            table[:, -1] = y - table[:, 0]
        total, left_out = total + len(is_kept), left_out + len(is_kept) - len(X)
        if len(is_kept):
            yield dict(zip([*kept, *results.names], [*copies, *table.T], strict=True))
    if not total:
        yield dict.fromkeys([*kept, *results.names], np.zeros(0))
    if left_out:
        say(f"{left_out:,} row(s) have missing values or are not data, and their prediction is nan.")


def _here(results: Results, batches: Iterator[Records], count: Callable[[int], None]) -> Iterator[Evaluated]:
    for batch in batches:
        values = []
        for first in range(0, len(batch.X), _ROWS_AT_ONCE):
            values.append(results.at(batch.X[first : first + _ROWS_AT_ONCE]))
            count(len(values[-1]))
        yield batch, values


def _on_cluster(
    results: Results, batches: Iterator[Records], runner: Runner, count: Callable[[int], None]
) -> Iterator[Evaluated]:
    """Evaluate a few batches at a time on the workers. This process reads and writes them, to keep their order."""
    shared = runner.share("planes", unchanged, results)
    while group := list(islice(batches, min(runner.slots, _MOST_BATCHES))):
        graph, tasks = Graph(), []
        for X, *_ in group:
            runs = split_evenly(len(X), math.ceil(runner.slots / len(group)))
            tasks.append([graph.add("predict", Results.at, shared, X[run.start : run.stop]) for run in runs if run])
        for batch, values in zip(group, runner.run_groups(graph, *tasks), strict=True):
            if values:  # A frontier warns if it is too low at some row, and a worker's warning would not be seen.
                results.functions[0](batch.X[[np.concatenate(values)[:, 0].argmin()]], local_runner())
            count(len(batch.X))
            yield batch, values
