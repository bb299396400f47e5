"""A fitted frontier as its users see it: its summary, its pictures, and what was and was not proved."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dcvx._common.errors import Hint, listing, rounded
from dcvx._frontier.hints import frontier_hints
from dcvx._frontier.scores import Decomposition, FrontierScores, FrontierSurface
from dcvx._frontier.specification import Specification
from dcvx._kernels.jit import Floats, Ints
from dcvx._model.facts import WAYS_ON, percent, rows_in_words
from dcvx._model.identity import InputNotes
from dcvx._model.interface import FittedModel, Observed, Picture
from dcvx._solvers.loop import Status

_METHODS = {"moments": "the method of moments", "quasi-likelihood": "quasi-likelihood"}
_MEANINGS = {
    "production": "the firm's output as a share of that on the frontier",
    "cost": "the cost on the frontier as a share of the firm's own",
}
_WAYS_ON = WAYS_ON | {
    Status.MAX_ITER: "The steps did not come to rest; look for far targets, or use a larger tol or gamma."
}
_PICTURES = [
    Picture("frontier", "The firms and the frontier", "A firm's distance from the line is its noise and inefficiency."),
    Picture(
        "residual_distribution",
        "The distribution of the residuals",
        "The curve is that of the estimated noise and inefficiency together. All that is known of inefficiency comes "
        "from its skew.",
    ),
    Picture(
        "efficiencies",
        "Efficiencies",
        "A score is what is expected once the likely noise is taken out, so even a firm on or beyond the frontier "
        "usually scores below 100%.",
    ),
]
_ENVELOPE_PICTURES = [
    Picture("frontier", "The firms and the frontier", "A firm's distance from the line is its inefficiency."),
    Picture("efficiencies", "Efficiencies", "A firm on the frontier has an efficiency of 100%."),
]
_ON_ENVELOPE = 1e-8  # A firm that is nearer to the envelope than this share of its target differs by rounding.


@dataclass(frozen=True)
class FrontierModel(FrontierScores, FittedModel):
    """This is a frontier by least squares, with the words and the pictures that describe it."""

    n_steps: int
    movement: float  # The last step changed f by this share.

    @property
    def title(self) -> str:
        return f"{self.specification.kind.capitalize()} frontier"

    @property
    def notes(self) -> InputNotes:  # type: ignore[override]
        return self.last_step.notes

    def observed(self) -> Observed:
        """Return each firm as it would be with z = 0."""
        counted, n = self.counted, len(self.columns.convex)
        X, y, weight, _ = self.firms.take(counted)
        frontier, y = (
            self.specification.error_term.moved(values, -X[:, n:] @ self.surface.coef)
            for values in (self.frontier[counted], y)
        )
        return Observed(X[:, :n], frontier, y - frontier, weight)

    def coefficients(self) -> dict[str, float]:
        return dict(zip(self.columns.term_labels, self.surface.coef.tolist(), strict=True))

    def standard_errors(self) -> dict[str, float]:
        return dict(zip(self.columns.term_labels, self.coef_stderr.tolist(), strict=True))

    def ranking(self) -> tuple[Ints, Ints]:
        """Return the firms from the best to the worst, and each firm's rank. Equal scores share a rank."""
        order = np.argsort(-self.efficiency, kind="stable")
        return order, 1 + np.searchsorted(-self.efficiency[order], -self.efficiency)

    def facts(self) -> dict[str, str]:
        specification, report = self.specification, self.last_step.report
        efficiency = self.efficiency[self.counted]
        terms = zip(self.columns.term_labels, self.surface.coef, self.coef_stderr, strict=True)
        lines = {
            "Status": self._status(),
            "Model": f"{specification.kind} frontier, {specification.options.shape} and increasing in "
            f"{listing(self.columns.convex_labels)}; {specification.error} errors; {specification.returns} returns",
            "Context": listing(
                [f"{name} {rounded(coef)} (standard error {rounded(error, 2)})" for name, coef, error in terms], most=40
            ),
            "Gamma": f"{specification.options.gamma:g}" if specification.options.gamma else "",
            "Data": rows_in_words(report.n_rows, self.notes.n_dropped, "firms"),
            **self._facts_of_errors(),
            "Efficiency": f"mean {self.mean_efficiency:.1%}, from {efficiency.min():.1%} to {efficiency.max():.1%}",
        }
        return {label: text for label, text in lines.items() if text}

    def as_json(self) -> dict[str, Any]:
        report = self.last_step.report
        return {
            "status": report.status,
            **self.specification.choices,
            "n_rows": report.n_rows,
            "sum_of_squares": self.sum_of_squares,
            **self.decomposition._asdict(),
            "skewness_pvalue": None if math.isnan(self.skewness_pvalue) else self.skewness_pvalue,
            "mean_inefficiency": self.mean_inefficiency,
            "mean_efficiency": self.mean_efficiency,
            "coef_stderr": {term: error if error < np.inf else None for term, error in self.standard_errors().items()},
            "n_steps": self.n_steps,
            "last_step": vars(report),
        }

    def shortfall(self) -> str | None:
        status, tol = self.last_step.report.status, self.specification.options.tol
        if status not in _WAYS_ON:
            return None
        return (
            f"The fit stopped ({status}) short of tol={tol:g}. The frontier has its shape, but the scores may be off. "
            f"{_WAYS_ON[status]}"
        )

    def hints(self) -> list[Hint]:
        return frontier_hints(self)

    def explanations(self) -> dict[str, str]:
        meaning = _MEANINGS[self.specification.kind]
        return {
            "What was proved": " ".join(filter(None, [self._proof(), self.shortfall()])),
            "How to read the scores": f"An efficiency is {meaning}, once the likely noise is taken out. It supposes "
            "that noise is normal and that inefficiency is half-normal, with one spread for all firms. A single "
            "firm's score is an expected value, and stays uncertain however many firms there are.",
        }

    def pictures(self) -> list[Picture]:
        return _PICTURES

    def _facts_of_errors(self) -> dict[str, str]:
        specification, split = self.specification, self.decomposition
        unit = specification.error_term.unit.format(self.columns.target or "y")
        return {
            "Residuals": f"sum of squares {rounded(self.sum_of_squares)}, in {unit}; their skew has p = "
            f"{self.skewness_pvalue:.2g}",
            "Split": f"inefficiency sigma_u {rounded(split.sigma_u, 3)} with mean "
            f"{rounded(split.mean_inefficiency, 3)}, and noise sigma_v {rounded(split.sigma_v, 3)}, by "
            f"{_METHODS[specification.decomposition]}",
        }

    def _status(self) -> str:
        report = self.last_step.report
        if self.specification.error_term.is_linear:
            end = f", and the end at gamma=0 is {report.gamma_zero}" if report.gamma_zero else ""
            return f"{report.status}: least squares has a proved gap of {report.gap:.1e}{end}"
        return (
            f"{report.status} after {self.n_steps} Gauss-Newton steps: the last has a proved gap of {report.gap:.1e}, "
            "but the whole has no proof of being the optimum"
        )

    def _proof(self) -> str:
        if self.specification.error_term.is_linear:
            return f"The frontier is a least-squares fit, moved by a constant. {self.last_step.figures.proof()}"
        return (
            f"The frontier is {self.specification.options.shape} and increasing everywhere. With multiplicative "
            "errors, least squares is not a convex problem, and the fit as a whole has no proof that it is the best. "
            f"It was found by {self.n_steps} Gauss-Newton steps, each a convex problem with a proof of its own. The "
            f"last is within {percent(self.last_step.report.gap)} of its optimum, and changed the function by "
            f"{rounded(100 * self.movement, 2)}%. When the steps come to rest, the fit is a stationary point: no small "
            "change improves it."
        )


class EnvelopeModel(FrontierModel):
    """This frontier lies on the best firms. It allows for no noise, so every residual is inefficiency."""

    @cached_property
    def surface(self) -> FrontierSurface:
        return self._average

    @cached_property
    def inefficiency(self) -> Floats:
        beyond = self.specification.side * (self.firms.y - self.frontier)
        return np.where(beyond > _ON_ENVELOPE * self.firms.y, self.specification.side * self.residuals, 0.0)

    @property
    def mean_inefficiency(self) -> float:
        return float(np.average(self.inefficiency, weights=self.firms.weight))

    @cached_property
    def decomposition(self) -> Decomposition:
        return Decomposition(math.sqrt(self.residual_variance), 0.0)

    @cached_property
    def skewness_pvalue(self) -> float:
        return math.nan

    def hints(self) -> list[Hint]:
        return []

    def explanations(self) -> dict[str, str]:
        return {
            "What was proved": "For each firm, a plane lies beyond all firms and touches the frontier there, and a "
            "mixture of firms attains that value. Together they solve the firm's linear program.",
            "How to read the scores": f"An efficiency is {_MEANINGS[self.specification.kind]}. Nothing is allowed for "
            "noise, so one mistaken figure can lower the scores of many firms. Scores rise with the number of "
            "features, and fall with the number of firms.",
        }

    def pictures(self) -> list[Picture]:
        return _ENVELOPE_PICTURES

    def _facts_of_errors(self) -> dict[str, str]:
        count = np.count_nonzero(self.inefficiency[self.counted] == 0)
        return {"Envelope": f"{count:,} firm(s) lie on the frontier, and nothing is allowed for noise"}

    def _status(self) -> str:
        report = self.last_step.report
        return f"{report.status}: the firms' linear programs have a proved gap of {report.gap:.1e}"


def model_class(specification: Specification) -> type[FrontierModel]:
    return EnvelopeModel if specification.is_envelope else FrontierModel
