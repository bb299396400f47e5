"""The kinds of model, and the stored form of a frontier.

A new kind needs a function that encodes it, one that decodes it, and a line in `KINDS`. Its attributes must include
its `identity`. A frontier keeps its firms and the certified fit of its last step, from which the scores follow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from dcvx._common.errors import StoreError
from dcvx._frontier.model import FrontierModel, model_class
from dcvx._frontier.specification import Specification
from dcvx._model.model import Model
from dcvx._model.sums.ensemble import Ensemble
from dcvx._model.sums.model import MaxAffine
from dcvx._problem.points import Sample
from dcvx._store.schema import Contents, certified
from dcvx._store.schema.identity import encode_identity, kind_in
from dcvx._store.schema.sums import decode_ensemble, decode_max_affine, encode_common, encode_ensemble


def encode_frontier(model: FrontierModel) -> Contents:
    specification, firms = model.specification, model.firms
    identity = encode_identity(model.last_step.identity) | {
        "kind": "frontier",
        "frontier": specification.kind,
        "error": specification.error,
        "returns": specification.returns,
        "decomposition": specification.decomposition,
    }
    attributes = {"identity": identity, "n_steps": model.n_steps, "movement": model.movement}
    arrays = {"firms/X": firms.X, "firms/y": firms.y, "firms/weight": firms.weight}
    return Contents(attributes, arrays).including("last_step", certified.encode(model.last_step))


def decode_frontier(contents: Contents) -> FrontierModel:
    attributes, arrays = contents
    last_step = certified.decode(contents.included("last_step"))
    choices = (attributes["identity"][key] for key in ("frontier", "error", "returns", "decomposition"))
    kind, error, returns, decomposition = choices
    specification = Specification(kind, error, returns, decomposition, last_step.options)
    return model_class(specification)(
        specification=specification,
        last_step=last_step,
        firms=Sample(arrays["firms/X"], arrays["firms/y"], arrays["firms/weight"]),
        n_steps=attributes["n_steps"],
        movement=attributes["movement"],
    )


class Kind(NamedTuple):
    model: type
    encode: Callable[[Any], Contents]
    decode: Callable[[Contents], Any]


KINDS = {
    "certified": Kind(Model, certified.encode, certified.decode),
    "ensemble": Kind(Ensemble, encode_ensemble, decode_ensemble),
    "frontier": Kind(FrontierModel, encode_frontier, decode_frontier),
    "max-affine": Kind(MaxAffine, encode_common, decode_max_affine),
}


def encode(model: Any) -> Contents:
    model = model.whole() if isinstance(model, Model) else model  # A pickle has to do without the store.
    return next(kind for kind in KINDS.values() if isinstance(model, kind.model)).encode(model)


def decode(contents: Contents) -> Any:
    if (name := kind_in(contents.attributes["identity"])) not in KINDS:
        raise StoreError(f"This dcvx does not know models of the kind {name!r}. Upgrade dcvx to open it.")
    return KINDS[name].decode(contents)
