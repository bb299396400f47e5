"""The one protocol by which tasks write and the driver commits.

The driver opens a *generation*, whose name is never used again. A task writes a value there, and gets a *part*, from
which any process can read that value. A part in a store is only a name and a checksum, so it can go to the driver
whatever the size of its value. The driver commits by listing parts in a checkpoint, and then removes the generations
that no checkpoint lists. A task that runs twice writes two parts, of which one is listed, so it does no harm.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

from dask.sizeof import sizeof

_Value = TypeVar("_Value")


class Part(ABC, Generic[_Value]):
    """A value that never changes, in memory or in a store."""

    @abstractmethod
    def read(self) -> _Value: ...


@dataclass(frozen=True, eq=False)
class HeldPart(Part[_Value]):
    """A part in memory, which carries its value with it."""

    value: _Value

    def read(self) -> _Value:
        return self.value

    def __sizeof__(self) -> int:
        """Dask goes by this when it decides what to move or to spill."""
        return int(sizeof(self.value))


class Generation:
    """A place for the values of one step. This one keeps them in memory, and a store has its own."""

    def write(self, value: _Value, at: tuple[int, ...] = ()) -> Part[_Value]:
        """Keep a value. A generation that is one large array puts it in the chunk `at` these indices."""
        return HeldPart(value)

    def discard(self) -> None:
        """Free the space of a generation that nothing will read, without waiting for the next commit."""


IN_MEMORY = Generation()
