"""The warnings about a frontier whose scores should not be believed as they stand."""

import math

import numpy as np

from dcvx._common.errors import Hint, listing
from dcvx._frontier.scores import FrontierScores
from dcvx._frontier.uncertainty import effective_count, firm_size
from dcvx._model.interface import Observed
from dcvx._model.misfit import Linear, orthonormal, rank_scores, wrong_direction

_SIGNIFICANT = 0.05  # A skew with a higher p-value could be chance.
_MUCH_TAKEN = 0.35  # A fit that takes up this share of the errors' variance makes their spread a fifth too small.
# With this many firms, doubled for each feature, a smooth function that leaves more error probably has the wrong form.
_ENOUGH_FIRMS = 15
_FOLLOWS_SIZE = 0.05  # Scores follow size if size explains this share of the residuals' variance.
# With three degrees of freedom, chance exceeds the first once in 200 times, and the second once in 20.
_CHI_SQUARED, _CHI_SQUARED_IF_ALL_EFFICIENT = 12.8, 7.8
_IN_LOGARITHMS = (
    "fit the logarithms of the features and the target with {}, and take exp(-inefficiency) as the efficiency."
)


def frontier_hints(scores: FrontierScores) -> list[Hint]:
    if scores.is_exact:
        finding = (
            "The function passes through every firm, so there are no residuals to split and all are scored as "
            "efficient. This happens when there are few firms for the number of features."
        )
        return [Hint(finding)]
    # The residuals of a wrong shape say nothing about noise or inefficiency.
    if misfit := _wrong_direction(scores) or _wrong_returns(scores):
        # A regulator may impose constant returns on purpose, and then use the scores.
        found = [misfit, _chance_skew(scores) if scores.specification.returns == "constant" else None]
    else:
        found = [_chance_skew(scores) or _doubtful_split(scores), _noise_taken_up(scores)]
    return [hint for hint in (*found, _not_positive(scores), _unknown_effects(scores)) if hint]


def _wrong_direction(scores: FrontierScores) -> Hint | None:
    X, y, weight, _ = scores.firms.take(scores.counted)
    labels, residuals = scores.columns.convex_labels, scores.residuals[scores.counted]
    fitted = scores.specification.error_term.link(y) - residuals - X[:, len(labels) :] @ scores.surface.coef
    linear = Linear(Observed(X[:, : len(labels)], fitted, residuals, weight))
    if not (hint := wrong_direction(linear, [1] * len(labels), labels)):
        return None
    remedy = "A frontier rises with every feature, so make that a contextual variable with {}."
    return Hint(hint.finding, remedy.format("linear_features"), remedy.format("--linear"))


def _wrong_returns(scores: FrontierScores) -> Hint | None:
    """Warn if the residuals follow the firms' size, which means that the shape cannot follow their returns to scale."""
    X, _, weight, _ = scores.firms.take(scores.counted)
    count, shares = min(effective_count(weight), len(weight)), weight / weight.sum()
    size = rank_scores(firm_size(X[:, : len(scores.columns.convex)]), shares)
    curves = orthonormal(np.sqrt(shares)[:, None] * np.vander(size, 4))
    residuals = scores.residuals[scores.counted]
    residuals = residuals - shares @ residuals
    explained = np.sum(((np.sqrt(shares) * residuals) @ curves) ** 2) / (shares @ residuals**2)
    # The test is on ranks, since a few large firms can have most of the squared error.
    by_ranks = np.sum(((np.sqrt(shares) * rank_scores(residuals, shares)) @ curves) ** 2)
    # Scores that are all 100% need less evidence, since they are of no use whatever the reason.
    are_all_efficient = scores.decomposition.sigma_u == 0
    needed = _CHI_SQUARED_IF_ALL_EFFICIENT if are_all_efficient else _CHI_SQUARED
    if explained < _FOLLOWS_SIZE or count * by_ranks < needed:
        return None
    result = "every firm is scored as efficient" if are_all_efficient else "firms are scored by their size"
    finding = f"size explains {explained:.0%} of the residuals, and {result}."
    if scores.specification.returns == "constant":
        return Hint(
            f"Returns to scale are not constant: {finding} Unless that is intended,",
            'use returns="variable".',
            "leave out --constant-returns.",
        )
    if scores.specification.kind == "cost":
        reason = "A cost frontier is convex, so its marginal costs cannot fall with economies of scale."
    else:
        reason = "A production frontier is concave, so its marginal products cannot rise with economies of scale."
    return Hint(
        f"The shape is wrong: {finding} {reason} Compare firms of like size, or",
        _IN_LOGARITHMS.format('error="additive"'),
        _IN_LOGARITHMS.format("--additive"),
    )


def _noise_taken_up(scores: FrontierScores) -> Hint | None:
    has_enough_firms = len(scores.counted) >= _ENOUGH_FIRMS * 2 ** len(scores.columns.convex)
    if has_enough_firms or scores.residual_variance > (1 - _MUCH_TAKEN) * scores.error_variance:
        return None
    return Hint(
        f"With {len(scores.counted):,} firms in {len(scores.columns.convex)} feature(s), the fit has taken up much of "
        f"the noise: its residuals have a spread of {math.sqrt(scores.residual_variance):.2g}, where a smooth function "
        f"leaves {math.sqrt(scores.error_variance):.2g}. So sigma_v and sigma_u are too small, and firms seem more "
        "efficient than they are. Use fewer features, or more firms."
    )


def _not_positive(scores: FrontierScores) -> Hint | None:
    if not (count := np.count_nonzero(((scores.frontier <= 0) & (scores.inefficiency > 0))[scores.counted])):
        return None
    return Hint(
        f"The frontier is not positive at {count:,} firm(s), so their efficiency is no meaningful share and is given "
        "as 0. Their inefficiency, in the units of the target, still holds.",
        'If errors grow with the size of a firm, use error="multiplicative".',
        "If errors grow with the size of a firm, leave out --additive.",
    )


def _unknown_effects(scores: FrontierScores) -> Hint | None:
    unknown = [scores.columns.term_labels[at] for at in np.flatnonzero(scores.coef_stderr == np.inf)]
    if not unknown:
        return None
    return Hint(
        f"The effect of {listing(unknown)} cannot be told from these firms, so its standard error is infinite. Leave "
        "out contextual variables that are constant, or that follow from the features or from each other."
    )


def _chance_skew(scores: FrontierScores) -> Hint | None:
    if scores.decomposition.sigma_u == 0 or scores.skewness_pvalue <= _SIGNIFICANT:
        return None
    return Hint(
        f"The skew of the residuals could be chance (p = {scores.skewness_pvalue:.2g}), and it is all that tells "
        "inefficiency from noise. Equally efficient firms could give such scores, so do not rely on their level."
    )


def _doubtful_split(scores: FrontierScores) -> Hint | None:
    """Warn if the skew of the residuals leaves no room for inefficiency, or none for noise."""
    if scores.decomposition.sigma_u == 0:
        side = "above" if scores.specification.kind == "cost" else "below"
        return Hint(
            f"The residuals are skewed the wrong way: inefficiency would give them a long tail {side} the fit, and "
            "they have none. So sigma_u is 0 and every firm is scored as efficient. This means that these data cannot "
            "tell inefficiency from noise, not that there is none.",
            "Check kind, error and returns, and look for outliers.",
            "Check --cost, --additive and --constant-returns, and look for outliers.",
        )
    if scores.decomposition.sigma_v == 0:
        return Hint(
            "The residuals are so skewed that no room is left for noise. So sigma_v is 0, sigma_u takes all of their "
            "variance, and a firm's whole distance from the frontier counts as inefficiency. Look for outliers.",
            'decomposition="quasi-likelihood" is less sensitive to them.',
            "--decomposition quasi-likelihood is less sensitive to them.",
        )
    if scores.decomposed_by("moments").sigma_v == 0:
        return Hint(
            "The residuals are more skewed than half-normal inefficiency can make them, so by their moments no room is "
            "left for noise. The likeliest split is given, but it fits them badly. Look for outliers."
        )
    return None
