"""The format of stores and pickles. Every stored name is a literal here, so the code's own names are free to change.

What a released version wrote must go on opening. So never change or reuse a stored name, give a new one a default,
and raise the version if an older dcvx would misread a store without it. docs/store.md describes the layout.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING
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


class Field(NamedTuple):
    name: str  # The field is stored under this name.
    attribute: str | None = None  # It is the name in the code, if that is another.
    default: Any = MISSING  # It stands in where an earlier format lacks the field.


class Fields(Generic[T]):
    """It turns the records of one class into dictionaries by stored name, and back."""

    def __init__(self, make: Callable[..., T], fields: Sequence[Field]) -> None:
        self.make, self.fields = make, {field.attribute or field.name: field for field in fields}
        self.names = [field.name for field in fields]
        self.defaults = {field.name: field.default for field in fields if field.default is not MISSING}

    def encode(self, value: T) -> dict[str, Any]:
        return {field.name: getattr(value, attribute) for attribute, field in self.fields.items()}

    def decode(self, stored: Mapping[str, Any]) -> T:
        whole = {**self.defaults, **stored}
        return self.make(**{attribute: whole[field.name] for attribute, field in self.fields.items()})
