"""The memory that a fit needs, and the memory that there is."""

from typing import NamedTuple

import psutil
from dask.utils import format_bytes

from dcvx._kernels.lanes import ROW
from dcvx._problem.problem import Problem, RoutedProblem

# This many bytes were measured for a worker that has loaded the kernels and zarr, and holds no data.
WORKER_LIBRARIES = 290_000_000
# A need below this is taken to fit any container, which spares a small fit the slow import that finds its limit.
_ALWAYS_ALLOWED = 200_000_000


class Size(NamedTuple):
    """All that the estimates of memory and time need to know of a problem, which has `n` features."""

    points: int
    n: int
    block_size: int
    is_plain: bool
    is_routed: bool = False  # Then no process holds all the points.

    @classmethod
    def of(cls, problem: Problem) -> "Size":
        return cls(problem.size, problem.n, problem.block_size, problem.is_plain, isinstance(problem, RoutedProblem))

    @property
    def row(self) -> int:
        """The bytes of a point's padded features."""
        return 8 * max(ROW, self.n + -self.n % ROW)


class Footprint(NamedTuple):
    """The projected peaks of some work in bytes, beyond what the libraries take."""

    task: float
    worker: float  # This counts all of its tasks, and what it holds between them.
    driver: float
    disk: float

    def __str__(self) -> str:
        task, worker, driver, disk = map(in_bytes, self)
        return f"{task} for a task, {worker} for a worker, {driver} for the driver and {disk} of disk"


class Resources(NamedTuple):
    """The workers that there are. Without a cluster, the driver is the one worker."""

    is_remote: bool
    workers: int
    threads: int  # These are the threads of the worker that has the most.
    hosts: int
    worker: float  # These are the bytes that the smallest worker has for data.

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""
        return self.workers * self.threads


def free_memory(wanted: float) -> float:
    """Return the bytes that this process can still allocate. A container's limit counts if much is `wanted`."""
    available = float(psutil.virtual_memory().available)
    if wanted < _ALWAYS_ALLOWED:
        return available
    from distributed.system import memory_limit

    return min(available, memory_limit() - psutil.Process().memory_info().rss)


def memory_shortfall(footprint: Footprint, resources: Resources) -> str:
    """Say which memory is too small for a footprint, with the numbers. The text is empty if none is."""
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
