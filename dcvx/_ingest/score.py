"""How close a fitted function comes to rows, in one pass over them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Floats
from dcvx._model.interface import Function
from dcvx._problem.points import Sample


def r_squared_of(rows: Rows, surface: Function, runner: Runner) -> float:
    error, variance = error_and_variance(sums_of_squares(rows, surface, runner, lambda *_: None))
    return 1 - error / variance if variance > 0 else float(error == 0)


def sums_of_squares(rows: Rows, surface: Function, runner: Runner, announce: Announce) -> Floats:
    sums, done = np.zeros(4), 0
    for wave in rows.each("score", lambda: partial(_sums_of_piece, surface), runner, 32, surface.nbytes):
        sums, done = sums + np.sum(wave, axis=0), done + len(wave)
        if rows.is_lazy:
            announce("scoring rows", f"{done / len(rows.pieces):.0%}")
    return sums


def sums_of_batch(sample: Sample, fitted: Floats, centre: float) -> Floats:
    weight, offsets = sample.weight, sample.y - centre
    return np.array([weight.sum(), weight @ offsets, weight @ offsets**2, weight @ (sample.y - fitted) ** 2])


def error_and_variance(sums: Floats) -> tuple[float, float]:
    """The weighted mean squared error, and the variance of y."""
    if not sums[0]:
        raise InputError("There is nothing to score: X has no rows, or all weights are zero.")
    offset, about_centre, error = sums[1:] / sums[0]
    return float(error), float(about_centre - offset**2)


def _sums_of_piece(surface: Function, samples: Iterator[Sample]) -> Floats:
    centre = surface.level
    return sum((sums_of_batch(sample, surface.values(sample.X), centre) for sample in samples), np.zeros(4))
