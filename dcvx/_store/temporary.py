"""The storage of a fit that has no store: memory, and a temporary folder for what would not fit there."""

import tempfile
from functools import partial
from pathlib import Path

import dask

from dcvx._common.errors import StoreError
from dcvx._dataflow.graph import Runner
from dcvx._problem.problem import Problem
from dcvx._problem.stored_lists import StoredLists
from dcvx._problem.theta import AbsentTheta, Generation, MemoryGeneration, Theta
from dcvx._solvers.loop import Checkpoint
from dcvx._solvers.papg.column_theta import MemoryColumns, WrittenColumns
from dcvx._store import generations
from dcvx._store.files import remove_all_but
from dcvx._store.schema.checkpoint import encode_checkpoint

# At the end the driver takes over so many multipliers for each point, or so many in all if that is more.
_KEPT_PER_POINT, _KEPT_ANYWAY = 200, 1 << 22


def temporary_parent() -> str:
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


class Temporary:
    """It makes its folder when that is first needed, and removes it on `close`."""

    def __init__(self, problem: Problem, runner: Runner, on_disk: bool) -> None:
        self._problem, self._runner, self._on_disk = problem, runner, on_disk
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        if on_disk:
            self._url()

    def new_generation(self) -> Generation:
        if not self._on_disk:
            return MemoryGeneration(self._problem.block_size, {})
        return generations.DenseGeneration.create(self._url(), self._problem.n_blocks, self._problem.block_size)

    def new_lists(self) -> StoredLists:
        return generations.ListGeneration.create(self._url(), self._problem.block_size)

    def new_columns(self) -> WrittenColumns:
        if not self._on_disk:
            return MemoryColumns(self._problem.block_size, [])
        return generations.ColumnGeneration.create(self._url(), self._problem.block_size)

    def commit(self, checkpoint: Checkpoint) -> None:
        """Free what the checkpoint does not use. Nothing resumes from here, so the checkpoint is not written."""
        if self._folder:
            _, thetas = encode_checkpoint(checkpoint)
            names = {theta.name for theta in thetas.values() if isinstance(theta, generations.Stored)}
            remove_all_but(self._url(), generations.FOLDER, names)

    def lasting(self, theta: Theta) -> Theta:
        """Bring θ into memory before the folder is removed, or give it up if it is too large for that."""
        if not isinstance(theta, generations.Stored | MemoryColumns):
            return theta
        most = max(_KEPT_PER_POINT * self._problem.size, _KEPT_ANYWAY)
        if isinstance(theta, generations.DenseGeneration) and theta.count() > most:
            return AbsentTheta()
        return MemoryGeneration(theta.block_size, dict(theta.tiles()))

    def close(self) -> None:
        if self._folder:
            self._folder.cleanup()

    def _url(self) -> str:
        if self._folder is None:
            refusal = "This fit's state is too large for memory, and {}. Give it a store that every worker can reach."
            if (hosts := self._runner.resources().hosts) > 1:
                raise StoreError(refusal.format(f"the workers' {hosts} hosts share no temporary folder"))
            Path(temporary_parent()).mkdir(parents=True, exist_ok=True)
            folder = tempfile.TemporaryDirectory(prefix="dcvx-", dir=temporary_parent(), ignore_cleanup_errors=True)
            check = partial(_trouble_seeing, Path(folder.name).resolve())
            if any(self._runner.on_every_worker(check).values()):
                folder.cleanup()
                raise StoreError(refusal.format("the workers cannot see a temporary folder of this process"))
            self._runner.check_late_workers(check)
            self._folder = folder
        return str(Path(self._folder.name).resolve())


def _trouble_seeing(folder: Path) -> str | None:
    return None if folder.exists() else f"It cannot see the temporary folder {folder}."
