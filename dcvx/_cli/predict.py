"""The commands that apply a stored fit to the rows of a table: `dcvx predict` and `dcvx score`."""

import json
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from dcvx._cli.columns import columns_in, kept_columns, open_files, target_in, with_survey_if_needed
from dcvx._cli.console import DONE, chosen_cluster, say, say_dropped, warnings_said
from dcvx._common.errors import InputError, rounded
from dcvx._common.events import Announce
from dcvx._dataflow.graph import Graph, Runner, unchanged
from dcvx._dataflow.runners import current_client, current_runner, local_runner
from dcvx._diagnostics.progress import occasional_lines
from dcvx._estimators import ConvexEnsemble, ConvexRegressor, ConvexRegressorCV, interval_function, load, model_of
from dcvx._estimators.base import Regressor
from dcvx._files.input_files import Records
from dcvx._files.output import NamedColumns, check_table_path, write_table
from dcvx._frontier.scores import FrontierSurface
from dcvx._ingest.score import scores_of
from dcvx._kernels.jit import Floats
from dcvx._model.interface import Function

_ROWS_AT_ONCE = 50_000  # A large batch is cut into parts, each of which is a task and a step of the progress.
_MOST_PARTS = 32  # No more than these are held at once, however large the cluster is.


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
        # Without a cluster the parts go one at a time, and the function itself uses the threads.
        with chosen_cluster(arguments), current_runner(parallel=current_client() is not None) as runner:
            output = predictions(results, batches, list(kept), runner, occasional_lines(arguments.quiet))
            write_table(output, arguments.out, files.paths)
    return DONE


def score(arguments: Namespace) -> int:
    model = model_of(load(arguments.model))
    files = open_files(arguments, model.columns.names or ())
    target = target_in(files.first, model.columns, arguments.target)
    weight = [] if arguments.weight is None else [files.first.find(arguments.weight)]
    columns = columns_in(files.first, model.columns, [target, *weight])
    rows = files.rows(columns, target, weight, on_trust=True)
    with warnings_said(), chosen_cluster(arguments), current_runner(remote=rows.is_lazy) as runner:
        announce = occasional_lines(arguments.quiet)
        score_rows = partial(scores_of, function=model.surface, runner=runner, announce=announce)
        scores = with_survey_if_needed(score_rows, rows, lambda: files.rows(columns, target, weight))
    say_dropped(scores.dropped, arguments)
    measures = scores.measures()
    if arguments.json:
        print(json.dumps(measures))
    else:
        print(f"Rows       {scores.rows:,}\nR-squared  {scores.r_squared:.4f}")
        print(f"RMSE       {rounded(measures['rmse'])}\nMAE        {rounded(measures['mae'])}")
    return DONE


class Results(NamedTuple):
    """The functions that `dcvx predict` applies to each row, and the names of their columns."""

    surface: Function
    further: list[Callable[[Floats, Runner], Floats]]
    names: list[str]  # These name the prediction, the further columns, and then the residual if there is one.

    @classmethod
    def asked_of(cls, estimator: Regressor, arguments: Namespace, convex_names: Sequence[str]) -> "Results":
        surface = model_of(estimator).surface
        further, names = [], ["prediction"]
        if arguments.interval is not None:
            if not isinstance(estimator, ConvexEnsemble):
                raise InputError(
                    f"A {type(estimator).__name__} has no intervals. Fit with --ensemble to get them, or fit each "
                    "end with --loss quantile."
                )
            further.append(interval_function(estimator, arguments.interval))
            names += ["lower", "upper"]
        if arguments.gradient:
            further.append(surface.gradients)
            names += [f"gradient_{name}" for name in convex_names]
        return cls(surface, further, [*names, "residual"] if arguments.residual else names)

    def table(self, X: Floats, is_kept: np.ndarray, y: Floats | None) -> Floats:
        """Compute the columns. A row that gets no prediction keeps its place, to line up with the input."""
        table = np.full((len(is_kept), len(self.names)), np.nan)
        if len(X):
            values = np.column_stack([function(X, local_runner()) for function in (self.surface.values, *self.further)])
            table[is_kept, : values.shape[1]] = values
        if y is not None:
            table[:, -1] = y - table[:, 0]
        return table


def predictions(
    results: Results, batches: Iterator[Records], kept: list[str], runner: Runner, announce: Announce
) -> Iterator[NamedColumns]:
    """Make the output a few parts at a time. This process reads and writes them, to keep their order."""
    total, predicted = 0, 0
    shared, parts = runner.share("send-model", unchanged, results), _parts_of(batches)
    while group := list(islice(parts, min(runner.slots, _MOST_PARTS))):
        graph = Graph()
        tasks = [graph.add("predict", Results.table, shared, part.X, part.is_kept, part.y) for part in group]
        for (X, is_kept, _, copies), table in zip(group, runner.run(graph, tasks), strict=True):
            if runner.is_remote and len(X) and isinstance(results.surface, FrontierSurface):
                # A frontier warns if it is too low at some row, and a worker's warning is not seen.
                results.surface.values(X[[table[is_kept, 0].argmin()]])
            total, predicted = total + len(is_kept), predicted + len(X)
            announce("predicting", f"{total:,} rows so far")
            yield dict(zip([*kept, *results.names], [*copies, *table.T], strict=True))
    if not total:
        yield dict.fromkeys([*kept, *results.names], np.zeros(0))
    if predicted < total:
        say(f"{total - predicted:,} row(s) have missing values or are not data, and their prediction is nan.")


def _parts_of(batches: Iterator[Records]) -> Iterator[Records]:
    for X, is_kept, y, copies in batches:
        for first in range(0, len(is_kept), _ROWS_AT_ONCE):
            rows, kept_before = slice(first, first + _ROWS_AT_ONCE), is_kept[:first].sum()
            features = X[kept_before : kept_before + is_kept[rows].sum()]
            yield Records(features, is_kept[rows], None if y is None else y[rows], [cells[rows] for cells in copies])
