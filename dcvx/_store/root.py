"""The root of a store, whose one metadata file says whose store it is and points to all that is committed.

Anyone can open a root to read. To write, a fit claims it, which takes the store's lock and compares identities.
"""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatch
from typing import Any, Self

from dcvx._common.deferred import zarr
from dcvx._common.errors import OtherFitError, StoreError
from dcvx._common.interrupts import interrupt_deferred
from dcvx._model.identity import CERTIFIED, Identity
from dcvx._store.arrays import reading, writing
from dcvx._store.files import Location, current_files, names_in, network_errors, remove, url_of, zarr_store
from dcvx._store.ownership import OWNER_FILES, OWNER_GROUP, Ownership, take_ownership
from dcvx._store.schema import FORMAT_VERSION
from dcvx._store.schema.certified import AT_ROOT
from dcvx._store.schema.identity import differences, encode_identity, kind_in

# A fit writes these, besides the root's metadata and the lock. A user may have put other things beside them.
_PARTS = {
    *AT_ROOT,
    *("feature", "term", "candidate_gamma", "cv_error"),
    *("observations", "planes", "sample", "theta", "checkpoints", "packed"),
}


class Replaceable(str):
    """The path of a store that a new fit may empty. That happens only once the fit claims the store to write."""

    is_damaged = False  # A damaged store is replaced even by the same fit.


class Root:
    _ownership: Ownership  # Only a claimed root has this, so no other can commit.

    def __init__(self, url: str, attributes: dict[str, Any]) -> None:
        self.url, self.attributes = url, attributes

    @classmethod
    def open(cls, location: Location) -> Self:
        url = url_of(location)
        if (attributes := _read_attributes(url)) is None:
            raise StoreError(f"There is no dcvx store at {url}.")
        return cls(url, attributes)

    @classmethod
    def find(cls, location: Location, identity: Identity | None = None) -> Self | None:
        """Open the store of this fit for reading, or any store if no identity is given.

        Return None where there is nothing that has to stay. Anything else that is there is refused.
        """
        url = url_of(location)
        if isinstance(location, Replaceable) and location.is_damaged:
            return None
        if (attributes := _read_attributes(url)) is None:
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
        """Be the one writer to the store of this fit, and start that store if there is none yet."""
        url = url_of(location)
        cls.find(location, identity)  # A place that is refused does not even get a lock file.
        with ExitStack() as stack:
            try:
                with interrupt_deferred(), network_errors(url):
                    ownership = take_ownership(url)
                    stack.callback(ownership.release)
                    # The last owner may have written since.
                    root = cls.find(location, identity) or cls._start(location, identity)
                    zarr.open_group(zarr_store(url), mode="r+").require_group(OWNER_GROUP)
            except (StoreError, ConnectionError, TimeoutError):
                raise
            except (OSError, ValueError, NotImplementedError) as error:
                # A read-only file system, such as an archive or a web address, may raise any of these on a write.
                raise StoreError(f"Cannot write to the store {url}: {error}") from error
            root._ownership = ownership
            yield root

    @classmethod
    def _start(cls, location: Location, identity: Identity) -> Self:
        """Make an empty store for this fit, in the place of any other."""
        url = url_of(location)
        attributes: dict[str, Any] = {"format": "dcvx", "format_version": FORMAT_VERSION}
        attributes["identity"] = encode_identity(identity)
        half_replaced = attributes | {"identity": {"kind": "half replaced"}}  # No fit resumes from such a store.
        if isinstance(location, Replaceable) and location.is_damaged:
            remove(url, "zarr.json")
            zarr.create_group(zarr_store(url), attributes=half_replaced, zarr_format=3)
            location.is_damaged = False
        if _read_attributes(url) is None:
            zarr.create_group(zarr_store(url), attributes=attributes, zarr_format=3)
        else:
            group = zarr.open_group(zarr_store(url), mode="r+")
            group.attrs.put(half_replaced)
            _remove_fit(url)
            group.attrs.put(attributes)
        return cls(url, attributes)

    def commit(self, **pointers: Any) -> None:
        """Change the root's attributes in one atomic write."""
        pointers |= {"format_version": FORMAT_VERSION}  # An older dcvx could misread what they point to.
        with writing(self.url, "zarr.json"):
            self._ownership.confirm()
            zarr.open_group(zarr_store(self.url), mode="r+").update_attributes(self.attributes | pointers)
        self.attributes |= pointers

    @property
    def is_certified(self) -> bool:
        return kind_in(self.attributes["identity"]) == CERTIFIED

    def finished_result(self) -> dict[str, Any]:
        if (result := self.attributes.get("result")) is None:
            raise StoreError(f"The fit in {self.url} has not finished. Run the same fit again to resume it.")
        return dict(result)


def check_usable(location: Location) -> None:
    """Refuse a place that holds something other than a store."""
    Root.find(location)


def trouble_reading(url: str, token: str) -> str | None:
    """Say why this process does not see the store that the driver has marked with `token`, or return None."""
    try:
        return None if Root.open(url).attributes.get("run") == token else "It finds another store there."
    except (StoreError, OSError) as error:
        return str(error)


def _read_attributes(url: str) -> dict[str, Any] | None:
    """Return the root's attributes, or None if nothing is there. Refuse all but a store that this version can read."""
    try:
        files, path = current_files(url)
    except (ImportError, ValueError) as error:
        raise StoreError(f"Cannot open the store {url}: {error}") from error
    foreign = StoreError(f"{url} exists and is not a dcvx store. It was left as it is.")
    with network_errors(url):
        if not files.exists(f"{path}/zarr.json") and (not files.exists(path) or _is_vacant(url)):
            return None
    try:
        with reading(url, "zarr.json"):
            metadata = json.loads(files.cat_file(f"{path}/zarr.json"))
    except StoreError:
        if _has_parts_of_a_fit(url):
            raise
        raise foreign from None
    attributes = metadata.get("attributes") if isinstance(metadata, dict) else None
    if not isinstance(attributes, dict) or attributes.get("format") != "dcvx":
        raise foreign
    if attributes["format_version"] > FORMAT_VERSION:
        raise StoreError(
            f"The store {url} has format version {attributes['format_version']}, and this dcvx reads up to "
            f"{FORMAT_VERSION}. Upgrade dcvx to open it."
        )
    return attributes


def _remove_fit(url: str) -> None:
    for name in _PARTS.intersection(names_in(url)):
        remove(url, name)
    if left := _PARTS.intersection(names_in(url)):
        raise StoreError(f"Cannot replace the store {url}, because its part {min(left)!r} could not be removed.")


def _has_parts_of_a_fit(url: str) -> bool:
    """Tell a store whose root is damaged from a user's own folder, by the groups that dcvx makes."""
    files, path = current_files(url)
    owner, observations, packed = (
        files.exists(f"{path}/{group}/zarr.json") for group in (OWNER_GROUP, "observations", "packed")
    )
    return bool(owner and (observations or packed))


def _is_vacant(url: str) -> bool:
    """Tell whether this is a folder with no more than a fit that was killed before its first write leaves."""
    files, path = current_files(url)
    names = {name for name in names_in(url) if not fnmatch(name, "zarr.*.partial")}
    if names == {OWNER_GROUP} and files.isdir(f"{path}/{OWNER_GROUP}"):
        return all(name in OWNER_FILES or name.endswith(".partial") for name in names_in(url, OWNER_GROUP))
    return not names and not files.isfile(path)
