"""One writer to a store at a time. Two would remove each other's generations."""

import json
import socket
import threading
import time
import uuid
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any

import filelock
import fsspec
import psutil

from dcvx._common.errors import StoreError

OWNER_GROUP = "owner"  # xarray would warn of a stray file in the root
LOCK_FILE = f"{OWNER_GROUP}/lock"
_RENEWAL_SECONDS, _EXPIRY_SECONDS = 10.0, 60.0


class Ownership(ABC):
    @abstractmethod
    def confirm(self) -> None:
        """Raise if another writer has taken over."""

    @abstractmethod
    def release(self) -> None: ...


def take_ownership(url: str) -> Ownership:
    return _Lease(url) if "://" in url else _FileLock(url)


def _in_use(url: str, detail: str) -> StoreError:
    return StoreError(f"The store {url} is in use by another fit{detail}. Wait for it, or choose another path.")


class _FileLock(Ownership):
    """The operating system releases it however its process ends."""

    def __init__(self, url: str) -> None:
        self._lock = filelock.FileLock(Path(url) / LOCK_FILE, thread_local=False)
        try:
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise _in_use(url, "") from None

    def confirm(self) -> None:
        """Nobody can take a held lock."""

    def release(self) -> None:
        self._lock.release()


class _Lease(Ownership):
    """Object stores have no locks. The owner keeps renewing a note, which lapses if it dies."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._files, self._path = fsspec.url_to_fs(f"{url}/{LOCK_FILE}")
        if (owner := self._read()) and _is_alive(owner):
            raise _in_use(url, f" (process {owner['pid']} on {owner['host']})")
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
        if not self._is_ours():
            raise StoreError(f"Another fit has taken over the store {self._url}, so this one stops.")

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(OSError):  # it lapses anyway
            if self._is_ours():
                self._files.rm_file(self._path)

    def _renew(self) -> None:
        while not self._released.wait(_RENEWAL_SECONDS):
            with suppress(OSError):  # the next renewal may get through
                if self._is_ours():
                    self._write()

    def _is_ours(self) -> bool:
        return self._read().get("token") == self._note["token"]

    def _read(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._files.cat_file(self._path)))
        except FileNotFoundError:
            return {}

    def _write(self) -> None:
        self._files.pipe_file(self._path, json.dumps(self._note | {"renewed": time.time()}).encode())


def _is_alive(owner: dict[str, Any]) -> bool:
    if time.time() - owner["renewed"] > _EXPIRY_SECONDS:
        return False
    if owner["host"] != socket.gethostname():
        return True
    try:
        process = psutil.Process(owner["pid"])
        # A process id can be used again.
        return bool(abs(process.create_time() - owner["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
