"""What an unfinished ensemble keeps, so that the same fit can carry on from its store."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dcvx._store.files import Location
from dcvx._store.packed import PackedStore
from dcvx._store.root import Root
from dcvx._store.schema import kinds
from dcvx._store.schema.contents import Contents


class Checkpoints:
    """Without a store, nothing is kept."""

    def __init__(self, store: PackedStore | None) -> None:
        self._store = store
        self.found = store.parts() if store else {}

    def keep(self, name: str, part: Contents) -> None:
        if self._store:
            self._store.commit_part(name, part)

    def finish(self, model: Any) -> None:
        if self._store:
            self._store.commit_result(kinds.encode(model), keep_parts=bool(model.shortfall()))


@contextmanager
def checkpoints_in(location: Location | None, identity: Mapping[str, Any]) -> Iterator[Checkpoints]:
    if location is None:
        yield Checkpoints(None)
    else:
        with Root.claim(location, identity) as root:
            yield Checkpoints(PackedStore(root))


def finished_model(location: Location | None, identity: Mapping[str, Any]) -> Any:
    """The model of this very fit, if the store holds one that was not cut short."""
    root = None if location is None else Root.find(location, identity)
    if not (root and root.attributes.get("result")):
        return None
    model = kinds.decode(PackedStore(root).result())
    return None if model.shortfall() else model
