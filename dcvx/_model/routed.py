"""A certified fit that stays in its store, because its points were routed to chunks and are whole nowhere.

Everything here goes through the chunks one at a time. Only `whole` gathers them, for the few uses whose answer is
itself as large as the fit.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from dcvx._common.errors import Hint, InputError
from dcvx._common.parts import Part
from dcvx._dataflow.chunks import at_points
from dcvx._dataflow.graph import Runner
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.order import kd_order
from dcvx._kernels.search import highest_planes
from dcvx._kernels.tree import BRANCH, build_plane_tree
from dcvx._model.advice import SAMPLED_ROWS
from dcvx._model.facts import Figures, share_saved
from dcvx._model.interface import Observed
from dcvx._model.model import Model, by_point
from dcvx._model.surface import OVERFLOW, ROWS_PER_TASK, Surface, in_parallel
from dcvx._problem.points import Finder
from dcvx._problem.standardize import Standardized
from dcvx._problem.variables import NO_COEF, AnchoredPlanes, Fit, row_dots

_CHUNK_COPIES = 10  # A chunk that is read, decoded and indexed takes so many times the bytes of its slopes.
_LEVEL_STEP = 0.01  # A constant's loss is found from three levels that are this far apart.


class RowResults(NamedTuple):
    """The fit at some consecutive rows, in the user's units."""

    fitted: Floats
    slopes: Floats


class _Sums(NamedTuple):
    weight: float
    loss: float
    constant_loss: float
    r_squared: float


@dataclass(frozen=True)
class RoutedSurface(Surface):
    """The maximum of the planes of all chunks. Its own planes are a sample, which rules out most of the rest."""

    points: Sequence[Part[Standardized]]
    fits: Sequence[Part[Fit]]
    chunk_bytes: int

    @property
    def nbytes(self) -> int:
        return super().nbytes + _CHUNK_COPIES * self.chunk_bytes

    def values(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.scaling.user_values(self._highest(X, runner)[:, 0])

    def gradients(self, X: Floats, runner: Runner | None = None) -> Floats:
        return self.scaling.user_slopes(self._highest(X, runner)[:, 1:])

    def at_rows(self, X: Floats) -> RowResults:
        """Evaluate the fit at training rows. A point gets its own plane, which is the one that the proof is for."""
        table, is_found = np.empty((len(X), 1 + self.anchors.shape[1])), np.zeros(len(X), bool)
        for points, part in zip(self.points, self.fits, strict=True):
            own = points.read().X
            rows = np.flatnonzero(((own.min(axis=0) <= X) & (own.max(axis=0) >= X)).all(axis=1))
            if len(rows):
                point, (values, slopes) = Finder(own).find(X[rows]), part.read()
                rows, point = rows[point >= 0], point[point >= 0]
                table[rows], is_found[rows] = np.column_stack([values[point], slopes[point]]), True
        if not is_found.all():  # These rows have no weight.
            table[~is_found] = self._highest(X[~is_found], None)
        return RowResults(self.scaling.user_values(table[:, 0]), self.scaling.user_slopes(table[:, 1:]))

    def _highest(self, X: Floats, runner: Runner | None) -> Floats:
        """Return a row for each row of X, with the height and then the slopes of its highest plane."""
        return in_parallel(self._highest_in_turn, self.scaling.points(X), runner, ROWS_PER_TASK)

    def _highest_in_turn(self, x: Floats) -> Floats:
        n = len(self.scaling.varying)
        order = kd_order(x[:, :n], BRANCH)  # Neighbouring rows visit the same planes.
        x, plane = x[order], self.highest(x[order])
        heights, slopes = self.heights(plane, x), self.fit.slopes[plane]
        for points, part in zip(self.points, self.fits, strict=True):
            anchors, fit = points.read().problem.x, part.read()
            higher = highest_planes(build_plane_tree(anchors, *fit, n), x, heights, np.zeros(len(x), int))
            rows, plane = np.flatnonzero(higher >= 0), higher[higher >= 0]
            slopes[rows] = fit.slopes[plane]
            heights[rows] = fit.values[plane] + row_dots(slopes[rows], x[rows] - anchors[plane])
        if not np.isfinite(heights).all():
            raise InputError(OVERFLOW)
        return np.column_stack([heights, slopes])[np.argsort(order)]


@dataclass(frozen=True, kw_only=True)
class RoutedModel(Model):
    """Its `data` and its `fit` have no points of their own. The first has a part for each chunk, and so has this."""

    fit_by_chunk: Sequence[Part[Fit]]
    row_results: Sequence[tuple[int, Part[RowResults]]] = ()  # Each comes with its number of rows.

    @property
    def starts(self) -> Ints:
        return np.asarray(vars(self.data.problem)["starts"])

    def chunks(self) -> Iterator[tuple[Standardized, Fit]]:
        return ((data.read(), fit.read()) for data, fit in zip(self.data.chunks, self.fit_by_chunk, strict=True))

    def whole(self) -> Model:
        data, fits = zip(*self.chunks(), strict=True)
        rows = {"fitted": None, "slopes": None}
        if self.row_results:
            rows = RowResults(
                *map(np.concatenate, zip(*(part.read() for _, part in self.row_results), strict=True))
            )._asdict()
        return self._as_model(Standardized.joined(data, self.report.block_size), Fit.joined(fits), **rows)

    @property
    def holds_rows(self) -> bool:
        return bool(self.row_results)

    @cached_property
    def surface(self) -> Surface:
        sample, unbounded = self._sample, (-np.inf, np.inf)
        if self.kept is not None:
            x, *fit = self.planes_at(self.kept)
            return Surface(self.data.scaling, x, Fit(*fit), NO_COEF, unbounded)
        chunk_bytes = int(np.diff(self.starts).max()) * sample.fit.slopes[0].nbytes
        own = self.data.scaling, sample.data.problem.x, sample.fit, NO_COEF, unbounded
        return RoutedSurface(*own, self.data.chunks, self.fit_by_chunk, chunk_bytes)

    def planes_at(self, points: Ints) -> AnchoredPlanes:
        def read(chunk: int, rows: Ints) -> AnchoredPlanes:
            values, slopes = self.fit_by_chunk[chunk].read()
            return AnchoredPlanes(self.data.chunks[chunk].read().problem.x[rows], values[rows], slopes[rows])

        return at_points(read, self.starts, points)

    def first_rows(self, points: Ints) -> Ints:
        return at_points(lambda k, rows: _FirstRows(self.data.chunks[k].read().first_row[rows]), self.starts, points)[0]

    def planes(self) -> tuple[Floats, Floats]:
        return self.whole().planes() if self.kept is None else super().planes()

    @cached_property
    def figures(self) -> Figures:
        units, sums = self.data.problem.units, self._sums
        return replace(
            self._sample.figures,
            weight=sums.weight * units.weight,
            loss=sums.loss * units.objective,
            constant_loss=sums.constant_loss * units.objective,
            n_planes=None if self.kept is None else len(self.kept),
        )

    def observed(self) -> Observed:
        return self._sample.observed()

    @property
    def merges_targets(self) -> bool:
        return self.options.loss_function.needs_only_means and self.report.n_points < self.report.n_rows

    @cached_property
    def _hints(self) -> list[Hint]:
        return self._sample.hints_given(self.figures)

    def _r_squared_on_rows(self) -> float:
        return self._sums.r_squared

    def _by_point(self) -> dict[str, Any]:
        """Return Dask arrays, whose chunks are read when they are computed."""
        examples = by_point(self._sample.data, self._sample.fit, NO_COEF)
        readers = zip(self.data.chunks, self.fit_by_chunk, strict=True)
        chunks = list(zip(np.diff(self.starts).tolist(), readers, strict=True))
        return {name: lazy_array(_variable, name, chunks, example) for name, example in examples.items()}

    @cached_property
    def _sample(self) -> Model:
        """The fit at points that are spread evenly over the chunks, for the hints and the pictures."""
        step = 1 + self.report.n_points // SAMPLED_ROWS
        drawn = [
            (data.every(step), Fit(fit.values[::step].copy(), fit.slopes[::step].copy())) for data, fit in self.chunks()
        ]
        data, fits = zip(*drawn, strict=True)
        return self._as_model(Standardized.joined(data, self.report.block_size), Fit.joined(fits), kept=None)

    @cached_property
    def _sums(self) -> _Sums:
        """A constant's loss is a parabola near its minimum, which the sample has located."""
        sampled = self._sample.data.problem.datafit
        level = scipy.optimize.minimize_scalar(lambda level: sampled.value(np.full(len(sampled.target), level))).x
        totals = np.zeros(8)
        for data, fit in self.chunks():
            datafit, ones = data.problem.datafit, np.ones(len(fit.values))
            rows, ties = datafit.rows, 2 * datafit.constant
            losses = [
                datafit.value(values)
                for values in (fit.values, *((level + k * _LEVEL_STEP) * ones for k in (-1, 0, 1)))
            ]
            squares = [rows.weight @ errors**2 + ties for errors in (rows.residual(fit.values, NO_COEF), rows.target)]
            totals += np.r_[rows.weight.sum(), rows.weight @ rows.target, squares, losses]
        weight, target, error, squared_target, loss, below, middle, above = totals.tolist()
        variation = squared_target - target**2 / weight
        constant_loss = middle - (above - below) ** 2 / (8 * (above - 2 * middle + below))
        return _Sums(weight, loss, constant_loss, share_saved(error, variation))

    def _as_model(self, data: Standardized, fit: Fit, **changes: Any) -> Model:
        common = {field.name: getattr(self, field.name) for field in fields(Model)}
        return replace(Model(**common), data=data, fit=fit, **changes)


class _FirstRows(NamedTuple):
    rows: Ints


def with_row_results(model: RoutedModel, results: Sequence[tuple[int, Part[RowResults]]]) -> RoutedModel:
    """Give a model the results by row that tasks have written, as Dask arrays."""
    if not results:
        return model
    examples = RowResults(np.zeros(0), np.zeros((0, model.data.scaling.n_features)))._asdict()
    arrays = {name: lazy_array(_field, name, results, example) for name, example in examples.items()}
    return replace(model, row_results=results, **arrays)


def lazy_array(
    read: Callable[[str, Any], Floats], name: str, chunks: Sequence[tuple[int, Any]], example: Floats
) -> Any:
    """Make a Dask array with rows like `example`. A chunk has a length, and a source from which `read` gets it."""
    import dask.array as da  # It is slow to import, and most commands do without it.
    from dask.task_spec import Task

    key, others = f"read-{name}-{uuid.uuid4().hex}", example.shape[1:]
    keys = [(key, at, *(0 for _ in others)) for at in range(len(chunks))]
    tasks = {one: Task(one, read, name, source) for one, (_, source) in zip(keys, chunks, strict=True)}
    return da.Array(tasks, key, (tuple(length for length, _ in chunks), *((size,) for size in others)), float)


def _field(name: str, part: Part[RowResults]) -> Floats:
    return np.asarray(getattr(part.read(), name))


def _variable(name: str, parts: tuple[Part[Standardized], Part[Fit]]) -> Floats:
    return by_point(parts[0].read(), parts[1].read(), NO_COEF)[name]
