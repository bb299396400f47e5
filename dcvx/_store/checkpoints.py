"""A checkpoint in a store: its arrays packed into one, and its values of θ by name."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from dcvx._problem.theta import Theta
from dcvx._solvers.loop import Checkpoint
from dcvx._store.arrays import read_packed, write_packed
from dcvx._store.schema.checkpoint import checkpoint_from, entries_of

FOLDER = "checkpoints"


def write_checkpoint(url: str, checkpoint: Checkpoint, name_of: Callable[[Theta], str]) -> dict[str, Any]:
    """Write under a new name, and return the pointer that commits it."""
    entries, name = dict(_flattened(entries_of(checkpoint))), uuid.uuid4().hex
    thetas = {key: name_of(value) for key, value in entries.items() if isinstance(value, Theta)}
    checksum = write_packed(url, f"{FOLDER}/{name}", {key: entries[key] for key in entries if key not in thetas})
    return {"name": name, "crc32": checksum, "theta": thetas}


def read_checkpoint(url: str, pointer: Mapping[str, Any], open_theta: Callable[[str], Theta]) -> Checkpoint:
    thetas = {key: open_theta(name) for key, name in pointer["theta"].items()}
    arrays = read_packed(url, f"{FOLDER}/{pointer['name']}", pointer["crc32"])
    return checkpoint_from(_nested({**thetas, **arrays}))


def thetas_of(checkpoint: Checkpoint) -> list[Theta]:
    return [value for _, value in _flattened(entries_of(checkpoint)) if isinstance(value, Theta)]


def _flattened(snapshot: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in snapshot.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}/")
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
