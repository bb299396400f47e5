"""zarr's stores for a folder and for a URL, with their faults mended."""

from contextlib import suppress

from zarr.abc.store import Store
from zarr.core.buffer import Buffer
from zarr.storage import FsspecStore, LocalStore


class Folder(LocalStore):
    """A local store that needs no hard links, which many network file systems refuse."""

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        """Check and then write. Only empty groups are written in this way, so it is harmless if two tasks both do."""
        await Store.set_if_not_exists(self, key, value)


class Remote(FsspecStore):
    """A store at a URL that removes files by their literal names. For zarr's own, `fit[1]` would mean `fit1`."""

    async def delete(self, key: str) -> None:
        self._check_writable()
        if await self.exists(key):
            with suppress(FileNotFoundError):
                await self.fs._rm_file(f"{self.path}/{key}")

    async def delete_dir(self, prefix: str) -> None:
        self._check_writable()
        for file in await self.fs._find(f"{self.path}/{prefix}"):
            await self.fs._rm_file(file)
