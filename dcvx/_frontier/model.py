"""A fitted frontier: the last least-squares step, the firms, and what follows from their residuals."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcvx._common.errors import Hint
from dcvx._frontier import wording
from dcvx._frontier.decomposition import Decomposition
from dcvx._frontier.scores import FrontierSurface
from dcvx._frontier.specification import Specification
from dcvx._kernels.jit import Floats
from dcvx._model.interface import FittedModel, Observed, Picture
from dcvx._model.model import Model
from dcvx._problem.options import Columns
from dcvx._problem.points import Sample
from dcvx._problem.scaling import mean_and_spread

_DEPENDENT = 1e-10  # a singular value of the standardised contextual variables
_PICTURES = [
    Picture(
        "frontier",
        "The firms and the frontier",
        "A firm's distance from the line is its noise and inefficiency.",
        leads=True,
    ),
    Picture(
        "residual_distribution",
        "The distribution of the residuals",
        "The curve is that of the estimated noise and inefficiency together. All that is known of inefficiency comes "
        "from its skew.",
        leads=True,
    ),
    Picture("efficiencies", "Efficiencies", "A firm on the frontier has an efficiency of 100%.", leads=True),
]


@dataclass(frozen=True)
class FrontierModel(FittedModel):
    specification: Specification
    last_step: Model  # its status is that of the whole fit
    firms: Sample
    n_steps: int
    movement: float  # of f in the last step, relative

    @property
    def columns(self) -> Columns:
        return self.last_step.columns

    @property
    def title(self) -> str:
        return f"{self.specification.kind.capitalize()} frontier"

    @property
    def n_dropped(self) -> int:
        return self.last_step.n_dropped

    @cached_property
    def surface(self) -> FrontierSurface:
        return replace(self._average, shift=-self.specification.side * self.decomposition.mean_inefficiency)

    @cached_property
    def residuals(self) -> Floats:
        """Of least squares. A firm without weight may lie where f is not positive, and then its residual is huge."""
        link, floor = self.specification.error_term.link, np.nextafter(self.specification.error_term.floor, 1)
        return link(self.firms.y) - link(np.maximum(self._f, floor)) - self._average.offset(self.firms.X)

    @property
    def sum_of_squares(self) -> float:
        return float(self.firms.weight @ self.residuals**2)

    @cached_property
    def spread(self) -> float:
        """Of link(y)."""
        counted = self.firms.weight > 0
        return mean_and_spread(self.specification.error_term.link(self.firms.y[counted]), self.firms.weight[counted])[1]

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are no more than what the tolerance leaves."""
        least = self.specification.options.tol * self.spread
        return self.spread == 0 or self.sum_of_squares <= least**2 * float(self.firms.weight.sum())

    @cached_property
    def decomposition(self) -> Decomposition:
        return Decomposition(0.0, 0.0) if self.is_exact else self.decomposed_by(self.specification.decomposition)

    def decomposed_by(self, method: str) -> Decomposition:
        counted = self.firms.weight > 0
        return Decomposition.of(self.specification.side * self.residuals[counted], self.firms.weight[counted], method)

    @cached_property
    def frontier(self) -> Floats:
        """At each firm."""
        return self.specification.error_term.moved(self._f, self.surface.offset(self.firms.X))

    @cached_property
    def inefficiency(self) -> Floats:
        return self.decomposition.inefficiency(self.specification.side * self.residuals)

    @cached_property
    def efficiency(self) -> Floats:
        return self.specification.error_term.efficiency(self.frontier, self.inefficiency, self.specification.side)

    @property
    def mean_efficiency(self) -> float:
        return float(np.average(self.efficiency, weights=self.firms.weight))

    @cached_property
    def coef_stderr(self) -> Floats:
        """Those of a regression of link(y) − link(f) on z and a constant (Johnson and Kuosmanen 2012).

        A variable that is constant, or that depends on the others, has an infinite one.
        """
        X, _, weight, _ = self.firms.take(np.flatnonzero(self.firms.weight))
        if not (z := X[:, len(self.columns.convex) :]).size:
            return np.zeros(0)
        centre, spread = np.array([mean_and_spread(column, weight) for column in z.T]).T
        spread[spread == 0] = 1.0
        z = (z - centre) / spread
        spectrum, axes = np.linalg.eigh(z.T @ (weight[:, None] * z) / weight.sum())
        kept = spectrum > _DEPENDENT
        if (freedom := weight.sum() - kept.sum() - 1) <= 0:
            return np.full(len(spread), np.inf)
        variance = axes[:, kept] ** 2 @ (1 / spectrum[kept]) * self.sum_of_squares / freedom / weight.sum()
        return np.where((axes[:, ~kept] ** 2).sum(axis=1) > _DEPENDENT, np.inf, np.sqrt(variance) / spread)

    def observed(self) -> Observed:
        """Each firm as it would be with z = 0."""
        counted, n = np.flatnonzero(self.firms.weight), len(self.columns.convex)
        X, y, weight, _ = self.firms.take(counted)
        frontier, y = (
            self.specification.error_term.moved(values, -X[:, n:] @ self.surface.coef)
            for values in (self.frontier[counted], y)
        )
        return Observed(X[:, :n], frontier, y - frontier, weight)

    def coefficients(self) -> dict[str, float]:
        return dict(zip(self.columns.term_labels, self.surface.coef.tolist(), strict=True))

    def facts(self) -> dict[str, str]:
        return wording.facts(self)

    def as_json(self) -> dict[str, Any]:
        report, labels = self.last_step.report, self.columns.term_labels
        return {
            "status": report.status,
            **self.specification.choices,
            "n_rows": report.n_rows,
            "sum_of_squares": self.sum_of_squares,
            **self.decomposition._asdict(),
            "mean_inefficiency": self.decomposition.mean_inefficiency,
            "mean_efficiency": self.mean_efficiency,
            "coef_stderr": {
                label: error if error < np.inf else None
                for label, error in zip(labels, self.coef_stderr.tolist(), strict=True)
            },
            "n_steps": self.n_steps,
            "last_step": vars(report),
        }

    def shortfall(self) -> str | None:
        return wording.shortfall(self)

    def hints(self) -> list[Hint]:
        return wording.hints(self)

    def explanations(self) -> dict[str, str]:
        return wording.explanations(self)

    def pictures(self) -> list[Picture]:
        return _PICTURES

    @cached_property
    def _average(self) -> FrontierSurface:
        """Through the middle of the firms."""
        centre, level = self.specification.context_centre(self.firms), float(np.median(self.firms.y))
        return FrontierSurface(self.last_step.surface, self.specification.error_term, centre, 0.0, level)

    @cached_property
    def _f(self) -> Floats:
        return self._average.f(self.firms.X)
