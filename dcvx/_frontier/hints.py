"""The warnings about a frontier whose scores should not be believed as they stand."""

import numpy as np

from dcvx._common.errors import Hint, listing
from dcvx._frontier.scores import FrontierScores


def frontier_hints(model: FrontierScores) -> list[Hint]:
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


def _about_the_split(model: FrontierScores) -> Hint | None:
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
