"""Saving and loading a model of any kind."""

from typing import Any

from dcvx._model.model import Model
from dcvx._store.files import Location
from dcvx._store.packed import PackedStore
from dcvx._store.root import Root
from dcvx._store.schema import kinds
from dcvx._store.schema.identity import kind_in
from dcvx._store.store import Store


def save_model(model: Any, location: Location) -> None:
    if isinstance(model, Model):  # its arrays are laid out for workers and for xarray to read
        with Root.claim(location, model.identity) as root:
            Store(root).save(model)
    else:
        contents = kinds.encode(model)
        with Root.claim(location, contents.attributes["identity"]) as root:
            PackedStore(root).commit_result(contents)


def load_model(location: Location) -> Any:
    root = Root.open(location)
    if kind_in(root.attributes["identity"]) == "certified":
        return Store(root).read_model()
    return kinds.decode(PackedStore(root).result())
