from collections.abc import Mapping
from typing import Any

from dcvx._store.arrays import PACKED, pack, unpack
from dcvx._store.files import remove_all_but
from dcvx._store.root import Root
from dcvx._store.schema.contents import Contents


class PackedStore:
    """The store of a model that is not a certified fit. Its result, and each part to resume from, is a packed array.

    It reads through any root, and writes only through one from `Root.claim`.
    """

    def __init__(self, root: Root) -> None:
        self._root = root

    def parts(self) -> dict[str, Contents]:
        """Return what an unfinished fit has committed, by name."""
        return {name: self._read(entry) for name, entry in self._parts.items()}

    def commit_part(self, name: str, part: Contents) -> None:
        """Add a part, or replace the one of that name."""
        self._commit(parts=self._parts | {name: self._write(part)})

    def result(self) -> Contents:
        return self._read(self._root.finished_result())

    def commit_result(self, result: Contents, keep_parts: bool = False) -> None:
        """Write the model. A fit that was cut short keeps its parts, so that it can carry on."""
        self._commit(result=self._write(result), parts=self._parts if keep_parts else {})

    def read_whole(self) -> None:
        """Read all that is committed, so that any damage raises an error."""
        self.parts()
        if self._root.attributes.get("result"):
            self.result()

    @property
    def _parts(self) -> dict[str, Any]:
        return dict(self._root.attributes.get("parts", {}))

    def _write(self, contents: Contents) -> dict[str, Any]:
        return {"attributes": contents.attributes, "packed": pack(self._root.url, contents.arrays)}

    def _read(self, entry: Mapping[str, Any]) -> Contents:
        return Contents(entry["attributes"], unpack(self._root.url, entry["packed"]))

    def _commit(self, **pointers: Any) -> None:
        self._root.commit(**pointers)
        entries = [*self._parts.values(), self._root.attributes.get("result")]
        remove_all_but(self._root.url, PACKED, {entry["packed"]["name"] for entry in entries if entry})
