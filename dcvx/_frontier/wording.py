"""A frontier in words: its summary, its warnings, and what was and was not proved."""

from typing import TYPE_CHECKING

import numpy as np

from dcvx._common.errors import Hint, listing
from dcvx._model.facts import certificate_in_words

if TYPE_CHECKING:
    from dcvx._frontier.model import FrontierModel

_METHODS = {"moments": "the method of moments", "quasi-likelihood": "quasi-likelihood"}
_WAYS_ON = {
    "max_time": "Raise max_time to go further.",
    "max_iter": "The steps did not come to rest; look for far targets, or use a larger tol or gamma.",
    "stalled": "The gap stopped falling; a larger tol or gamma is easier to reach.",
}


def facts(model: "FrontierModel") -> dict[str, str]:
    specification, report, split = model.specification, model.last_step.report, model.decomposition
    unit = specification.error_term.unit.format(model.columns.target or "y")
    efficiency = model.efficiency[model.firms.weight > 0]
    terms = zip(model.columns.term_labels, model.surface.coef, model.coef_stderr, strict=True)
    dropped = f" (after dropping {model.n_dropped:,} with missing values)" if model.n_dropped else ""
    lines = {
        "Status": _status(model),
        "Model": f"{specification.kind} frontier, {specification.options.shape} and increasing in "
        f"{listing(model.columns.convex_labels)}; {specification.error} errors; {specification.returns} returns",
        "Context": listing([f"{name} {coef:.4g} (standard error {error:.3g})" for name, coef, error in terms], most=40),
        "Gamma": f"{specification.options.gamma:g}" if specification.options.gamma else "",
        "Data": f"{report.n_rows:,} firms{dropped}",
        "Residuals": f"sum of squares {model.sum_of_squares:.6g}, in {unit}",
        "Split": f"inefficiency sigma_u {split.sigma_u:.4g} with mean {split.mean_inefficiency:.4g}, and noise "
        f"sigma_v {split.sigma_v:.4g}, by {_METHODS[specification.decomposition]}",
        "Efficiency": f"mean {model.mean_efficiency:.1%}, from {efficiency.min():.1%} to {efficiency.max():.1%}",
    }
    return {label: text for label, text in lines.items() if text}


def shortfall(model: "FrontierModel") -> str | None:
    if (status := model.last_step.report.status) not in _WAYS_ON:
        return None
    return (
        f"The fit stopped ({status}) short of tol={model.specification.options.tol:g}. The frontier has its shape, but "
        f"the scores may be off. {_WAYS_ON[status]}"
    )


def hints(model: "FrontierModel") -> list[Hint]:
    found = [_about_the_split(model)]
    if count := np.count_nonzero((model.frontier <= 0) & (model.firms.weight > 0) & (model.inefficiency > 0)):
        found.append(
            Hint(
                f"The frontier is not positive at {count:,} firm(s), so their efficiency is no meaningful share and is "
                "given as 0. Their inefficiency, in the units of the target, still holds.",
                'If errors grow with the size of a firm, use error="multiplicative".',
                "If errors grow with the size of a firm, leave out --additive.",
            )
        )
    unknown = [
        name for name, error in zip(model.columns.term_labels, model.coef_stderr, strict=True) if error == np.inf
    ]
    if unknown:
        finding = (
            f"The effect of {listing(unknown)} cannot be told from these firms, so its standard error is infinite. "
            "Leave out contextual variables that are constant or that repeat others."
        )
        found.append(Hint(finding))
    return [hint for hint in found if hint]


def explanations(model: "FrontierModel") -> dict[str, str]:
    specification, report = model.specification, model.last_step.report
    if specification.error_term.is_linear:
        proof = f"The frontier is a least-squares fit, moved by a constant. {certificate_in_words(model.last_step)}"
    else:
        proof = (
            f"The frontier is {specification.options.shape} and increasing everywhere. "
            "With multiplicative errors, least squares is not a convex problem, and the fit as a whole has no proof "
            f"that it is the best. It was found by {model.n_steps} Gauss-Newton steps, each a convex problem "
            f"with a proof of its own. The last is within {100 * report.gap:.2g}% of its optimum, and changed the "
            f"function by {100 * model.movement:.2g}%. When the steps come to rest, the fit is a stationary point: no "
            "small change improves it."
        )
    meaning = (
        "the cost on the frontier as a share of the firm's own"
        if specification.kind == "cost"
        else "the firm's output as a share of that on the frontier"
    )
    return {
        "What was proved": " ".join(filter(None, [proof, shortfall(model)])),
        "How to read the scores": f"An efficiency is {meaning}, once the likely noise is taken out. It supposes that "
        "noise is normal and that inefficiency is half-normal, with one spread for all firms. A single firm's score is "
        "an expected value, and stays uncertain however many firms there are.",
    }


def _status(model: "FrontierModel") -> str:
    report = model.last_step.report
    if model.specification.error_term.is_linear:
        end = f", and the end at gamma=0 is {report.gamma_zero}" if report.gamma_zero else ""
        return f"{report.status}: least squares has a proved gap of {report.gap:.1e}{end}"
    return (
        f"{report.status} after {model.n_steps} Gauss-Newton steps: the last has a proved gap of {report.gap:.1e}, but "
        "the whole has no proof of being the optimum"
    )


def _about_the_split(model: "FrontierModel") -> Hint | None:
    if model.is_exact:
        return Hint(
            "The function passes through every firm, so there are no residuals to split and all are scored as "
            "efficient. This happens when there are few firms for the number of features."
        )
    if model.decomposition.sigma_u == 0:
        side = "above" if model.specification.kind == "cost" else "below"
        return Hint(
            f"The residuals are skewed the wrong way: inefficiency would give them a long tail {side} the fit, and "
            "they have none. So sigma_u is 0 and every firm is scored as efficient. This means that these data cannot "
            "tell inefficiency from noise, not that there is none.",
            "Check kind, error and returns, and look for outliers.",
            "Check --cost, --additive and --constant-returns, and look for outliers.",
        )
    if model.decomposition.sigma_v == 0:
        return Hint(
            "The residuals are so skewed that no room is left for noise. So sigma_v is 0, sigma_u takes all of their "
            "variance, and a firm's whole distance from the frontier counts as inefficiency. Look for outliers.",
            'decomposition="quasi-likelihood" is less sensitive to them.',
            "--decomposition quasi-likelihood is less sensitive to them.",
        )
    if model.decomposed_by("moments").sigma_v == 0:
        return Hint(
            "The residuals are more skewed than half-normal inefficiency can make them, so by their moments no room is "
            "left for noise. The likeliest split is given, but it fits them badly. Look for outliers."
        )
    return None
