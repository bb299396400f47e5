"""The stored forms of the models that are sums of convex terms: the ensemble, and the maximum of a few planes.

Both keep their function, their units and a sample of the rows. An ensemble also keeps its members' weights, its
held-out score and what its intervals need.
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from dcvx._model.sums.convex_sum import ConvexSum, Hinges, SoftMax
from dcvx._model.sums.ensemble import Ensemble, FarRows, Intervals, Spread
from dcvx._model.sums.model import MaxAffine, SumModel
from dcvx._problem.points import Sample
from dcvx._store.schema import Contents
from dcvx._store.schema.identity import NOTES, decode_identity, decode_notes, encode_identity
from dcvx._store.schema.observations import facts_of_scaling, read_scaling


def encode_common(model: SumModel) -> Contents:
    attributes: dict[str, Any] = {"identity": encode_identity(model.identity), "notes": NOTES.encode(model.notes)}
    attributes |= {**facts_of_scaling(model.scaling), "seconds": model.seconds}
    arrays = {"sample/X": model.sample.X, "sample/y": model.sample.y, "sample/weight": model.sample.weight}
    return Contents(attributes, arrays).including("function", _encode_function(model.function))


def decode_common(contents: Contents) -> dict[str, Any]:
    """Return the fields that every `SumModel` has."""
    attributes, arrays = contents
    return {
        "identity": decode_identity(attributes["identity"]),
        "notes": decode_notes(attributes),
        "scaling": read_scaling(attributes),
        "function": _decode_function(contents.included("function")),
        "sample": Sample(arrays["sample/X"], arrays["sample/y"], arrays["sample/weight"]),
        "seconds": attributes["seconds"],
    }


def encode_members(members: Mapping[str, Sequence[ConvexSum]]) -> Contents:
    """Encode the members that an unfinished ensemble has fitted, by name and fold."""
    contents = Contents({"members": list(members), "folds": max(map(len, members.values()))}, {})
    for at, function in enumerate(chain.from_iterable(members.values())):
        contents = contents.including(str(at), _encode_function(function))
    return contents


def decode_members(contents: Contents) -> dict[str, list[ConvexSum]]:
    folds = contents.attributes["folds"]
    return {
        name: [_decode_function(contents.included(str(at * folds + fold))) for fold in range(folds)]
        for at, name in enumerate(contents.attributes["members"])
    }


def _encode_function(function: ConvexSum) -> Contents:
    hinges, maxima = function.hinges, function.maxima
    arrays = {
        "coef": function.coef,
        "hinges": np.c_[hinges.weights, hinges.intercepts, hinges.slopes],
        **{f"planes/{at}": np.c_[maximum.intercepts, maximum.slopes] for at, maximum in enumerate(maxima)},
    }
    temperatures = [float(maximum.temperature) for maximum in maxima]
    return Contents({"intercept": float(function.intercept), "temperatures": temperatures}, arrays)


def _decode_function(contents: Contents) -> ConvexSum:
    attributes, arrays = contents
    hinges, maxima = arrays["hinges"], []
    for at, temperature in enumerate(attributes["temperatures"]):
        planes = arrays[f"planes/{at}"]
        maxima.append(SoftMax(planes[:, 0].copy(), planes[:, 1:].copy(), temperature))
    decoded = Hinges(hinges[:, 1].copy(), hinges[:, 2:].copy(), hinges[:, 0].copy())
    return ConvexSum(attributes["intercept"], arrays["coef"], decoded, tuple(maxima))


def encode_ensemble(model: Ensemble) -> Contents:
    (attributes, arrays), (spread, scores, weights) = encode_common(model), model.intervals
    facts = {
        "members": list(model.weights),
        "weights": list(model.weights.values()),
        "held_out_error": model.held_out_error,
        "held_out_score": model.held_out_score,
        "cut_short": model.is_cut_short,
        "far_rows": model.far_rows and model.far_rows._asdict(),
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
        far_rows=FarRows(**attributes["far_rows"]) if attributes.get("far_rows") else None,
    )


def decode_max_affine(contents: Contents) -> MaxAffine:
    return MaxAffine(**decode_common(contents))
