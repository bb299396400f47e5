"""How close a fitted function comes to rows, measured in one pass over them.

Each batch of rows gives its weight w, its mean m of y, and its sum of squares S about that mean. Two batches join as
S = S₁ + S₂ + (m₂ − m₁)² w₁w₂ / (w₁ + w₂), which is Chan, Golub and LeVeque's update. No digits are lost, however far y
is from zero or from the function.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Floats
from dcvx._model.interface import Function
from dcvx._problem.points import Sample


class Scores(NamedTuple):
    """The weighted sums over some rows from which the usual measures of error follow."""

    rows: int = 0
    dropped: int = 0
    weight: float = 0.0
    mean: float = 0.0
    squares_about_mean: float = 0.0
    squared_errors: float = 0.0
    absolute_errors: float = 0.0

    @classmethod
    def of(cls, sample: Sample, fitted: Floats) -> "Scores":
        weight, y, errors = sample.weight, sample.y, sample.y - fitted
        if not (total := weight.sum()):
            return cls(len(y), sample.dropped)
        # Measured from one of its own values, a constant y has exactly that mean and no variance.
        origin = y[np.argmax(weight)]
        mean = origin + weight @ (y - origin) / total
        sums = weight @ (y - mean) ** 2, weight @ errors**2, weight @ np.abs(errors)
        return cls(len(y), sample.dropped, *map(float, (total, mean, *sums)))

    @classmethod
    def joined(cls, parts: Iterable["Scores"]) -> "Scores":
        return reduce(cls._plus, parts, cls())

    def _plus(self, other: "Scores") -> "Scores":
        total = Scores._make(mine + theirs for mine, theirs in zip(self, other, strict=True))
        share, step = other.weight / (total.weight or 1.0), other.mean - self.mean
        between = step * (step * self.weight * share)
        return total._replace(mean=self.mean + share * step, squares_about_mean=total.squares_about_mean + between)

    @property
    def mean_squared_error(self) -> float:
        return self._per_weight(self.squared_errors)

    @property
    def variance(self) -> float:
        return self._per_weight(self.squares_about_mean)

    @property
    def r_squared(self) -> float:
        """As in scikit-learn, a constant y gives 1 if it is predicted exactly, and otherwise 0."""
        return 1 - self.mean_squared_error / self.variance if self.variance > 0 else float(self.squared_errors == 0)

    def measures(self) -> dict[str, float]:
        """Return the measures that `dcvx score` prints, under their names in its JSON."""
        rmse, mae = math.sqrt(self.mean_squared_error), self._per_weight(self.absolute_errors)
        return {"r2": self.r_squared, "rmse": rmse, "mae": mae, "n_rows": self.rows}

    def _per_weight(self, total: float) -> float:
        if not self.weight:
            raise InputError("There is nothing to score: X has no rows, or all weights are zero.")
        return total / self.weight


def scores_of(rows: Rows, function: Function, runner: Runner, announce: Announce = lambda *_: None) -> Scores:
    """Score a function on all the rows."""
    parts: list[Scores] = []
    for group in rows.each("score", lambda: partial(_of_piece, function), runner, 0, function.nbytes):
        parts += group
        if rows.is_lazy:
            announce("scoring rows", f"{len(parts) / len(rows.pieces):.0%}")
    return Scores.joined(parts)


def _of_piece(function: Function, samples: Iterator[Sample]) -> Scores:
    return Scores.joined(Scores.of(one, function.values(one.X) if len(one.y) else one.y) for one in samples)
