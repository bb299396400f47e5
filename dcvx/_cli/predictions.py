"""The table that `dcvx predict` writes."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcvx._cli.console import say
from dcvx._common.errors import InputError
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.runners import local_runner
from dcvx._diagnostics.progress import row_counter
from dcvx._estimators.base import Regressor
from dcvx._files.input_files import Records
from dcvx._files.output import NamedColumns
from dcvx._kernels.jit import Floats

_ROWS_AT_ONCE = 50_000  # so that there is progress to tell of within a large batch


class Results(NamedTuple):
    """What is computed for each row."""

    functions: list[Callable[[Floats, Runner], Floats]]
    names: list[str]  # of the functions' columns, and then of the residual if there is one

    @classmethod
    def asked_of(cls, estimator: Regressor, arguments: Namespace, convex_names: Sequence[str]) -> "Results":
        surface = estimator._model.surface
        functions, names = [surface.values], ["prediction"]
        if arguments.interval is not None:
            if not hasattr(estimator, "_interval_ends"):
                raise InputError(
                    f"A {type(estimator).__name__} has no intervals. Fit with --ensemble to get them, or fit each "
                    "end with --loss quantile."
                )
            functions.append(estimator._interval_ends(arguments.interval))
            names += ["lower", "upper"]
        if arguments.gradient:
            functions.append(surface.gradients)
            names += [f"gradient_{name}" for name in convex_names]
        return cls(functions, names + ["residual"] * arguments.residual)

    def at(self, X: Floats) -> Floats:
        return np.column_stack([function(X, local_runner()) for function in self.functions])


def predictions(results: Results, batches: Iterator[Records], kept: list[str], quiet: bool) -> Iterator[NamedColumns]:
    """A row that gets no prediction keeps its place, so that the output lines up with the input."""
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
