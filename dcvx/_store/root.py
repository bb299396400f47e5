"""The root of a store. Its one metadata file says whose store it is and points to all that is committed."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from fnmatch import fnmatch
from typing import Any, Self

import fsspec
import zarr

from dcvx._common.errors import StoreError
from dcvx._common.interrupts import interrupt_deferred
from dcvx._store.arrays import current_files, reading, remove, writing
from dcvx._store.ownership import LOCK_FILE, OWNER_GROUP, Ownership, take_ownership

FORMAT_VERSION = 1
Location = str | os.PathLike[str]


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
    def find(cls, location: Location, identity: Mapping[str, Any]) -> Self | None:
        """The store of this fit, for reading, or None where there is nothing yet."""
        url = url_of(location)
        attributes = _read_attributes(url)
        if attributes is None:
            return None
        if differences := _differences(attributes["identity"], identity):
            raise StoreError(
                f"The store {url} belongs to another fit: {'; '.join(differences)}. "
                "It was left as it is. Choose another path, or remove it."
            )
        return cls(url, attributes)

    @classmethod
    @contextmanager
    def claim(cls, location: Location, identity: Mapping[str, Any]) -> Iterator[Self]:
        """Be the one writer to the store of this fit, which is started if there is nothing yet."""
        url = url_of(location)
        cls.find(url, identity)  # what is refused gets not even a lock file
        with ExitStack() as stack:
            try:
                with interrupt_deferred():
                    ownership = take_ownership(url)
                    stack.callback(ownership.release)
                    root = cls.find(url, identity) or cls._start(url, identity)  # the last owner may have written since
                    zarr.open_group(url, mode="r+").require_group(OWNER_GROUP)
            except OSError as error:
                raise StoreError(f"Cannot write to the store {url}: {error}") from error
            root._ownership = ownership
            yield root

    @classmethod
    def _start(cls, url: str, identity: Mapping[str, Any]) -> Self:
        root = cls(url, {"format": "dcvx", "format_version": FORMAT_VERSION, "identity": dict(identity)})
        zarr.create_group(url, attributes=root.attributes, zarr_format=3)
        return root

    def commit(self, **pointers: Any) -> None:
        """Change pointers in one atomic write."""
        self._ownership.confirm()
        with writing(self.url, "zarr.json"):
            zarr.open_group(self.url, mode="r+").update_attributes(self.attributes | pointers)
        self.attributes |= pointers


def remove_all_but(url: str, folder: str, names: set[str]) -> None:
    files, path = current_files(f"{url}/{folder}")
    with suppress(OSError):
        for entry in files.ls(path, detail=False):
            if (name := entry.rstrip("/").rpartition("/")[2]) not in {*names, "zarr.json"}:
                remove(url, f"{folder}/{name}")


def check_usable(location: Location) -> None:
    """Refuse a place that holds something other than a store."""
    _read_attributes(url_of(location))


def trouble_reading(url: str, token: str) -> str | None:
    """Why this process does not see the store that the driver has just marked with `token`, if it does not."""
    try:
        return None if Root.open(url).attributes.get("run") == token else "It finds another store there."
    except (StoreError, OSError) as error:
        return str(error)


def url_of(location: Location) -> str:
    text = os.fspath(location)
    if not text:
        raise StoreError("The path of the store is empty.")
    text = text.removeprefix("file://")
    # Workers need not share the driver's working directory, and one store should have one name.
    return text.rstrip("/") if "://" in text else os.path.realpath(fsspec.url_to_fs(text)[1])


def _read_attributes(url: str) -> dict[str, Any] | None:
    """None where there is nothing. Anything other than a dcvx store that this version can read is refused."""
    try:
        files, path = current_files(url)
    except (ImportError, ValueError) as error:
        raise StoreError(f"Cannot open the store {url}: {error}") from error
    foreign = StoreError(f"{url} exists and is not a dcvx store. It was left as it is.")
    if not files.exists(path):
        return None
    if not files.exists(f"{path}/zarr.json"):
        names = [entry.rpartition("/")[2] for entry in files.ls(path, detail=False)]
        # These are all that a fit which was killed before its first write can have left.
        if files.isfile(path) or not all(name == OWNER_GROUP or fnmatch(name, "zarr.*.partial") for name in names):
            raise foreign
        if OWNER_GROUP in names and set(files.find(f"{path}/{OWNER_GROUP}")) - {f"{path}/{LOCK_FILE}"}:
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


def _differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    return [
        f"the values of {key.removeprefix('digest_of_')} differ"
        if key.startswith("digest_of_")
        else f"{key} is {stored.get(key)!r} there and {value!r} here"
        for key, value in given.items()
        if stored.get(key) != value
    ]
