"""The pass that checks the rows and keeps a uniform sample of them, which for most tables is all of them.

A row is known by a hash of its values and the seed, so neither its place nor its chunk matters. The sample has the
distinct rows with the lowest hashes, in the order of those, and the hashes' low bits deal the rows into folds.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._ingest.distinct import distinct_points
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Flags, Floats, Ints
from dcvx._model.identity import Identity, InputNotes
from dcvx._model.sums.convex_sum import ConvexSum, standard_rows
from dcvx._problem.points import Hashes, Sample, row_hashes
from dcvx._problem.scaling import Scaling, mean_and_spread

MOST_ROWS, _MOST_NUMBERS = 100_000, 2_000_000  # These bound the sample, which every worker and the model hold.
_RANGE = 1e140  # The spread of y has to be within this factor of 1, so that its square is a number.
_LOW_BITS = (1 << 32) - 1  # These choose a row's fold, since the high bits decide whether it is in the sample.


class Data(NamedTuple):
    """These are rows in standard units, where the function is convex, and the box that its slopes must stay in."""

    X: Floats  # The n convex features x come first, and then the linear terms z.
    y: Floats
    weight: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, sample: Sample, scaling: Scaling) -> "Data":
        limits = scaling.slope_limits  # It has the largest float in place of infinity.
        limits = np.where(abs(limits) == np.finfo(float).max, np.copysign(np.inf, limits), limits)
        low, high = np.sort(limits * (scaling.scale / scaling.y_scale) + 0.0, axis=0)
        y = (sample.y - scaling.y_centre) / scaling.y_scale
        return cls(standard_rows(scaling, sample.X), y, sample.weight / scaling.weight_scale, low, high)

    @property
    def n(self) -> int:
        return len(self.low)

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def x(self) -> Floats:
        return self.X[:, : self.n]

    @property
    def z(self) -> Floats:
        return self.X[:, self.n :]

    def take(self, rows: Ints | Flags | slice) -> "Data":
        return self._replace(X=self.X[rows], y=self.y[rows], weight=self.weight[rows])

    def first(self, count: int) -> "Data":
        """Take a uniform sample, which the first rows are because their order is random."""
        return self.take(slice(count))

    def mean_square(self, residuals: Floats) -> float:
        return float(self.weight @ residuals**2 / self.weight.sum())

    def error_of(self, function: ConvexSum) -> float:
        return self.mean_square(self.y - function.values(self.X))


class Settings(NamedTuple):
    """An estimator's parameters, checked."""

    kind: str
    identity: Mapping[str, Any]  # These are the parameters that decide the result.
    slope_limits: tuple[Floats, Floats]
    max_time: float | None = None

    def including(self, **more: Any) -> "Settings":
        return self._replace(identity={**self.identity, **more})

    @property
    def seed(self) -> int:
        return int(self.identity["random_state"])


class Sampled(NamedTuple):
    sample: Sample  # the distinct rows with the lowest hashes, in their order
    hashes: Hashes
    first_row: Ints  # of each
    scaling: Scaling
    identity: Identity
    notes: InputNotes
    lengths: list[int]  # of the pieces

    @property
    def data(self) -> Data:
        return Data.of(self.sample, self.scaling)

    @property
    def is_all(self) -> bool:
        return not self.identity.settings["is_sampled"]


def sample_rows(rows: Rows, settings: Settings, runner: Runner, announce: Announce) -> Sampled:
    width = rows.columns.width
    most, keyed = min(MOST_ROWS, _MOST_NUMBERS // width), rows.mapped(partial(_keyed, settings.seed))
    census, lengths = distinct_points(keyed, width + 2, most + 1, lambda _: None, math.inf, runner, announce)
    if not census.rows:
        raise InputError("X has no rows.")
    if not census.points.size:
        raise InputError("All weights are zero, so there is nothing to fit.")
    points = census.points.take(slice(most))
    sample = Sample(np.ascontiguousarray(points.X[:, 1:-1]), points.y, points.weight)
    digests = tuple(digest.value for digest in census.digests)
    identity = Identity(settings.kind, rows.columns, census.rows, digests, settings.identity)
    identity = identity.including(is_sampled=census.points.size > most)
    notes = InputNotes(rows.columns.target, census.dropped, rows.left_out)
    return Sampled(sample, points.hashes, points.first_row, _scaling_of(sample, settings), identity, notes, lengths)


def hashes_of(sample: Sample, seed: int) -> Hashes:
    return row_hashes(_keyed(seed, sample).X)


def _keyed(seed: int, sample: Sample) -> Sample:
    """Put the seed and the target among the columns, so that the hashes depend on them."""
    return sample._replace(X=np.column_stack([np.full(len(sample.y), float(seed)), sample.X, sample.y]))


def _scaling_of(sample: Sample, settings: Settings) -> Scaling:
    if not np.isfinite(weight_scale := float(np.sum(sample.weight / len(sample.y)))):
        raise InputError("The weights add up to more than floating point can hold. Change their units.")
    n, weight = len(settings.slope_limits[0]), sample.weight / weight_scale
    centre, spread = np.array([mean_and_spread(column, weight) for column in [*sample.X.T, sample.y]]).T
    spread[spread == 0] = 1.0
    if not 1 / _RANGE < spread[-1] < _RANGE:
        raise InputError(f"y has a spread of {spread[-1]:.1e}, too extreme to compute with. Change its units.")
    return Scaling(
        varying=np.arange(n),
        centre=centre[:n],
        scale=spread[:n],
        n_features=n,
        y_centre=float(centre[-1]),
        y_scale=float(spread[-1]) * (-1 if settings.identity["shape"] == "concave" else 1),
        weight_scale=weight_scale,
        x_unit=1.0,
        degree=2,
        slope_limits=np.nan_to_num(settings.slope_limits),
        z_centre=centre[n:-1],
        z_basis=np.diag(1 / spread[n:-1]),
    )


class Folds(NamedTuple):
    """The bounds cut the hashes' low bits into ranges that get equal parts of the sample."""

    bounds: Ints

    @classmethod
    def of(cls, hashes: Hashes, count: int) -> "Folds":
        keys = np.unique((hashes & _LOW_BITS).astype(np.int64))
        count = min(count, len(keys))
        return cls(keys[np.arange(1, count) * len(keys) // count])

    @property
    def size(self) -> int:
        return len(self.bounds) + 1

    def of_rows(self, hashes: Hashes) -> Ints:
        return np.searchsorted(self.bounds, (hashes & _LOW_BITS).astype(np.int64), side="right")


def training_rows(fold_of_row: Ints, fold: int) -> Ints:
    """List the rows outside a fold from the next fold on, so that the folds' first training rows are disjoint."""
    turns = (fold_of_row - fold) % (fold_of_row.max() + 1)
    return np.argsort(turns, kind="stable")[np.count_nonzero(turns == 0) :]
