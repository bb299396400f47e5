"""The pass that checks the rows and keeps a uniform sample of them, which for most tables is all of them.

A row is known by a hash of its values and the seed, so neither its place nor its chunk matters. The sample has the
distinct rows with the lowest hashes, in the order of those, and the hashes' low bits deal the rows into folds.

Equal rows need care. In a survey they are separate answers. If they were held out together, the rows that remain at
their x would lean the other way, and every curve would seem worse than the line. So such rows get hashes of their own.
Other equal rows are copies of one observation. They stay one heavier row, lest a copy give away a held-out target.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcvx._common.errors import InputError
from dcvx._common.events import Announce
from dcvx._dataflow.graph import Runner
from dcvx._ingest.distinct import MergedRows, distinct_points
from dcvx._ingest.rows import Rows
from dcvx._kernels.jit import Flags, Floats, Ints
from dcvx._model.identity import Identity, InputNotes
from dcvx._model.sums.convex_sum import ConvexSum, standard_rows
from dcvx._problem.losses import Huber
from dcvx._problem.points import Hashes, Sample, row_hashes
from dcvx._problem.scaling import OrdinaryRange, Scaling, mean_and_spread

MOST_ROWS, _MOST_NUMBERS = 100_000, 2_000_000  # These bound the sample, which every worker and the model hold.
_RANGE = 1e140  # The spread of y has to be within this factor of 1, so that its square is a number.
_LOW_BITS = (1 << 32) - 1  # These choose a row's fold, since the high bits decide whether it is in the sample.
_MANY_COPIES = 10  # A row that occurs this often is no accidental copy.
_DISCRETE = 0.75  # In a table of counts, at least this share of the rows have an x and a target that both recur.


class Data(NamedTuple):
    """These are rows in standard units, where the function is convex, and the box that its slopes must stay in."""

    X: Floats  # The n convex features x come first, and then the linear terms z.
    y: Floats
    weight: Floats
    low: Floats
    high: Floats
    threshold: float = math.inf  # Huber's loss is linear beyond this residual. Infinity gives the squared loss.
    through: "Data | None" = None  # The function has to pass through these points.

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

    def huber_weights(self, residuals: Floats) -> Floats:
        """Give the factors on the weights under which least squares has the gradient of Huber's loss."""
        return 1 / np.maximum(abs(residuals) / self.threshold, 1.0)

    def mean_square(self, residuals: Floats) -> float:
        return float(self.weight @ residuals**2 / self.weight.sum())

    def error_of(self, function: ConvexSum) -> float:
        """Give the mean squared error, or twice the mean of Huber's loss."""
        residuals = self.y - function.values(self.X)
        pulls = residuals.clip(-self.threshold, self.threshold)
        return float(self.weight @ (pulls * (2 * residuals - pulls)) / self.weight.sum())


class Settings(NamedTuple):
    """These are an estimator's parameters, once they are checked."""

    kind: str
    parameters: Mapping[str, Any]  # These decide the result, and are as JSON can hold them.
    slope_limits: tuple[Floats, Floats]
    max_time: float | None = None
    fold_of_row: Ints | None = None  # The user may have chosen the folds.

    @property
    def seed(self) -> int:
        return int(self.parameters["random_state"])

    @property
    def threshold(self) -> float:
        return float(self.parameters["delta"]) if self.parameters.get("loss") == Huber.name else math.inf


class Sampled(NamedTuple):
    """This is what the first pass found. Each array has an entry for each row of the sample."""

    sample: Sample
    data: Data  # These are the same rows in standard units.
    hashes: Hashes
    first_row: Ints  # This is the place, among all rows, of the first that equals it.
    scaling: Scaling
    identity: Identity
    notes: InputNotes
    lengths: list[int]  # These are the lengths of the pieces that the rows were read in.

    @property
    def is_all(self) -> bool:
        return not self.identity.settings["is_sampled"]


class _Tally(NamedTuple):
    """These are sets of equal rows, in the order of their hashes, each with its total weight and its count."""

    sample: Sample
    hashes: Hashes
    first_row: Ints
    counts: Floats

    def take(self, index: Ints) -> "_Tally":
        return _Tally(self.sample.take(index), self.hashes[index], self.first_row[index], self.counts[index])


def sample_rows(rows: Rows, settings: Settings, runner: Runner, announce: Announce) -> Sampled:
    """Read the rows once, and return their sample in both units, with the fit's identity."""
    width = rows.columns.width
    most, keyed = min(MOST_ROWS, _MOST_NUMBERS // width), rows.mapped(partial(_keyed, settings.seed))

    def merge(rows: Rows) -> tuple[MergedRows, list[int]]:
        return distinct_points(rows, width + 2, most + 1, lambda _: None, math.inf, runner, announce)

    merged, lengths = merge(keyed)
    if not merged.rows:
        raise InputError("X has no rows.")
    if not merged.points.size:
        raise InputError("All weights are zero, so there is nothing to fit.")
    points, is_sampled = merged.points.take(slice(most)), merged.points.size > most
    sample = Sample(np.ascontiguousarray(points.X[:, 1:-1]), points.y, points.weight)
    if not np.isfinite(np.sum(sample.weight / points.size)):
        raise InputError("The weights add up to more than floating point can hold. Change their units.")
    tally = _Tally(sample, points.hashes, points.first_row, np.ones(points.size))
    if settings.fold_of_row is not None and rows.sample is not None:
        tally = _split_by_fold(tally, rows.sample, settings.fold_of_row, settings.seed)
    elif merged.rows > points.size and not is_sampled:  # Among so many distinct rows, ties are not worth a pass.
        tally = tally._replace(counts=merge(keyed.mapped(_counted))[0].points.weight)
    sample, hashes, first_row, _ = _spread_out(tally, most, settings.seed)

    scaling = _scaling_of(sample, settings)
    data = Data.of(sample, scaling)._replace(threshold=settings.threshold, through=_points_of(settings, scaling))
    digests = tuple(digest.value for digest in merged.digests)
    identity = Identity(settings.kind, rows.columns, merged.rows, digests, settings.parameters)
    notes = InputNotes(rows.columns.target, merged.dropped, rows.left_out)
    return Sampled(sample, data, hashes, first_row, scaling, identity.including(is_sampled=is_sampled), notes, lengths)


def _counted(sample: Sample) -> Sample:
    return sample._replace(weight=(sample.weight > 0).astype(float))


def _split_by_fold(tally: _Tally, rows: Sample, fold_of_row: Ints, seed: int) -> _Tally:
    """Split each set of equal rows by the folds that the user has put them in."""
    hashes = hashes_of(rows, seed)
    kept = np.flatnonzero((rows.weight > 0) & (hashes <= tally.hashes[-1]))
    keys = np.searchsorted(tally.hashes, hashes[kept]) * (fold_of_row.max() + 1) + fold_of_row[kept]
    _, first, group, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    sample = rows.take(kept[first])._replace(weight=np.bincount(group, rows.weight[kept]).astype(float))
    return _Tally(sample, hashes[kept[first]], kept[first], counts.astype(float))


def _spread_out(tally: _Tally, most: int, seed: int) -> _Tally:
    """Give each separate observation a row and a hash of its own. At most `most` rows are added."""
    extra = _observations(tally.sample, tally.counts) - 1
    extra *= most / max(extra.sum(), most)
    copies = 1 + extra.astype(int)
    shared = tally._replace(sample=tally.sample._replace(weight=tally.sample.weight / copies))
    spread = shared.take(np.repeat(np.arange(len(copies)), copies))
    # The new hashes are drawn in the order of the old, so they too do not depend on the order of the rows.
    later = 1 + np.flatnonzero(spread.hashes[1:] == spread.hashes[:-1])
    rng = np.random.default_rng(seed)
    spread.hashes[later] = rng.integers(tally.hashes[-1], size=len(later), dtype=np.uint64, endpoint=True)
    return spread.take(np.argsort(spread.hashes, kind="stable"))


def _observations(sample: Sample, counts: Floats) -> Floats:
    """Judge how many separate observations each set of equal rows stands for.

    Rows are equal by chance if their x also occurs with another target, or if there are very many of them. A table of
    discrete values in which no row repeats, and whose weights are whole, has the counts in its weights.
    """
    x_recurs = _recurs(row_hashes(sample.X))
    is_discrete = np.mean(x_recurs & _recurs(sample.y)) >= _DISCRETE
    if is_discrete and counts.max() == 1 and np.all(sample.weight % 1 == 0):
        counts = sample.weight
    return np.where(x_recurs | (counts >= _MANY_COPIES), counts, 1.0)


def _recurs(values: np.ndarray) -> Flags:
    _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    return counts[group] > 1


def _points_of(settings: Settings, scaling: Scaling) -> Data | None:
    """Give the points of `through` in standard units. Their linear terms are zero in the user's units."""
    if not settings.parameters.get("through"):
        return None
    X, y = map(np.array, settings.parameters["through"])
    return Data.of(Sample(np.pad(X, ((0, 0), (0, len(scaling.z_centre)))), y, np.zeros(len(y))), scaling)


def hashes_of(sample: Sample, seed: int) -> Hashes:
    return row_hashes(_keyed(seed, sample).X)


def _keyed(seed: int, sample: Sample) -> Sample:
    """Put the seed and the target among the columns, so that the hashes depend on them."""
    return sample._replace(X=np.column_stack([np.full(len(sample.y), float(seed)), sample.X, sample.y]))


def _scaling_of(sample: Sample, settings: Settings) -> Scaling:
    weight_scale = float(np.sum(sample.weight / len(sample.y)))
    n, weight = len(settings.slope_limits[0]), sample.weight / weight_scale
    centre, spread = np.array([mean_and_spread(column, weight) for column in [*sample.X.T, sample.y]]).T
    if math.isfinite(settings.threshold):  # The threshold is a multiple of the spread, so no outlier may set that.
        is_ordinary = ~OrdinaryRange.of(sample.y).excludes(sample.y)
        centre[-1], spread[-1] = mean_and_spread(sample.y[is_ordinary], weight[is_ordinary])
    spread[spread == 0] = 1.0
    if not 1 / _RANGE < spread[-1] < _RANGE:
        raise InputError(f"y has a spread of {spread[-1]:.1e}, too extreme to compute with. Change its units.")
    return Scaling(
        varying=np.arange(n),
        centre=centre[:n],
        scale=spread[:n],
        n_features=n,
        y_centre=float(centre[-1]),
        y_scale=float(spread[-1]) * (-1 if settings.parameters["shape"] == "concave" else 1),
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
