"""zarr's stores for a folder and for a URL, with their faults mended."""

from contextlib import suppress

from zarr.abc.store import Store
from zarr.core.buffer import Buffer
from zarr.storage import FsspecStore, LocalStore


class Folder(LocalStore):
    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        """zarr's makes a hard link. This writes only empty groups, so it is harmless if two tasks both do."""
        await Store.set_if_not_exists(self, key, value)


class Remote(FsspecStore):
    """zarr's removes with `rm`, for which `fit[1].zarr` means `fit1.zarr`."""

    async def delete(self, key: str) -> None:
        self._check_writable()
        if await self.exists(key):
            with suppress(FileNotFoundError):
                await self.fs._rm_file(f"{self.path}/{key}")

    async def delete_dir(self, prefix: str) -> None:
        self._check_writable()
        for file in await self.fs._find(f"{self.path}/{prefix}"):
            await self.fs._rm_file(file)
