"""The format of stores and pickles. Every stored name is a literal here, so the code's own names are free to change.

What a released version wrote must go on opening. So never change or reuse a stored name, give a new one a default,
and raise the version if an older dcvx would misread a store without it. docs/store.md describes the layout.
"""

from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

FORMAT_VERSION = 3

T = TypeVar("T")


class Contents(NamedTuple):
    """A model as attributes that JSON can hold, and arrays by path."""

    attributes: Mapping[str, Any]
    arrays: Mapping[str, np.ndarray]

    def including(self, name: str, inner: "Contents") -> "Contents":
        """Return these contents with another model's inside them, under a name."""
        arrays = {f"{name}/{path}": array for path, array in inner.arrays.items()}
        return Contents({**self.attributes, name: inner.attributes}, {**self.arrays, **arrays})

    def included(self, name: str) -> "Contents":
        """Return the contents that `including` put under a name."""
        paths = [path for path in self.arrays if path.startswith(f"{name}/")]
        return Contents(self.attributes[name], {path.removeprefix(f"{name}/"): self.arrays[path] for path in paths})


class Fields(Generic[T]):
    """The stored form of one class of record, which is a dictionary by stored name.

    The `names` are separated by spaces, as for a `namedtuple`. A field's name in the code is the last part of its path,
    unless `renamed` gives another. The `defaults` stand in where an earlier format lacks a field.
    """

    def __init__(
        self, make: Callable[..., T], names: str, renamed: Mapping[str, str] = {}, defaults: Mapping[str, Any] = {}
    ) -> None:
        self.make, self.names, self.defaults = make, names.split(), defaults
        self.attributes = {name: renamed.get(name, name.rpartition("/")[2]) for name in self.names}

    def encode(self, value: T) -> dict[str, Any]:
        return {name: getattr(value, attribute) for name, attribute in self.attributes.items()}

    def decode(self, stored: Any, **others: Any) -> T:
        """Make a record from its stored fields, and from any `others` that are kept elsewhere."""
        whole = ChainMap(stored, dict(self.defaults))
        return self.make(**{attribute: whole[name] for name, attribute in self.attributes.items()}, **others)
