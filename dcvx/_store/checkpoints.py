"""A solver's snapshot in a store: its arrays packed into one, and its values of θ by name."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from dcvx._problem.theta import Theta
from dcvx._store.arrays import read_packed, write_packed

FOLDER = "checkpoints"


def write_checkpoint(url: str, snapshot: Mapping[str, Any], name_of: Callable[[Theta], str]) -> dict[str, Any]:
    """Write under a new name, and return the pointer that commits it."""
    entries, name = dict(flattened(snapshot)), uuid.uuid4().hex
    thetas = {key: name_of(value) for key, value in entries.items() if isinstance(value, Theta)}
    checksum = write_packed(url, f"{FOLDER}/{name}", {key: entries[key] for key in entries if key not in thetas})
    return {"name": name, "crc32": checksum, "theta": thetas}


def read_checkpoint(url: str, pointer: Mapping[str, Any], open_theta: Callable[[str], Theta]) -> dict[str, Any]:
    thetas = {key: open_theta(name) for key, name in pointer["theta"].items()}
    return _nested({**thetas, **read_packed(url, f"{FOLDER}/{pointer['name']}", pointer["crc32"])})


def flattened(snapshot: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in snapshot.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}/")
        else:
            yield prefix + key, value


def _nested(entries: Mapping[str, Any]) -> dict[str, Any]:
    snapshot: dict[str, Any] = {}
    for key, value in entries.items():
        *parents, last = key.split("/")
        level = snapshot
        for parent in parents:
            level = level.setdefault(parent, {})
        level[last] = value
    return snapshot
