"""A certified fit in a few figures, and those figures in words: its summary, its proof, and why it stopped."""

import math
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context
from typing import NamedTuple

from dcvx._common.errors import listing, rounded
from dcvx._common.events import Report
from dcvx._problem.options import Columns, Options
from dcvx._solvers.loop import Status

FAR_TARGETS = "Some targets lie very far from the rest. Check them, and clip or remove any that are wrong."
_DIRECTIONS = {-1: " (decreasing)", 0: "", 1: " (increasing)"}
_ENDINGS: dict[str, str] = {
    Status.MAX_ITER: "It stopped at max_iter.",
    Status.MAX_TIME: "It stopped at max_time.",
    Status.STALLED: "It stopped because the gap no longer fell.",
    Status.NUMERICAL_ERROR: "It stopped because an iteration gave numbers that were not finite.",
    Status.PAPER_RULE: "It stopped by the paper's rule.",
    Status.COMPRESSED: "It was compressed from a fit with more planes.",
    Status.SMOOTHED: "These figures are those of the fit that this model smooths.",
}
WAYS_ON: dict[str, str] = {
    Status.MAX_ITER: "Raise max_iter to go further.",
    Status.MAX_TIME: "Raise max_time to go further.",
    Status.STALLED: "The gap stopped falling; a larger tol or gamma is easier to reach.",
    Status.NUMERICAL_ERROR: "An iteration overflowed; look for extreme values or weights, or use a larger gamma.",
    Status.PAPER_RULE: "The paper's stopping rule is looser than the certificate.",
}


class RowScore(NamedTuple):
    """How a fit to the cells of `max_points` does on the rows: its mean squared error, beside the variance of y."""

    error: float
    variance: float
    noise: float  # This is the variance of y within cells that their features do not explain.
    sampled: int | None = None  # About so many rows were drawn to measure it, unless all were used.

    @property
    def r_squared(self) -> float:
        return share_saved(self.error, self.variance)


@dataclass(frozen=True, kw_only=True)
class Figures:
    """All that the summary and the hints know of a fit as a whole. It is in the user's units, and of a fixed size."""

    report: Report
    options: Options
    columns: Columns
    coefficients: dict[str, float]
    n_dropped: int
    weight: float  # This is the total weight of the rows.
    loss: float  # This is the objective without the penalty.
    loss_within_points: float  # No fit can save this part of it, since merged rows differ in their targets.
    constant_loss: float  # This is the loss of the best constant.
    has_far_targets: bool  # If so, a few far targets make up nearly all of the objective.
    touches_limits: bool  # If so, `value_bounds` or `through` holds the fit at some point.
    cv_errors: dict[float, float]  # Each γ has its held-out error here, if cross-validation chose one.
    row_score: RowScore | None
    n_planes: int | None  # Only a compressed fit has this.
    derived_by: list[str]  # These calls of `compress` and `smooth` made the model.

    def summary(self) -> dict[str, str]:
        """Return the lines of the summary by their labels."""
        report, tol = self.report, self.options.tol
        verdict = "is within" if report.gap <= tol else "is above"
        objective, bound = _told_apart(report.objective, report.lower_bound)
        iterations = "1 iteration" if report.n_iter == 1 else f"{report.n_iter:,} iterations"
        lines = {
            "Held out": self._held_out(),
            "Status": f"{report.status}: the proved gap {report.gap:.1e} {verdict} tol {tol:g}",
            "Objective": f"{objective}; no fit can be below {bound}",
            "Model": self._description(),
            "Linear": listing([f"{label} {rounded(value)}" for label, value in self.coefficients.items()], most=40),
            "Gamma": f"{report.gamma:g}{self._origin_of_gamma()}",
            "No penalty": self._end_of_path(),
            "Data": self._data(),
            "Quality": self._quality(),
            "Solver": f"{report.method}, {iterations} in {report.seconds:.1f} s, blocks of {report.block_size:,}",
        }
        return {label: text for label, text in lines.items() if text}

    def shortfall(self) -> str | None:
        """Say why the fit is not optimal and how to go on, or return None if it is."""
        report, tol = self.report, self.options.tol
        if report.status not in WAYS_ON:
            return None
        goal = f"tol={tol:g}" if report.gap > tol else "gamma=0"
        way_on = WAYS_ON[report.status]
        if self.has_far_targets:
            goal, way_on = f"tol={tol:g} for the ordinary rows", f"{FAR_TARGETS} {way_on}"
        return (
            f"The fit stopped ({report.status}) short of {goal}. It is feasible, with a proved gap of {report.gap:.1e} "
            f"at gamma={report.gamma:g}. {way_on}"
        )

    def proof(self) -> str:
        """Say in a paragraph what the certificate shows, and what it does not."""
        report, shape, end = self.report, self.options.shape, self._end_of_path()
        row, side = "cell" if report.reduced else "row", "below" if shape == "convex" else "above"
        objective, bound = _told_apart(report.objective, report.lower_bound)
        sentences = [
            f"The fit is {shape}: at every {row}, all of its planes lie on or {side} it.",
            f"Its objective is {objective}, and its multipliers prove that no such fit is below {bound}. So it is "
            f"within {percent(report.gap)} of the best possible, where {100 * self.options.tol:.2g}% was asked for.",
            f"That holds at gamma={report.gamma:g}. The end at gamma=0 is {end}." if end else "",
            _ENDINGS.get(report.status, ""),
            "The proof is for the weighted cells that the rows were reduced to." if report.reduced else "",
            "This shows that the problem was solved, not that the shape or gamma suits the data.",
        ]
        return " ".join(filter(None, sentences))

    def _description(self) -> str:
        options = self.options
        parts = [
            f"{options.shape} in {features_in_words(self.columns.convex_labels, options.monotonic_cst)}",
            "loss" in options.models and options.loss_function,
            *options.constraints,
            options.slope_bounds and "bounded slopes",
            options.lipschitz and f"slopes of norm at most {options.lipschitz:g}",
            self.n_planes and f"{self.n_planes:,} planes",
            *self.derived_by,
        ]
        return "; ".join(str(part) for part in parts if part)

    def _origin_of_gamma(self) -> str:
        if self.cv_errors:
            return ", by cross-validation"
        return ", the last on the way to 0" if self.options.gamma == 0 else ""

    def _end_of_path(self) -> str:
        report = self.report
        if self.options.gamma > 0 or report.status != Status.OPTIMAL:
            return ""
        if report.gamma_zero == "proved":
            loss, bound = _told_apart(self.loss, report.loss_lower_bound)
            return f"proved: the loss is {loss}, and no fit's can be below {bound}"
        return f"observed, not proved: the loss stopped falling at {rounded(self.loss, 6)}"

    def _data(self) -> str:
        report, rows = self.report, rows_in_words(self.report.n_rows, self.n_dropped)
        if report.reduced:
            return f"{rows} reduced to {report.n_points:,} weighted cells; the proof is for this reduced problem"
        return f"{rows} at {report.n_points:,} distinct points"

    def _held_out(self) -> str:
        if not self.cv_errors:
            return ""
        loss = min(self.cv_errors.values()) * self.weight / self.options.loss_function.error_per_loss
        return f"{self._score(loss)}, by cross-validation{' on cells' if self.report.reduced else ''}"

    def _quality(self) -> str:
        if score := self.row_score:
            drawn = f"a random {score.sampled:,} of " if score.sampled else ""
            return f"{scored(score.r_squared, score.error)}, on {drawn}the training rows"
        rows = "cells, not on the rows" if self.report.reduced else "training rows"
        return f"{self._score(self.loss)}, on the {rows}"

    def _score(self, loss: float) -> str:
        saved = share_saved(loss, self.constant_loss)
        if self.options.loss_function.is_scored_by_r_squared:
            return scored(saved, 2 * loss / self.weight)
        return f"{saved:.1%} less {self.options.loss_function.error_name} than a constant"


def share_saved(loss: float, constant_loss: float) -> float:
    """Return the share of a constant's loss that a fit saves. For squared errors that is R²."""
    return float(1 - loss / constant_loss) if constant_loss > 0 else 1.0


def _told_apart(value: float, bound: float) -> tuple[str, str]:
    """Round a value and its lower bound to the digits that show their difference. The bound goes down, to stay true."""
    digits = next((digits for digits in range(4, 9) if value - bound > abs(value) * 10.0 ** (2 - digits)), 9)
    floor = Context(digits, ROUND_FLOOR).create_decimal(repr(float(bound)))
    return rounded(value, digits), rounded(float(floor), digits)


def percent(bound: float) -> str:
    """Write an upper bound on a share. One that is too small to read is raised, and so stays true."""
    return f"{rounded(100 * max(bound, 1e-7), 2)}%"


def features_in_words(labels: list[str], directions: list[int]) -> str:
    return listing([label + _DIRECTIONS[sign] for label, sign in zip(labels, directions, strict=True)])


def rows_in_words(count: int, dropped: int, noun: str = "rows") -> str:
    return f"{count:,} {noun}" + (f" (after dropping {dropped:,} with missing values)" if dropped else "")


def scored(r_squared: float, squared_error: float) -> str:
    return f"R-squared {r_squared:.4f} and root mean squared error {rounded(math.sqrt(squared_error))}"
