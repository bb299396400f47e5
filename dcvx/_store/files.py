"""The files under a store, in a folder or at a URL. A path is always literal, and every failure is an OSError."""

import errno
import glob
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import dask
import fsspec

from dcvx._common.errors import StoreError

if TYPE_CHECKING:
    from zarr.abc.store import Store

Location = str | os.PathLike[str]
_NETWORK_LIBRARIES = ("aiobotocore", "aiohttp", "botocore")


class TemporaryFolder(str):
    """The path of a new folder, which is removed once nothing in this process refers to the path any more."""

    @classmethod
    def create(cls) -> "TemporaryFolder":
        Path(temporary_parent()).mkdir(parents=True, exist_ok=True)
        folder = cls(os.path.realpath(tempfile.mkdtemp(prefix="dcvx-", dir=temporary_parent())))
        folder.remove = weakref.finalize(folder, shutil.rmtree, str(folder), ignore_errors=True)
        return folder

    remove: Callable[[], object]

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the plain path, and never removes the folder."""
        return str, (str(self),)

    def __deepcopy__(self, _: object) -> "TemporaryFolder":
        return self


def temporary_parent() -> str:
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def url_of(location: Location) -> str:
    if isinstance(location, TemporaryFolder):
        return location
    text = os.fspath(location)
    if not text:
        raise StoreError("The path of the store is empty.")
    text = without_file_scheme(text)
    # Workers need not share the driver's working directory, and one store should have one name.
    return text.rstrip("/") if is_remote(text) else os.path.realpath(fsspec.core.strip_protocol(text))


def without_file_scheme(location: str) -> str:
    """Turn a `file://` URL into a path. Its escapes, such as %20, stay only if a file has that very name."""
    if not location.startswith(("file://", "local://")):
        return location
    path = re.sub(r"^\w+://(localhost(?=/))?", "", location)
    return path if os.path.lexists(path) else unquote(path)


def is_remote(url: str) -> bool:
    return "://" in url


def current_files(url: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """Return the file system and the path in it, without cached listings, as other processes write there too."""
    if not is_remote(url):  # fsspec would take "::" in a folder's name for a chain of URLs.
        return fsspec.filesystem("file"), url
    files, path = fsspec.url_to_fs(url)
    files.invalidate_cache()
    return files, path.rstrip("/")


def zarr_store(url: str) -> "Store":
    from dcvx._store.backends import Folder, Remote  # They import zarr, which a fit without a store does not need.

    return Remote.from_url(url) if is_remote(url) else Folder(url)


def names_in(url: str, folder: str = "") -> list[str]:
    """List what a folder holds, without the empty object that marks a folder on S3."""
    files, root = current_files(url)
    path = f"{root}/{folder}" if folder else root
    entries = (entry.strip("/") for entry in files.ls(path, detail=False))
    return [entry.rpartition("/")[2] for entry in entries if entry != path.strip("/")]


def remove(url: str, path: str) -> None:
    """Remove what can be removed. A repeated task may still be writing there, and the next commit tries again."""
    files, root = current_files(url)
    with suppress(OSError), network_errors(url):
        if is_remote(url) and glob.has_magic(f"{root}/{path}"):  # rm would remove the neighbours that match.
            for file in files.find(f"{root}/{path}"):
                files.rm_file(file)
        else:
            files.rm(f"{root}/{path}", recursive=True)


def remove_all_but(url: str, folder: str, names: set[str]) -> None:
    with suppress(OSError), network_errors(url):
        for name in set(names_in(url, folder)) - {*names, "zarr.json"}:
            remove(url, f"{folder}/{name}")


@contextmanager
def network_errors(url: str) -> Iterator[None]:
    """Turn the errors that the clients of object stores raise into a ConnectionError."""
    try:
        yield
    except Exception as error:
        if type(error).__module__.partition(".")[0] not in _NETWORK_LIBRARIES:
            raise
        raise ConnectionError(errno.EIO, f"Cannot reach {url}: {str(error).rstrip('.')}") from error
