"""The memory that a fit needs, and the memory that there is."""

from typing import NamedTuple

import psutil
from dask.utils import format_bytes

from dcvx._kernels.lanes import ROW
from dcvx._problem.problem import Problem

WORKER_LIBRARIES = 290_000_000  # of a worker that has loaded the kernels and zarr, and holds no data
_LARGE = 200_000_000


class Size(NamedTuple):
    points: int
    n: int
    block_size: int
    is_plain: bool

    @classmethod
    def of(cls, problem: Problem) -> "Size":
        return cls(problem.size, problem.n, problem.block_size, problem.is_plain)

    @property
    def row(self) -> int:
        """The bytes of a point's padded features."""
        return 8 * max(ROW, self.n + -self.n % ROW)


class Footprint(NamedTuple):
    """Projected peaks in bytes, beyond the libraries."""

    task: float
    worker: float  # with all of its tasks, and what it holds between them
    driver: float
    disk: float

    def __str__(self) -> str:
        task, worker, driver, disk = map(in_bytes, self)
        return f"{task} for a task, {worker} for a worker, {driver} for the driver and {disk} of disk"


class Resources(NamedTuple):
    """Without a cluster, the driver is the one worker."""

    is_remote: bool
    workers: int
    threads: int  # of the worker that has the most
    hosts: int
    worker: float  # the bytes that the smallest worker has for data

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""
        return self.workers * self.threads


def free_memory(wanted: float) -> float:
    """What this process can still allocate."""
    available = float(psutil.virtual_memory().available)
    if wanted < _LARGE:
        return available
    from distributed.system import memory_limit  # knows containers' limits, but is slow to import

    return min(available, memory_limit() - psutil.Process().memory_info().rss)


def memory_shortfall(footprint: Footprint, resources: Resources) -> str:
    """Which memory is too small, with the numbers. Empty if none is."""
    if resources.is_remote and footprint.worker > resources.worker:
        return (
            f"{in_bytes(footprint.worker)} on each of {resources.workers} worker(s), which have "
            f"{in_bytes(max(resources.worker, 0))} for data"
        )
    wanted = footprint.driver + (0 if resources.is_remote else footprint.worker)
    if wanted > (free := free_memory(wanted)):
        return f"{in_bytes(wanted)} in this process, which has {in_bytes(max(free, 0))} free"
    return ""


def in_bytes(count: float) -> str:
    return format_bytes(int(count))
