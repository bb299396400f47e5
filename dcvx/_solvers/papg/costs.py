"""The blocks that suit a cluster, and the memory that P-APG by columns needs with them."""

import math

from dcvx._dataflow.resources import Footprint, Resources, Size

_SMALLEST_BLOCK, _WORTHWHILE_BLOCK, _LARGEST_BLOCK = 128, 1000, 8192
_BLOCKS_PER_SLOT = 4  # blocks differ in their work, and several for each thread even that out
_BLOCKS_PER_ROOT = 0.4  # of the points: beyond that, a block costs the scheduler more time than it saves
_MANY_BLOCKS = 128  # more mean more iterations, so further threads work inside the blocks
_MOST_THREADS_PER_BLOCK = 8
_ENTRIES_PER_POINT = 28
_MEMBERS_PER_POINT = 4  # a point is in its own block, and in the halo of others


def block_size_for(points: int, workers: int, threads: int) -> int:
    """For so many workers, with so many `threads` each."""
    busy = max(
        min(_BLOCKS_PER_SLOT * workers * threads, _MANY_BLOCKS), workers * -(-threads // _MOST_THREADS_PER_BLOCK)
    )
    worthwhile = min(points // _WORTHWHILE_BLOCK, round(_BLOCKS_PER_ROOT * math.sqrt(points)))
    blocks = max(2, min(busy, worthwhile), -(-points // _LARGEST_BLOCK))
    if blocks > workers:  # then each gets as many
        blocks = workers * int(blocks / workers + 0.5)
    return max(_SMALLEST_BLOCK, -(-points // blocks))


def footprint(size: Size, resources: Resources, on_disk: bool) -> Footprint:
    """The bytes for each entry and point are counted from the arrays, and checked against measured peaks."""
    common = size.points * (130 + 7 * size.row)  # the problem, a fit and their search tree
    column = 16 * _ENTRIES_PER_POINT + 32 * _MEMBERS_PER_POINT + size.row
    task = size.block_size * (_ENTRIES_PER_POINT * (110 + size.row) + _MEMBERS_PER_POINT * (200 + 2 * size.row))
    held = 3 * column * size.points / resources.workers  # this iteration's, the last one's and the best
    driver = size.points * (500 + 22 * size.row)
    if resources.is_remote:  # the scheduler is often in its process, and passes on the reductions
        driver += size.points * (300 + 5 * size.row)
    if resources.is_remote and not on_disk:  # a commit then passes through the driver and the scheduler
        driver += 4 * column * size.points
    disk = 4 * (column + 16 * _ENTRIES_PER_POINT) * size.points * on_disk
    return Footprint(common + task, common + resources.threads * task + held, driver, disk)
