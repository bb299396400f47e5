"""A certified fit in words."""

import math
from typing import TYPE_CHECKING

from dcvx._common.errors import listing
from dcvx._model.advice import FAR_TARGETS, has_far_targets

if TYPE_CHECKING:
    from dcvx._model.model import Model

_DIRECTIONS = {-1: " (decreasing)", 0: "", 1: " (increasing)"}
_ENDINGS = {
    "max_iter": "It stopped at max_iter.",
    "max_time": "It stopped at max_time.",
    "stalled": "It stopped because the gap no longer fell.",
    "paper_rule": "It stopped by the paper's rule.",
    "compressed": "It was compressed from a fit with more planes.",
    "smoothed": "These figures are those of the fit that this model smooths.",
}
_WAYS_ON = {
    "max_iter": "Raise max_iter to go further.",
    "max_time": "Raise max_time to go further.",
    "stalled": "The gap stopped falling; a larger tol or gamma is easier to reach.",
    "paper_rule": "The paper's stopping rule is looser than the certificate.",
}


def shortfall(model: "Model") -> str | None:
    """Why a fit is not optimal, and the way on."""
    report, options = model.report, model.options
    if report.status not in _WAYS_ON:
        return None
    goal, way_on = f"tol={options.tol:g}" if report.gap > options.tol else "gamma=0", _WAYS_ON[report.status]
    if has_far_targets(model):
        goal, way_on = f"tol={options.tol:g} for the ordinary rows", f"{FAR_TARGETS.finding} {way_on}"
    return (
        f"The fit stopped ({report.status}) short of {goal}. It is feasible, with a proved gap of {report.gap:.1e} "
        f"at gamma={report.gamma:g}. {way_on}"
    )


def facts(model: "Model") -> dict[str, str]:
    report, options = model.report, model.options
    verdict = "is within" if report.gap <= options.tol else "is above"
    coef = zip(model.columns.term_labels, model.data.scaling.user_coef(model.coef), strict=True)
    lines = {
        "Held out": _held_out(model),
        "Status": f"{report.status}: the proved gap {report.gap:.1e} {verdict} tol {options.tol:g}",
        "Objective": f"{report.objective:.9g}; no fit can be below {report.lower_bound:.9g}",
        "Model": _description(model),
        "Linear": listing([f"{label} {value:.6g}" for label, value in coef], most=40),
        "Gamma": f"{report.gamma:g}{_origin_of_gamma(model)}",
        "No penalty": _end_of_path(model),
        "Data": _data(model),
        "Quality": _quality(model),
        "Solver": f"{report.method}, {report.n_iter:,} iterations in {report.seconds:.1f} s, "
        f"blocks of {report.block_size:,}",
    }
    return {label: text for label, text in lines.items() if text}


def certificate_in_words(model: "Model") -> str:
    report, other = model.report, "below" if model.options.shape == "convex" else "above"
    rows = "cell" if report.reduced else "row"
    sentences = [
        f"The fit is {model.options.shape}: at every {rows}, all of its planes lie on or {other} it.",
        f"Its objective is {report.objective:.9g}, and its multipliers prove that no such fit is below "
        f"{report.lower_bound:.9g}. So it is within {100 * report.gap:.2g}% of the best possible, where "
        f"{100 * model.options.tol:.2g}% was asked for.",
        f"That holds at gamma={report.gamma:g}. The end at gamma=0 is {end}." if (end := _end_of_path(model)) else "",
        _ENDINGS.get(report.status, ""),
        "The proof is for the weighted cells that the rows were reduced to." if report.reduced else "",
        "This shows that the problem was solved, not that the shape or gamma suits the data.",
    ]
    return " ".join(filter(None, sentences))


def _description(model: "Model") -> str:
    options = model.options
    parts = [
        f"{options.shape} in {features_in_words(model.columns.convex_labels, options.monotonic_cst)}",
        "loss" in options.models and options.loss_function,
        *options.constraints,
        options.slope_bounds and "bounded slopes",
        options.lipschitz and f"slopes of norm at most {options.lipschitz:g}",
        model.kept is not None and f"{len(model.kept):,} planes",
        *model.identity["derived_by"],
    ]
    return "; ".join(str(part) for part in parts if part)


def _origin_of_gamma(model: "Model") -> str:
    if model.identity["cross_validation"]:
        return ", by cross-validation"
    return ", the last on the way to 0" if model.options.gamma == 0 else ""


def _end_of_path(model: "Model") -> str:
    report, problem = model.report, model.data.problem
    if model.options.gamma > 0 or report.status != "optimal":
        return ""
    loss = problem.datafit.at(model.coef).value(model.fit.values) * problem.units.objective
    if report.gamma_zero == "proved":
        return f"proved: the loss is {loss:.9g}, and no fit's can be below {report.loss_lower_bound:.9g}"
    return f"observed, not proved: the loss stopped falling at {loss:.9g}"


def _data(model: "Model") -> str:
    report, rows = model.report, rows_in_words(model.report.n_rows, model.n_dropped)
    if report.reduced:
        return f"{rows} reduced to {report.n_points:,} weighted cells; the proof is for this reduced problem"
    return f"{rows} at {report.n_points:,} distinct points"


def _held_out(model: "Model") -> str:
    if not model.identity["cross_validation"]:
        return ""
    problem, error = model.data.problem, min(model.identity["cv_errors"])
    datafit = model.data.datafit_of_rows()
    of_constant = datafit.constant_loss() / datafit.rows.weight.sum() * problem.units.objective / problem.units.weight
    if not model.options.loss_function.is_scored_by_r_squared:
        saved = 1 - error / of_constant if of_constant > 0 else 1.0
        return f"{saved:.1%} less {model.options.loss} loss than a constant, by cross-validation"
    r_squared = 1 - error / (2 * of_constant) if of_constant > 0 else 1.0
    return f"{scored(r_squared, error)}, by cross-validation{' on cells' * model.report.reduced}"


def _quality(model: "Model") -> str:
    if score := model.row_score:
        drawn = f"a random {score.sampled:,} of " if score.sampled else ""
        return f"{scored(score.r_squared, score.error)}, on {drawn}the training rows"
    problem, rows = model.data.problem, "cells, not on the rows" if model.report.reduced else "training rows"
    if not model.options.loss_function.is_scored_by_r_squared:
        return f"{model.r_squared():.1%} less {model.options.loss} loss than a constant, on the {rows}"
    datafit = model.data.datafit_of_rows().at(model.coef)
    error = problem.units.y**2 * 2 * datafit.value(model.fit.values) / datafit.rows.weight.sum()
    return f"{scored(model.r_squared(), error)}, on the {rows}"


def features_in_words(labels: list[str], directions: list[int]) -> str:
    return listing([label + _DIRECTIONS[sign] for label, sign in zip(labels, directions, strict=True)])


def rows_in_words(count: int, dropped: int) -> str:
    return f"{count:,} rows" + (f" (after dropping {dropped:,} with missing values)" if dropped else "")


def scored(r_squared: float, squared_error: float) -> str:
    return f"R-squared {r_squared:.4f} and root mean squared error {math.sqrt(squared_error):.4g}"
