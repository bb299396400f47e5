"""The kinds of model, and the stored forms of all but the certified fit.

A new kind needs a function that encodes it, one that decodes it, and a line in `KINDS`. Its attributes must include
its `identity`. A frontier keeps its firms and the certified fit of its last step, from which the scores follow. The
ensemble and the maximum of a few planes keep their function, their units and a sample of the rows. An ensemble also
keeps its members' weights, its held-out score and what its intervals need.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from dcvx._common.errors import StoreError
from dcvx._frontier.model import FrontierModel, model_class
from dcvx._frontier.specification import Specification
from dcvx._model.model import Model
from dcvx._model.sums.convex_sum import ConvexSum, Hinges, SoftMax
from dcvx._model.sums.ensemble import Ensemble, FarRows, Intervals, Spread
from dcvx._model.sums.model import MaxAffine, SumModel
from dcvx._problem.points import Sample
from dcvx._store.schema import Contents, Fields, certified
from dcvx._store.schema.identity import NOTES, decode_identity, decode_notes, encode_identity, kind_in
from dcvx._store.schema.observations import facts_of_scaling, read_scaling

_SPECIFICATION = Fields(Specification, "frontier error returns decomposition", renamed={"frontier": "kind"})
_FIRMS = Fields(Sample, "firms/X firms/y firms/weight")
_SAMPLE = Fields(Sample, "sample/X sample/y sample/weight")
_SPREAD = Fields(Spread, "spread/columns spread/knots spread/levels")


def encode_frontier(model: FrontierModel) -> Contents:
    identity = encode_identity(model.last_step.identity) | {"kind": "frontier"}
    identity |= _SPECIFICATION.encode(model.specification)
    attributes = {"identity": identity, "n_steps": model.n_steps, "movement": model.movement}
    return Contents(attributes, _FIRMS.encode(model.firms)).including("last_step", certified.encode(model.last_step))


def decode_frontier(contents: Contents) -> FrontierModel:
    attributes, arrays = contents
    last_step = certified.decode(contents.included("last_step"))
    specification = _SPECIFICATION.decode(attributes["identity"], options=last_step.options)
    firms = _FIRMS.decode(arrays)
    return model_class(specification)(specification, last_step, firms, attributes["n_steps"], attributes["movement"])


def encode_common(model: SumModel) -> Contents:
    attributes: dict[str, Any] = {"identity": encode_identity(model.identity), "notes": NOTES.encode(model.notes)}
    attributes |= {**facts_of_scaling(model.scaling), "seconds": model.seconds}
    return Contents(attributes, _SAMPLE.encode(model.sample)).including("function", _encode_function(model.function))


def decode_common(contents: Contents) -> dict[str, Any]:
    """Return the fields that every `SumModel` has."""
    attributes, arrays = contents
    return {
        "identity": decode_identity(attributes["identity"]),
        "notes": decode_notes(attributes),
        "scaling": read_scaling(attributes),
        "function": _decode_function(contents.included("function")),
        "sample": _SAMPLE.decode(arrays),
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
    return Contents({**attributes, **facts}, {**arrays, **_SPREAD.encode(spread), "scores": scores, "weights": weights})


def decode_ensemble(contents: Contents) -> Ensemble:
    attributes, arrays = contents
    return Ensemble(
        **decode_common(contents),
        weights=dict(zip(attributes["members"], attributes["weights"], strict=True)),
        held_out_error=attributes["held_out_error"],
        held_out_score=attributes["held_out_score"],
        intervals=Intervals(_SPREAD.decode(arrays), arrays["scores"], arrays["weights"]),
        is_cut_short=attributes["cut_short"],
        far_rows=FarRows(**attributes["far_rows"]) if attributes.get("far_rows") else None,
    )


class Kind(NamedTuple):
    model: type
    encode: Callable[[Any], Contents]
    decode: Callable[[Contents], Any]


KINDS = {
    "certified": Kind(Model, certified.encode, certified.decode),
    "ensemble": Kind(Ensemble, encode_ensemble, decode_ensemble),
    "frontier": Kind(FrontierModel, encode_frontier, decode_frontier),
    "max-affine": Kind(MaxAffine, encode_common, lambda contents: MaxAffine(**decode_common(contents))),
}


def encode(model: Any) -> Contents:
    model = model.whole() if isinstance(model, Model) else model  # A pickle has to do without the store.
    return next(kind for kind in KINDS.values() if isinstance(model, kind.model)).encode(model)


def decode(contents: Contents) -> Any:
    if (name := kind_in(contents.attributes["identity"])) not in KINDS:
        raise StoreError(f"This dcvx does not know models of the kind {name!r}. Upgrade dcvx to open it.")
    return KINDS[name].decode(contents)
