"""A certified fit: everything that the estimator shows and that a store keeps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from dcvx._common.deferred import xarray as xr
from dcvx._common.errors import Hint
from dcvx._common.events import Report
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.advice import SAMPLED_ROWS, VISIBLE_MOVE, hints_for
from dcvx._model.facts import Figures, RowScore, share_saved
from dcvx._model.identity import GammaChoice, Identity, InputNotes
from dcvx._model.interface import FittedModel, Observed, Picture, sampled
from dcvx._model.surface import SoftSurface, Surface
from dcvx._problem.constraints import value_range_of
from dcvx._problem.options import Columns, Options
from dcvx._problem.points import Sample
from dcvx._problem.problem import Problem
from dcvx._problem.standardize import Standardized
from dcvx._problem.theta import Pair, Theta
from dcvx._problem.variables import Fit
from dcvx._solvers.loop import Loop, Record, Status

_MOST_COMPRESSED_ROWS = 20_000_000  # A CSR matrix spends a number on each row, used or not.
_ORDINARY_SHARE = 0.1  # Far targets dominate the objective if the other rows make up less of it than this.
_CV_CURVE = Picture(
    "cv_curve", "The choice of gamma", "To the left the fit follows the noise, and to the right it is too flat."
)
_CONVERGENCE = Picture("convergence", "Convergence", "The gap is proved only now and then, so it falls in steps.")


@dataclass(frozen=True)
class Model(FittedModel):
    identity: Identity
    notes: InputNotes
    options: Options
    data: Standardized
    fit: Fit  # It has a plane for each point, in the solvers' units.
    coef: Floats
    theta: Theta
    report: Report
    history: dict[str, Floats]
    gamma_choice: GammaChoice | None = None
    fitted: Any = None  # The rows' values, in the user's units, are a NumPy or Dask array, or None if not kept.
    slopes: Any = None
    plane_of_row: Ints | None = None  # It stands in for `slopes` where those would be very large.
    kept: Ints | None = None  # A compressed model has only the planes of these points.
    smoothing: float | None = None  # A smooth model may be this far from the maximum of its planes.
    row_score: RowScore | None = None  # A fit to cells has this once it has been scored on the rows.
    row_sample: Sample | None = None  # Pictures show these rows if the points have merged their targets.

    @classmethod
    def of(
        cls,
        loop: Loop,
        status: Status,
        identity: Identity,
        notes: InputNotes,
        options: Options,
        data: Standardized,
        is_reduced: bool,
    ) -> Self:
        """Make the model from a loop that has ended."""
        bounds, problem = loop.bounds, data.problem
        report = Report(
            status=status.value,
            n_iter=len(loop.history),
            method=options.method,
            n_rows=identity.n_rows,
            n_points=problem.size,
            reduced=is_reduced,
            block_size=problem.block_size,
            objective=bounds.objective * problem.units.objective,
            lower_bound=bounds.lower_bound * problem.units.objective,
            gap=bounds.gap,
            gamma=options.gamma or loop.gamma,
            seconds=loop.seconds,
            gamma_zero=loop.end.how,
            loss_lower_bound=loop.end.lower_bound * problem.units.objective,
        )
        by_column = Record(*np.reshape(loop.history, (-1, len(Record._fields))).T)
        history = in_user_units(by_column, problem, options.gamma)
        return cls(identity, notes, options, data, bounds.fit, bounds.coef, bounds.theta, report, history)

    @cached_property
    def columns(self) -> Columns:
        return replace(self.identity.columns, target=self.notes.target_name)

    def whole(self) -> "Model":
        """Return the model with all of its points in memory."""
        return self

    @property
    def holds_rows(self) -> bool:
        return isinstance(self.fitted, np.ndarray)

    @cached_property
    def surface(self) -> Surface:
        kept = slice(None) if self.kept is None else self.kept
        problem, planes = self.data.problem, Fit(self.fit.values[kept], self.fit.slopes[kept])
        given = self.data.scaling, problem.x[kept], planes, self.coef, value_range_of(problem.constraints)
        return Surface(*given) if self.smoothing is None else SoftSurface(*given, self.smoothing)

    @property
    def title(self) -> str:
        return f"{self.options.shape.capitalize()} fit"

    @cached_property
    def figures(self) -> Figures:
        problem, datafit = self.data.problem, self.data.datafit_of_rows()
        unit, choice = problem.units.objective, self.gamma_choice
        return Figures(
            report=self.report,
            options=self.options,
            columns=self.columns,
            coefficients=self.coefficients(),
            n_dropped=self.notes.n_dropped,
            weight=float(datafit.rows.weight.sum()) * problem.units.weight,
            loss=datafit.at(self.coef).value(self.fit.values) * unit,
            loss_within_points=datafit.constant * unit,
            constant_loss=datafit.constant_loss() * unit,
            has_far_targets=problem.datafit.ordinary_share(self.report.objective / unit) < _ORDINARY_SHARE,
            touches_limits=bool((problem.limits.slack(self.fit.values) <= VISIBLE_MOVE).any()),
            cv_errors=dict(zip(choice.gammas, choice.errors, strict=True)) if choice else {},
            row_score=self.row_score,
            n_planes=None if self.kept is None else len(self.kept),
            derived_by=list(self.identity.derived_by),
        )

    def observed(self) -> Observed:
        """Return the training data beside the fit. Rows that the fit merged appear once, with their mean target."""
        return self._observed_at(np.flatnonzero(self.data.datafit_of_rows().rows.weight))

    def _observed_at(self, chosen: Ints) -> Observed:
        scaling, rows = self.data.scaling, self.data.datafit_of_rows().at(self.coef).rows
        point = rows.point[chosen]
        values = self.fit.values[point]
        residual = scaling.y_scale * (rows.target[chosen] - values)
        return Observed(self.data.X[point], scaling.convex_part(values, self.coef), residual, rows.weight[chosen])

    def observed_rows(self) -> Observed | None:
        if self.row_sample is not None:
            return Observed.of(self.row_sample, self.surface, len(self.columns.convex))
        return None if self.merges_targets else self.observed()

    @property
    def merges_targets(self) -> bool:
        """Whether an observation can be the mean of several rows. Only least squares allows that."""
        n_observed = int(np.count_nonzero(self.data.datafit_of_rows().rows.weight))
        return self.options.loss_function.needs_only_means and n_observed < self.report.n_rows

    def coefficients(self) -> dict[str, float]:
        return dict(zip(self.columns.term_labels, self.data.scaling.user_coef(self.coef).tolist(), strict=True))

    def facts(self) -> dict[str, str]:
        return self.figures.summary()

    def as_json(self) -> dict[str, Any]:
        return vars(self.report) | {"r2": self._r_squared_on_rows()}

    def shortfall(self) -> str | None:
        return self.figures.shortfall()

    def hints(self) -> list[Hint]:
        return self._hints

    @cached_property
    def _hints(self) -> list[Hint]:
        return self.hints_given(self.figures)

    def hints_given(self, figures: Figures) -> list[Hint]:
        """Return the hints for a fit with these figures, of whose points this model has all or a sample."""
        rows = self.data.datafit_of_rows().rows
        drawn = np.flatnonzero(rows.weight)
        drawn = drawn[sampled(len(drawn), SAMPLED_ROWS)]
        slopes = self.data.scaling.user_slopes(self.fit.slopes[rows.point[drawn]])
        return hints_for(figures, self._observed_at(drawn), slopes)

    def explanations(self) -> dict[str, str]:
        return {"What was proved": self.figures.proof()}

    def pictures(self) -> list[Picture]:
        pictures = [_CV_CURVE] if self.figures.cv_errors else []
        return [*pictures, _CONVERGENCE] if self.report.n_iter > 1 else pictures

    def planes(self) -> tuple[Floats, Floats]:
        """Return the intercepts and the slopes of the planes, in the user's units."""
        surface = self.surface
        intercepts, slopes = self.data.scaling.user_planes(surface.intercepts, surface.fit.slopes, self.coef)
        for constraint in self.data.problem.constraints:
            intercepts = constraint.user_intercepts(intercepts)
        if np.isfinite(surface.kept_bound):
            return np.append(intercepts, surface.kept_bound), np.pad(slopes, ((0, 1), (0, 0)))
        return intercepts, slopes

    def _r_squared_on_rows(self) -> float | None:
        """Return R² as `score` has it, whatever the loss, or None where it is not known."""
        if self.row_score:
            return self.row_score.r_squared
        if self.report.reduced or self.smoothing is not None:
            return None
        if self.options.loss_function.is_scored_by_r_squared:
            return share_saved(self.figures.loss, self.figures.constant_loss)
        rows = self.data.datafit_of_rows().rows
        error = rows.weight @ rows.residual(self.fit.values, self.coef) ** 2
        total = rows.weight @ (rows.target - np.average(rows.target, weights=rows.weight)) ** 2
        return share_saved(float(error), float(total))

    def first_rows(self, points: Ints) -> Ints:
        return self.data.first_row[points]

    def multipliers(self, only: Pair | None = None) -> "scipy.sparse.sparray":
        """Return θ or `only` one block pair, in the user's units. It goes by rows, or by cells if those were fitted."""
        size, scale = multipliers_size(self.report, self.data.first_row), self.data.scaling.units.theta
        return user_multipliers(self.theta, self.first_rows, size, scale, only)

    @cached_property
    def row_slopes(self) -> Any:
        """The slopes at each row. If only the rows' planes were kept, the slopes are looked up at their first use."""
        if self.plane_of_row is None:
            return self.slopes
        return self.data.scaling.user_slopes(self.fit.slopes)[self.plane_of_row]

    def to_xarray(self) -> "xr.Dataset":
        scaling = self.data.scaling
        variables: dict[str, Any] = {name: (("iteration",), column) for name, column in self.history.items()}
        labels = {"feature": self.columns.convex_labels, "iteration": np.arange(1, self.report.n_iter + 1)}
        if self.fitted is not None:
            variables |= {"fitted": (("row",), self.fitted), "slopes": (("row", "feature"), self.row_slopes)}
        if self.report.reduced or not self.holds_rows:
            variables |= {name: (("point", "feature")[: one.ndim], one) for name, one in self._by_point().items()}
        if self.columns.term_labels:
            variables["coef"], labels["term"] = (("term",), scaling.user_coef(self.coef)), self.columns.term_labels
        if choice := self.gamma_choice:
            variables["cv_error"] = (("candidate_gamma",), choice.errors)
            labels["candidate_gamma"] = choice.gammas
        # NetCDF has no booleans.
        return xr.Dataset(variables, labels, attrs=vars(self.report) | {"reduced": int(self.report.reduced)})

    def _by_point(self) -> dict[str, Any]:
        return by_point(self.data, self.fit, self.coef)


def by_point(data: Standardized, fit: Fit, coef: Floats) -> dict[str, Floats]:
    """Return the data and the fit at each point in the user's units, under the names that xarray shows."""
    return {
        "point_x": data.X,
        "point_y": data.scaling.user_values(data.problem.target),
        "point_weight": data.problem.weight * data.scaling.weight_scale,
        "point_fitted": data.scaling.convex_part(fit.values, coef),
        "point_slopes": data.scaling.user_slopes(fit.slopes),
    }


def multipliers_size(report: Report, first_row: Ints) -> int:
    """Return the side of θ's matrix. The points that only `through` asked for have a negative `first_row`."""
    return report.n_points if report.reduced else report.n_rows + int(np.count_nonzero(first_row < 0))


def user_multipliers(
    theta: Theta, first_rows: Callable[[Ints], Ints], size: int, scale: float, only: Pair | None
) -> "scipy.sparse.sparray":
    points, planes, values = theta.entries(only)
    rows, columns = np.split(first_rows(np.r_[points, planes]) % size, 2)  # A negative one comes after all the rows.
    entries = scipy.sparse.coo_array((scale * values, (rows, columns)), shape=(size, size))
    return entries.tocsr() if size <= _MOST_COMPRESSED_ROWS else entries


def in_user_units(record: Record, problem: Problem, gamma: float) -> dict[str, Any]:
    """Convert the record of one iteration, or a record whose fields are whole columns. `gamma` is the user's."""
    columns = record._asdict()
    for name in ("objective", "lower_bound", "loss", "duality_gap"):
        columns[name] = columns[name] * problem.units.objective
    if gamma > 0:  # On the way to zero, the solvers' γ is the user's already.
        columns["gamma"] = np.zeros_like(record.gamma) + gamma
    return columns | {
        "working_set": np.int64(record.working_set),
        "infeasibility": record.infeasibility * problem.units.y,
        "normalized_duality_gap": columns["duality_gap"] / problem.n_pairs,
        "normalized_infeasibility": record.infeasibility * problem.units.y / math.sqrt(problem.n_pairs),
    }
