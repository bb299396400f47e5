"""An ensemble: its sum, its members' weights, its held-out score and what its intervals need."""

from dcvx._model.sums.ensemble import Ensemble
from dcvx._model.sums.intervals import Intervals, Spread
from dcvx._store.schema.contents import Contents
from dcvx._store.schema.sums import decode_common, encode_common


def encode_ensemble(model: Ensemble) -> Contents:
    (attributes, arrays), (spread, scores, weights) = encode_common(model), model.intervals
    facts = {
        "members": list(model.weights),
        "weights": list(model.weights.values()),
        "held_out_error": model.held_out_error,
        "held_out_score": model.held_out_score,
        "cut_short": model.is_cut_short,
    }
    intervals = {"spread/columns": spread.columns, "spread/knots": spread.knots, "spread/levels": spread.levels}
    return Contents({**attributes, **facts}, {**arrays, **intervals, "scores": scores, "weights": weights})


def decode_ensemble(contents: Contents) -> Ensemble:
    attributes, arrays = contents
    spread = Spread(arrays["spread/columns"], arrays["spread/knots"], arrays["spread/levels"])
    return Ensemble(
        **decode_common(contents),
        weights=dict(zip(attributes["members"], attributes["weights"], strict=True)),
        held_out_error=attributes["held_out_error"],
        held_out_score=attributes["held_out_score"],
        intervals=Intervals(spread, arrays["scores"], arrays["weights"]),
        is_cut_short=attributes["cut_short"],
    )
