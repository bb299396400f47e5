"""The plain form in which every model is saved, loaded and pickled."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")


class Contents(NamedTuple):
    attributes: Mapping[str, Any]  # what JSON can hold
    arrays: Mapping[str, np.ndarray]

    def including(self, name: str, inner: "Contents") -> "Contents":
        """With another model inside."""
        arrays = {f"{name}/{path}": array for path, array in inner.arrays.items()}
        return Contents({**self.attributes, name: inner.attributes}, {**self.arrays, **arrays})

    def included(self, name: str) -> "Contents":
        paths = [path for path in self.arrays if path.startswith(f"{name}/")]
        return Contents(self.attributes[name], {path.removeprefix(f"{name}/"): self.arrays[path] for path in paths})


class Field(NamedTuple):
    name: str  # as it is stored
    attribute: str | None = None  # of the object, if that is not the same
    default: Any = MISSING  # for a field that earlier formats lack


class Fields(Generic[T]):
    """How the objects of one class are stored."""

    def __init__(self, make: Callable[..., T], fields: Sequence[Field]) -> None:
        self.make, self.fields = make, {field.attribute or field.name: field for field in fields}
        self.names = [field.name for field in fields]
        self.defaults = {field.name: field.default for field in fields if field.default is not MISSING}

    def encode(self, value: T) -> dict[str, Any]:
        return {field.name: getattr(value, attribute) for attribute, field in self.fields.items()}

    def decode(self, stored: Mapping[str, Any]) -> T:
        whole = {**self.defaults, **stored}
        return self.make(**{attribute: whole[field.name] for attribute, field in self.fields.items()})
