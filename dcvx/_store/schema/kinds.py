"""The kinds of model. A new one needs a module with `encode` and `decode`, and a line here.

Its attributes must include `identity`: the data and options that make it the same fit, with its `kind` among them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from dcvx._common.errors import StoreError
from dcvx._frontier.model import FrontierModel
from dcvx._model.model import Model
from dcvx._model.sums.ensemble import Ensemble
from dcvx._model.sums.max_affine import MaxAffine
from dcvx._store.schema import certified
from dcvx._store.schema.contents import Contents
from dcvx._store.schema.ensemble import decode_ensemble, encode_ensemble
from dcvx._store.schema.frontier import decode_frontier, encode_frontier
from dcvx._store.schema.identity import kind_in
from dcvx._store.schema.max_affine import decode_max_affine, encode_max_affine


class Kind(NamedTuple):
    model: type
    encode: Callable[[Any], Contents]
    decode: Callable[[Contents], Any]


KINDS = {
    "certified": Kind(Model, certified.encode, certified.decode),
    "ensemble": Kind(Ensemble, encode_ensemble, decode_ensemble),
    "frontier": Kind(FrontierModel, encode_frontier, decode_frontier),
    "max-affine": Kind(MaxAffine, encode_max_affine, decode_max_affine),
}


def encode(model: Any) -> Contents:
    return {kind.model: kind for kind in KINDS.values()}[type(model)].encode(model)


def decode(contents: Contents) -> Any:
    if (name := kind_in(contents.attributes["identity"])) not in KINDS:
        raise StoreError(f"This dcvx does not know models of the kind {name!r}. Upgrade dcvx to open it.")
    return KINDS[name].decode(contents)
