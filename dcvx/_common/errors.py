"""Errors, and the phrases that their messages share."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


class StoreError(ValueError):
    """A store cannot be used: it is something else, belongs to another fit, or is damaged."""


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """A message for a name that is not among the known ones, with the nearest of them."""
    names = [str(one) for one in known]
    by_lower_case = {one.lower(): one for one in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.4)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} The choices are: {listing(names)}."


def listing(names: list[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    # A name from a file must not be able to steer a terminal.
    return ", ".join(name if name.isprintable() else repr(name) for name in names[:most]) + more


@contextmanager
def cannot_read(path: str, *also: type[Exception]) -> Iterator[None]:
    """Each reader and decompressor has errors of its own. A ValueError is taken to be ours, unless it is in `also`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or (isinstance(error, ValueError) and not isinstance(error, also)):
            raise
        raise ValueError(f"Cannot read {path}: {str(getattr(error, 'strerror', None) or error).rstrip('.')}.") from None


def optional_module(name: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ValueError(
            f'{purpose} needs {name.partition(".")[0]}. Install it with: pip install "dcvx[{extra}]"'
        ) from None
