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
from dcvx._store.schema import certified, ensemble, frontier, max_affine
from dcvx._store.schema.contents import Contents
from dcvx._store.schema.identity import kind_in


class Kind(NamedTuple):
    model: type
    encode: Callable[[Any], Contents]
    decode: Callable[[Contents], Any]


KINDS = {
    "certified": Kind(Model, certified.encode, certified.decode),
    "ensemble": Kind(Ensemble, ensemble.encode, ensemble.decode),
    "frontier": Kind(FrontierModel, frontier.encode, frontier.decode),
    "max-affine": Kind(MaxAffine, max_affine.encode, max_affine.decode),
}


def encode(model: Any) -> Contents:
    return {kind.model: kind for kind in KINDS.values()}[type(model)].encode(model)


def decode(contents: Contents) -> Any:
    if (name := kind_in(contents.attributes["identity"])) not in KINDS:
        raise StoreError(f"This dcvx does not know models of the kind {name!r}. Upgrade dcvx to open it.")
    return KINDS[name].decode(contents)
