"""Keeping to one writer of a store at a time, since two would remove each other's generations.

In a folder the writer holds a file lock. Object stores and some file systems have no locks, so there it holds a lease:
a small note that names its process, that it keeps renewing, and that lapses if it dies.
"""

import json
import socket
import sys
import tempfile
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import filelock
import psutil
from fsspec import AbstractFileSystem

from dcvx._common.errors import StoreError
from dcvx._store.files import current_files, is_remote, network_errors

OWNER_GROUP = "owner"  # The lock has a group of its own, since xarray would warn of a stray file in the root.
OWNER_FILES = _LOCK, _FOLDER_LEASE = "lock", "lease"  # At a URL, the lease has the first name.
_NOTE: dict[str, Any] = {"token": str, "host": str, "pid": int, "started": int | float, "renewed": int | float}
_RENEWAL_SECONDS, _EXPIRY_SECONDS = 10.0, 60.0  # A lease outlasts several renewals that fail.
_CLOCK_SLACK_SECONDS = 2  # The start of one process can be reported with this much difference.


def take_ownership(url: str) -> "Ownership":
    if (owner := _read_note(url)) and _is_alive(owner):
        raise _in_use(url, f" (process {owner['pid']} on {owner['host']})")
    if is_remote(url):
        return _Lease(url)
    folder = Path(url, OWNER_GROUP)
    folder.mkdir(parents=True, exist_ok=True)
    return _FileLock(url) if _has_locks(folder) else _Lease(url)


def _in_use(url: str, detail: str) -> StoreError:
    return StoreError(f"The store {url} is in use by another fit{detail}. Wait for it, or choose another path.")


def _has_locks(folder: Path) -> bool:
    """Tell whether the file system has locks. Without them, filelock would use a file that outlives a killed owner."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder, suffix=".partial") as probe:
            try:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


class _FileLock:
    """A lock that the operating system releases, however its process ends."""

    def __init__(self, url: str) -> None:
        self._lock = filelock.FileLock(Path(url, OWNER_GROUP, _LOCK), thread_local=False)
        try:
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise _in_use(url, "") from None

    def confirm(self) -> None:
        """Nobody can take a held lock."""

    def release(self) -> None:
        self._lock.release()


class _Lease:
    """A note in the store, which a thread renews until it is released."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._files, self._path = _lease_of(url)
        process = psutil.Process()
        self._note = {
            "token": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "pid": process.pid,
            "started": process.create_time(),
        }
        self._write()
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="dcvx-lease", daemon=True)
        self._renewer.start()

    def confirm(self) -> None:
        """Raise if another writer has taken over."""
        if not self._is_ours():
            raise StoreError(f"Another fit has taken over the store {self._url}, so this one stops.")

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(OSError), network_errors(self._url):  # If it cannot be removed, it lapses.
            if self._is_ours():
                self._files.rm_file(self._path)

    def _renew(self) -> None:
        while not self._released.wait(_RENEWAL_SECONDS):
            with suppress(OSError), network_errors(self._url):  # The next renewal may get through.
                if self._is_ours():
                    self._write()

    def _is_ours(self) -> bool:
        """Tell whether the lease is still ours. A damaged note is, but a missing one was removed by a later owner."""
        note = _read_note(self._url)
        return note is not None and note.get("token") in (None, self._note["token"])

    def _write(self) -> None:
        note = json.dumps(self._note | {"renewed": time.time()}).encode()
        if is_remote(self._url):
            self._files.pipe_file(self._path, note)
        else:  # Nobody must see half of the note.
            partial = Path(f"{self._path}.{self._note['token']}.partial")
            partial.write_bytes(note)
            partial.replace(self._path)


Ownership = _FileLock | _Lease


def _lease_of(url: str) -> tuple[AbstractFileSystem, str]:
    files, root = current_files(url)
    return files, f"{root}/{OWNER_GROUP}/{_LOCK if is_remote(url) else _FOLDER_LEASE}"


def _read_note(url: str) -> dict[str, Any] | None:
    """Return the lease's note. It is None if there is no lease, and empty if it is damaged."""
    files, path = _lease_of(url)
    try:
        note = json.loads(files.cat_file(path))
    except FileNotFoundError:
        return None
    except ValueError:
        return {}
    is_whole = isinstance(note, dict) and all(isinstance(note.get(key), kind) for key, kind in _NOTE.items())
    return note if is_whole else {}


def _is_alive(owner: dict[str, Any]) -> bool:
    if time.time() - owner["renewed"] > _EXPIRY_SECONDS:
        return False
    if owner["host"] != socket.gethostname():
        return True
    try:
        process = psutil.Process(owner["pid"])
        is_same = abs(process.create_time() - owner["started"]) < _CLOCK_SLACK_SECONDS  # An id can be used again.
        return bool(is_same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
