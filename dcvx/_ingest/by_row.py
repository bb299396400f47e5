"""The fit at each of the user's rows, and its score on them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from dcvx._dataflow.graph import Runner
from dcvx._ingest.reduce import EXACT_POINTS
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Floats
from dcvx._model.surface import Surface
from dcvx._problem.points import Finder, Sample


def fit_by_row(rows: Rows, lengths: list[int], X: Floats, surface: Surface, runner: Runner) -> tuple[Any, Any]:
    """Values and slopes, given the fit's points X. They are Dask arrays if the rows are lazy and many."""
    work, width = partial(_at_rows, Finder(X), surface), X.shape[1] + 1
    if rows.is_lazy and sum(lengths) > EXACT_POINTS:
        import dask.array as da  # slow, and most commands do without it

        tasks = (rows.task("fit-by-row", work, piece) for piece in range(len(lengths)))
        table = da.concatenate(
            [da.from_delayed(task, (length, width), float) for task, length in zip(tasks, lengths, strict=True)]
        )
        return table[:, 0], table[:, 1:]
    waves = rows.each("fit-by-row", lambda: work, runner, 8 * width * max(1, *lengths))
    whole = np.concatenate([part for wave in waves for part in wave])
    return whole[:, 0].copy(), whole[:, 1:].copy()


def r_squared_of(rows: Rows, surface: Surface, runner: Runner) -> float:
    waves = rows.each("score", lambda: partial(_sums_of_squares, surface), runner, 32)
    weight, offset, about_centre, residual = np.sum([sums for wave in waves for sums in wave], axis=0)
    total = about_centre - offset**2 / weight
    return float(1 - residual / total) if total > 0 else float(residual == 0)


def _sums_of_squares(surface: Surface, samples: Iterator[Sample]) -> Floats:
    sums = np.zeros(4)
    for X, y, weight, _ in samples:
        offsets = y - surface.scaling.y_centre
        sums += weight.sum(), weight @ offsets, weight @ offsets**2, weight @ (y - surface.values(X)) ** 2
    return sums


def _at_rows(finder: Finder, surface: Surface, samples: Iterator[Sample]) -> Floats:
    scaling = surface.scaling
    parts = [np.zeros((0, scaling.n_features + 1))]
    for sample in samples:
        # A point has a plane of its own, whose slopes are the ones that the certificate is for.
        plane = finder.find(sample.X[:, : scaling.n_features])
        elsewhere = np.flatnonzero(plane < 0)
        if len(elsewhere):
            plane[elsewhere] = surface.highest(scaling.points(sample.X[elsewhere]))
        parts.append(
            np.column_stack([surface.values_on(plane, sample.X), scaling.user_slopes(surface.fit.slopes[plane])])
        )
    return np.concatenate(parts)
