"""The storage of a fit that has no store: memory, and a temporary folder for what would not fit there."""

from functools import partial
from pathlib import Path

from dcvx._common.errors import StoreError
from dcvx._common.parts import IN_MEMORY, Generation
from dcvx._dataflow.graph import Runner
from dcvx._problem.problem import Problem
from dcvx._problem.theta import AbsentTheta, ShardedLists, Theta, TiledTheta
from dcvx._solvers.loop import Checkpoint
from dcvx._solvers.papg.column import ColumnTheta
from dcvx._store.files import TemporaryFolder, remove_all_but
from dcvx._store.generations import ArrayGeneration, StoredGeneration, StoredPart
from dcvx._store.multipliers import generation_of
from dcvx._store.schema.checkpoint import encode_checkpoint
from dcvx._store.schema.parts import FOLDER

# At the end the driver takes over so many multipliers for each point, or so many in all if that is more.
_KEPT_PER_POINT, _KEPT_ANYWAY = 200, 1 << 22


class Temporary:
    """Storage that lasts for one fit. Its folder is made when it is first needed, and is removed on `close`."""

    def __init__(self, problem: Problem, runner: Runner, on_disk: bool) -> None:
        self._problem, self._runner, self._on_disk = problem, runner, on_disk
        self._folder = shared_folder(runner) if on_disk else None

    def new_generation(self) -> Generation:
        return StoredGeneration.create(self._url()) if self._on_disk else IN_MEMORY

    def new_lists(self) -> ShardedLists:
        return ShardedLists(self._problem.block_size, [], StoredGeneration.create(self._url()))

    def new_tiles(self) -> TiledTheta:
        n_blocks, block_size = self._problem.n_blocks, self._problem.block_size
        generation = ArrayGeneration.of_shape(self._url(), n_blocks, block_size) if self._on_disk else IN_MEMORY
        return TiledTheta(block_size, {}, generation)

    def commit(self, checkpoint: Checkpoint) -> None:
        """Free what the checkpoint does not use. Nothing resumes from here, so the checkpoint is not written."""
        if self._folder:
            _, thetas, parts = encode_checkpoint(checkpoint)
            used = [generation_of(theta) for theta in thetas.values()]
            used += [part.generation for some in parts.values() for part in some if isinstance(part, StoredPart)]
            remove_all_but(self._folder, FOLDER, {generation.name for generation in used if generation})

    def lasting(self, theta: Theta) -> Theta:
        """Bring θ into memory before the folder is removed, or give it up if it is too large for that."""
        if not (generation_of(theta) or isinstance(theta, ColumnTheta)):
            return theta
        if isinstance(theta, TiledTheta) and len(theta) > max(_KEPT_PER_POINT * self._problem.size, _KEPT_ANYWAY):
            return AbsentTheta()
        return TiledTheta.of(theta.block_size, theta.tiles())

    def close(self) -> None:
        if self._folder:
            self._folder.remove()

    def _url(self) -> str:
        self._folder = self._folder or shared_folder(self._runner)
        return self._folder


def shared_folder(runner: Runner) -> TemporaryFolder:
    """Make a temporary folder that every worker sees, or refuse the fit that needs one."""
    refusal = "This fit's state is too large for memory, and {}. Give it a store that every worker can reach."
    if (hosts := runner.resources().hosts) > 1:
        raise StoreError(refusal.format(f"the workers' {hosts} hosts share no temporary folder"))
    folder = TemporaryFolder.create()
    check = partial(_trouble_seeing, Path(folder))
    if any(runner.on_every_worker(check).values()):
        folder.remove()
        raise StoreError(refusal.format("the workers cannot see a temporary folder of this process"))
    runner.check_late_workers(check)
    return folder


def _trouble_seeing(folder: Path) -> str | None:
    return None if folder.exists() else f"It cannot see the temporary folder {folder}."
