"""The root of a store. Its one metadata file says whose store it is and points to all that is committed.

Leave to replace a store that holds another fit.
"""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatch
from typing import Any, Self

from dcvx._common.deferred import zarr
from dcvx._common.errors import OtherFitError, StoreError
from dcvx._common.interrupts import interrupt_deferred
from dcvx._model.identity import Identity
from dcvx._store.arrays import reading, writing
from dcvx._store.files import Location, current_files, names_in, network_errors, remove, url_of, zarr_store
from dcvx._store.ownership import OWNER_FILES, OWNER_GROUP, Ownership, take_ownership
from dcvx._store.schema import FORMAT_VERSION
from dcvx._store.schema.certified import AT_ROOT
from dcvx._store.schema.identity import differences, encode_identity

# All that a fit writes, but for the root's metadata and the lock. A user may have put other things beside them.
_PARTS = {
    *AT_ROOT,
    *("feature", "term", "candidate_gamma", "cv_error"),
    *("observations", "planes", "sample", "theta", "checkpoints", "packed"),
}


class Replaceable(str):
    """The path of a store that may be emptied, which happens only when the new fit claims it to write."""


def remove_fit(url: str) -> None:
    for name in _PARTS.intersection(names_in(url)):
        remove(url, name)
    if left := _PARTS.intersection(names_in(url)):
        raise StoreError(f"Cannot replace the store {url}, because its part {min(left)!r} could not be removed.")


class Root:
    _ownership: Ownership  # only a claimed root has it, and only that can commit

    def __init__(self, url: str, attributes: dict[str, Any]) -> None:
        self.url, self.attributes = url, attributes

    @classmethod
    def open(cls, location: Location) -> Self:
        url = url_of(location)
        attributes = _read_attributes(url)
        if attributes is None:
            raise StoreError(f"There is no dcvx store at {url}.")
        return cls(url, attributes)

    @classmethod
    def find(cls, location: Location, identity: Identity | None = None) -> Self | None:
        """Open the store of this fit for reading, or any store if no identity is given.

        Return None where there is nothing that has to stay. Anything else that is there is refused.
        """
        url = url_of(location)
        attributes = _read_attributes(url)
        if attributes is None:
            return None
        if identity and (found := differences(attributes["identity"], encode_identity(identity))):
            if isinstance(location, Replaceable):
                return None
            raise OtherFitError(
                f"The store {url} belongs to another fit: {'; '.join(found)}. "
                "It was left as it is. Choose another path, or remove it."
            )
        return cls(url, attributes)

    @classmethod
    @contextmanager
    def claim(cls, location: Location, identity: Identity) -> Iterator[Self]:
        """Be the one writer to the store of this fit, which is started if there is nothing yet."""
        url = url_of(location)
        cls.find(location, identity)  # what is refused gets not even a lock file
        with ExitStack() as stack:
            try:
                with interrupt_deferred(), network_errors(url):
                    ownership = take_ownership(url)
                    stack.callback(ownership.release)
                    # The last owner may have written since.
                    root = cls.find(location, identity) or cls._start(url, identity)
                    zarr.open_group(zarr_store(url), mode="r+").require_group(OWNER_GROUP)
            except (StoreError, ConnectionError, TimeoutError):
                raise
            except (OSError, ValueError, NotImplementedError) as error:
                # A read-only file system, such as an archive or a web address, may raise any of these on a write.
                raise StoreError(f"Cannot write to the store {url}: {error}") from error
            root._ownership = ownership
            yield root

    @classmethod
    def _start(cls, url: str, identity: Identity) -> Self:
        root = cls(url, {"format": "dcvx", "format_version": FORMAT_VERSION, "identity": encode_identity(identity)})
        if _read_attributes(url) is None:
            zarr.create_group(zarr_store(url), attributes=root.attributes, zarr_format=3)
        else:  # no fit may resume from what is half removed
            group = zarr.open_group(zarr_store(url), mode="r+")
            group.attrs.put(root.attributes | {"identity": {"kind": "half replaced"}})
            remove_fit(url)
            group.attrs.put(root.attributes)
        return root

    def commit(self, **pointers: Any) -> None:
        """Change pointers in one atomic write. An older dcvx could misread what they point to."""
        pointers |= {"format_version": FORMAT_VERSION}
        with writing(self.url, "zarr.json"):
            self._ownership.confirm()
            zarr.open_group(zarr_store(self.url), mode="r+").update_attributes(self.attributes | pointers)
        self.attributes |= pointers

    def finished_result(self) -> dict[str, Any]:
        if (result := self.attributes.get("result")) is None:
            raise StoreError(f"The fit in {self.url} has not finished. Run the same fit again to resume it.")
        return dict(result)


def check_usable(location: Location) -> None:
    """Refuse a place that holds something other than a store."""
    _read_attributes(url_of(location))


def trouble_reading(url: str, token: str) -> str | None:
    """Why this process does not see the store that the driver has just marked with `token`, if it does not."""
    try:
        return None if Root.open(url).attributes.get("run") == token else "It finds another store there."
    except (StoreError, OSError) as error:
        return str(error)


def _read_attributes(url: str) -> dict[str, Any] | None:
    """None where there is nothing. Anything other than a dcvx store that this version can read is refused."""
    try:
        files, path = current_files(url)
    except (ImportError, ValueError) as error:
        raise StoreError(f"Cannot open the store {url}: {error}") from error
    foreign = StoreError(f"{url} exists and is not a dcvx store. It was left as it is.")
    with network_errors(url):
        if not files.exists(f"{path}/zarr.json"):
            if files.exists(path) and not _is_vacant(url):
                raise foreign
            return None
    with reading(url, "zarr.json"):
        metadata = json.loads(files.cat_file(f"{path}/zarr.json"))
    attributes = metadata.get("attributes") if isinstance(metadata, dict) else None
    if not isinstance(attributes, dict) or attributes.get("format") != "dcvx":
        raise foreign
    if attributes["format_version"] > FORMAT_VERSION:
        raise StoreError(
            f"The store {url} has format version {attributes['format_version']}, and this dcvx reads up to "
            f"{FORMAT_VERSION}. Upgrade dcvx to open it."
        )
    return attributes


def _is_vacant(url: str) -> bool:
    """Whether it is a folder with no more than a fit that was killed before its first write can have left."""
    files, path = current_files(url)
    names = {name for name in names_in(url) if not fnmatch(name, "zarr.*.partial")}
    if names == {OWNER_GROUP} and files.isdir(f"{path}/{OWNER_GROUP}"):
        return all(name in OWNER_FILES or name.endswith(".partial") for name in names_in(url, OWNER_GROUP))
    return not names and not files.isfile(path)
