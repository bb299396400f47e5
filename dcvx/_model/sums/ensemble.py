"""A fitted ensemble, with its prediction intervals: everything that its estimator shows and that a store keeps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dcvx._common.errors import Hint, listing
from dcvx._dataflow.graph import Runner
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.order import kd_order
from dcvx._kernels.tree import BRANCH
from dcvx._model.approximate import covering_planes, distinct_planes
from dcvx._model.facts import scored
from dcvx._model.identity import Identity
from dcvx._model.sums.convex_sum import SumSurface, standard_rows
from dcvx._model.sums.model import SumModel
from dcvx._problem.constraints import constraints_of, value_range_of
from dcvx._problem.variables import row_dots


class Spread(NamedTuple):
    """This models the mean absolute residual. Its logarithm is a sum of broken lines, flat beyond their knots."""

    columns: Ints  # It depends on these columns of X.
    knots: Floats  # There is a row for each of them, and one for the fitted value.
    levels: Floats  # These are the heights of the lines at the knots.

    def values(self, X: Floats, fitted: Floats) -> Floats:
        lines = zip([*X.T[self.columns], fitted], self.knots, self.levels, strict=True)
        spread: Floats = np.exp(sum(np.interp(*line) for line in lines))
        return spread


class Intervals(NamedTuple):
    """An interval is the prediction plus the spread at its row times two quantiles of the scores."""

    spread: Spread
    scores: Floats  # These are the held-out residuals over their spread, in rising order.
    weights: Floats  # They are all 1, except in stores of format 2.

    @property
    def most_coverage(self) -> float:
        """Give the chance that a new score lies between the least and the greatest."""
        return 1 - 2 / (self._count + 1)

    def ends(
        self, surface: SumSurface, coverage: float, bounds: tuple[float, float], X: Floats, runner: Runner | None = None
    ) -> Floats:
        """Give the low and the high end of each row's interval, as two columns in the user's units."""
        # A new score is as likely to fall in any of the gaps between the old ones, or beyond either end.
        ranks = (np.cumsum(self.weights) - self.weights / 2) / self.weights.sum() * self._count + 0.5
        tail = (1 - coverage) / 2 * (self._count + 1)
        scaling, values = surface.scaling, surface.values(X, runner)
        offsets = np.sort(scaling.y_scale * np.interp([tail, self._count + 1 - tail], ranks, self.scores))
        spread = self.spread.values(standard_rows(scaling, X), (values - scaling.y_centre) / scaling.y_scale)
        return np.clip(values[:, None] + spread[:, None] * offsets, *bounds)

    @property
    def _count(self) -> float:
        """Give Kish's effective number of rows."""
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights))


class FarRows(NamedTuple):
    """These few rows have most of the held-out error. The worst stands first."""

    places: list[int]  # They count the rows that were fitted, from 0.
    targets: list[float]
    share: float

    @classmethod
    def of(cls, places: Ints, targets: Floats, share: float) -> "FarRows | None":
        first = np.sort(np.unique(places, return_index=True)[1])  # Equal rows are named once.
        return cls(places[first].tolist(), targets[first].tolist(), share) if len(first) else None

    def hint(self, target_name: str) -> Hint:
        rows = [f"{place} ({target_name} = {y:.6g})" for place, y in zip(self.places, self.targets, strict=True)]
        return Hint(
            f"Row(s) {listing(rows, most=5)} of those fitted, counting from 0, lie far from what the others predict, "
            f"and have {math.floor(100 * self.share)}% of the held-out squared error.",
            'Check them for mistakes. If they are right, take logarithms, or use ConvexRegressor(loss="huber").',
            "Check them for mistakes. If they are right, take logarithms, or use --loss huber without --ensemble.",
        )


def value_bounds(identity: Identity) -> tuple[float, float]:
    return value_range_of(constraints_of(identity.settings))


def kept_bounds(identity: Identity) -> tuple[float, float]:
    """Give the bounds that predictions keep. A convex function stays convex under a floor, but not under a ceiling."""
    low, high = value_bounds(identity)
    return (low, math.inf) if identity.settings["shape"] == "convex" else (-math.inf, high)


@dataclass(frozen=True)
class Ensemble(SumModel):
    weights: dict[str, float]  # Each member has one, by its name.
    held_out_error: float  # This is the mean squared error, in the user's units.
    held_out_score: float
    intervals: Intervals
    is_cut_short: bool  # If so, max_time ended the fit.
    far_rows: FarRows | None

    @cached_property
    def surface(self) -> SumSurface:
        return SumSurface(self.scaling, self.function, kept_bounds(self.identity))

    @property
    def drawn_surface(self) -> SumSurface:
        """The bounds are on the sum with the linear term, so they do not hold where that is taken off."""
        return SumSurface(self.scaling, self.function) if self.columns.linear else self.surface

    @property
    def shown_coverage(self) -> float:
        """Pictures and reports show 90% intervals, unless there were too few rows for that."""
        return min(0.9, self.intervals.most_coverage)

    def interval_ends(self, coverage: float) -> Callable[..., Floats]:
        """Give the function from rows to the two ends of their intervals."""
        return partial(self.intervals.ends, self.surface, coverage, value_bounds(self.identity))

    def hints(self) -> list[Hint]:
        return super().hints() + ([self.far_rows.hint(self.columns.target or "y")] if self.far_rows else [])

    @property
    def title(self) -> str:
        return f"{self.identity.settings['shape'].capitalize()} ensemble"

    @property
    def status(self) -> str:
        return "max_time" if self.is_cut_short else "fitted"

    def tangents(self, max_error: float) -> tuple[Floats, Floats]:
        """Give the intercepts and slopes of tangents that come within `max_error` of the function at the sample."""
        function = self.function._replace(coef=self.function.coef[: self.function.n])
        x = np.unique(standard_rows(self.scaling, self.sample.X)[:, : function.n], axis=0)
        x = x[kd_order(x, BRANCH)]
        values, slopes = function.values(x), function.gradients(x)
        intercepts = values - row_dots(slopes, x)
        chosen = covering_planes(intercepts, slopes, np.arange(len(x)), x, values, self.scaling.allowed(max_error))
        intercepts, slopes = self.scaling.user_planes(intercepts[chosen], slopes[chosen], self.function.z_coef)
        for bound in self.surface.bounds:
            if math.isfinite(bound) and not self.columns.linear:  # With a linear term, the bound is no plane in x.
                intercepts, slopes = np.append(intercepts, bound), np.pad(slopes, ((0, 1), (0, 0)))
        return distinct_planes(intercepts, slopes, self.scaling)

    def facts(self) -> dict[str, str]:
        used = sorted((name for name, weight in self.weights.items() if weight > 0), key=lambda n: -self.weights[n])
        on_sample = f" on a sample of {len(self.sample.y):,} rows" if self.identity.settings["is_sampled"] else ""
        ending = "some members were left out" if self.is_cut_short else "an ensemble claims no optimum"
        return {
            "Held out": f"{scored(self.held_out_score, self.held_out_error)}, by cross-validation{on_sample}",
            "Status": f"{self.status} in {self.seconds:.1f} s: {ending}",
            **self._facts_of_model_and_data(),
            "Members": listing([f"{name} {self.weights[name]:.1%}" for name in used], most=len(used)),
        }

    def as_json(self) -> dict[str, Any]:
        return {
            "r2": self._score_and_error()[0],
            "cv_score": self.held_out_score,
            "cv_rmse": self.held_out_error**0.5,
            "status": self.status,
            "n_rows": self.identity.n_rows,
            "weights": self.weights,
            "seconds": self.seconds,
        }

    def shortfall(self) -> str | None:
        if not self.is_cut_short:
            return None
        return (
            f"The fit stopped (max_time) with {len(self.weights)} finished member(s). It has the shape, but may "
            "predict less well. Raise max_time to go further."
        )

    def explanations(self) -> dict[str, str]:
        shape = self.identity.settings["shape"]
        return {
            "How it was fitted": f"Several kinds of {shape} function were each fitted with a part of the rows held "
            "out. The model is the weighted average of them that predicted those rows best. No weight is negative, "
            f"so it is {shape} everywhere. It is not the optimum of any one problem, and has no certificate."
        }
