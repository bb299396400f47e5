"""The memory that a fit needs, and the memory that there is."""

from typing import NamedTuple

import psutil
from dask.utils import format_bytes

from dcvx._kernels.lanes import ROW
from dcvx._problem import Problem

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


class Needs(NamedTuple):
    """Projected peaks in bytes, beyond the libraries."""

    task: float
    worker: float  # with all of its tasks, and what it holds between them
    driver: float
    disk: float

    def __str__(self) -> str:
        task, worker, driver, disk = map(in_bytes, self)
        return f"{task} for a task, {worker} for a worker, {driver} for the driver and {disk} of disk"


class Room(NamedTuple):
    """Without a cluster, the driver is the one worker."""

    is_remote: bool
    workers: int
    threads: int  # of the worker that has the most
    hosts: int
    worker: float  # the bytes that the smallest worker has for data


def driver_room(wanted: float) -> float:
    """What this process can still allocate."""
    available = float(psutil.virtual_memory().available)
    if wanted < _LARGE:
        return available
    from distributed.system import memory_limit  # knows containers' limits, but is slow to import

    return min(available, memory_limit() - psutil.Process().memory_info().rss)


def beyond(needs: Needs, room: Room) -> str:
    """Which memory is too small, with the numbers. Empty if none is."""
    if room.is_remote and needs.worker > room.worker:
        return (
            f"{in_bytes(needs.worker)} on each of {room.workers} worker(s), which have "
            f"{in_bytes(max(room.worker, 0))} for data"
        )
    wanted = needs.driver + (0 if room.is_remote else needs.worker)
    if wanted > (free := driver_room(wanted)):
        return f"{in_bytes(wanted)} in this process, which has {in_bytes(max(free, 0))} free"
    return ""


def in_bytes(count: float) -> str:
    return format_bytes(int(count))
