"""The usual measures of a model's errors, in one pass over rows."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dcvx._dataflow.graph import Runner
from dcvx._ingest.rows import Rows
from dcvx._ingest.score import error_and_variance, sums_of_batch
from dcvx._kernels.jit import Floats
from dcvx._model.interface import Function
from dcvx._problem.points import Sample


class Scores(NamedTuple):
    r2: float
    rmse: float
    mae: float
    n_rows: int


def scores_of(rows: Rows, surface: Function, runner: Runner) -> tuple[Scores, int]:
    """With the number of rows that were dropped."""
    waves = rows.each("score", lambda: partial(_sums, surface), runner, 64, surface.nbytes)
    pieces = np.array([sums for wave in waves for sums in wave]).reshape(-1, 9)
    squares, (absolute, count, dropped) = np.split(pieces[:, :7].sum(axis=0), [4])
    error, variance = error_and_variance(squares)
    is_constant = pieces[:, 7].min() == pieces[:, 8].max()  # rounding can leave such a target a tiny variance
    r2 = float(error == 0) if is_constant or variance <= 0 else 1 - error / variance
    return Scores(r2, math.sqrt(error), float(absolute / squares[0]), int(count)), int(dropped)


def _sums(surface: Function, samples: Iterator[Sample]) -> Floats:
    """And after them the least and the greatest target."""
    sums, low, high = np.zeros(7), np.inf, -np.inf
    for sample in samples:
        fitted, counted = surface.values(sample.X) if len(sample.y) else sample.y, sample.y[sample.weight > 0]
        absolute = sample.weight @ np.abs(sample.y - fitted)
        sums += np.r_[sums_of_batch(sample, fitted, surface.level), absolute, len(sample.y), sample.dropped]
        low, high = counted.min(initial=low), counted.max(initial=high)
    return np.r_[sums, low, high]
