"""The memory and disk that ALCC-Newton needs for a working set of so many entries."""

from dcvx._dataflow.resources import Footprint, Resources, Size, memory_shortfall
from dcvx._kernels.lanes import BATCH
from dcvx._kernels.tree import BRANCH

_ENTRIES_PER_POINT = 22  # at the working set's largest. Large bowls have about 15, and flat faces 40 or more
_COUNTED_SHARE = 0.85  # of the entries, in the Hessian
_LONGEST_LIST = 100


def projected_footprint(size: Size, resources: Resources, on_disk: bool) -> Footprint:
    entries = (2 if size.n == 1 and size.is_plain else _ENTRIES_PER_POINT) * size.points
    footprint = footprint_in_one_task(size, entries, resources)
    if on_disk and resources.is_remote and memory_shortfall(footprint, resources):
        # The rounds before the working set outgrows a worker still run in one task.
        while entries > size.points and memory_shortfall(footprint, resources):
            entries = int(0.9 * entries)
            footprint = footprint_in_one_task(size, entries, resources)
        footprint = Footprint._make(
            map(max, footprint, footprint_in_shards(size, _ENTRIES_PER_POINT * size.points, resources))
        )
    return footprint._replace(disk=footprint.disk * on_disk)


def footprint_in_shards(size: Size, entries: int, resources: Resources) -> Footprint:
    """The bytes for each entry and point are counted from the arrays, and checked against measured peaks."""
    # The problem, the fit and their search tree, which is filled up to a whole branch.
    common = size.points * (130 + 7 * size.row) + 2 * BRANCH * size.row
    scratch = 3 * BATCH * min(_LONGEST_LIST, size.points) * size.row  # for one batch of planes
    shards = entries * (50 + _COUNTED_SHARE * (12 + size.row)) / resources.workers
    driver = size.points * (350 + 20 * size.row)
    return Footprint(
        common + scratch + shards / resources.threads,
        common + shards + resources.threads * scratch,
        driver,
        entries * 13 * 4,
    )


def footprint_in_one_task(size: Size, entries: int, resources: Resources) -> Footprint:
    _, worker, driver, disk = footprint_in_shards(size, entries, resources._replace(workers=1))
    task = worker + entries * 20  # the lists before and after
    if resources.is_remote:  # they also travel, through the driver and the scheduler
        return Footprint(task, task + entries * 40, driver + entries * 170, disk)
    return Footprint(task, task, driver + entries * 26, disk)
