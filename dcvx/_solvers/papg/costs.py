"""The blocks and chunks that suit some workers, and the memory that P-APG by columns needs with them.

More blocks mean more iterations. So there are only as many as keep the threads busy, and as let a task fit in memory.
The terms of the memory are counted from the arrays, and a test compares their sum with a task's measured peak.
"""

import math

from dcvx._dataflow.graph import TASKS_PER_SLOT
from dcvx._dataflow.resources import Footprint, Resources, Size, memory_shortfall

_SMALLEST_BLOCK = 128
_WORTHWHILE_BLOCK = 1000  # More threads do not lead to smaller blocks than this.
_WORTHWHILE_CHUNK = 20_000  # A thread gets a second chunk only if both are this large, since small trees prune less.
_BLOCKS_PER_SLOT = 2  # Blocks differ in their work, and more than one for each thread evens that out.
_BLOCKS_PER_ROOT = 0.4  # Beyond this times the root of the points, a block costs the scheduler more than it saves.
_MANY_BLOCKS = 128  # Beyond this number, further threads work inside the blocks.
_MOST_THREADS_PER_BLOCK = 8
_LARGEST_BLOCK = 1 << 18
# A part in a store costs milliseconds, so up to this many small blocks share a chunk of up to this many points.
_BLOCKS_PER_SPILLED_CHUNK, _SPILLED_CHUNK = 16, 16_384

_SHARED_POINT_BYTES, _SHARED_ROWS = 32, 2  # A worker gets every point's shared values, and its plane and anchor.
_DRIVER_POINT_BYTES, _DRIVER_ROWS = 300, 12  # The driver has the rows, the problem and the model, in both units.
_RELAYED_COPIES = 4  # On a cluster without a disk, the driver and the scheduler each hold a commit and its message.
_MEMBERS_PER_POINT = 2.0  # A point is in its own block, and in the halos of others. Bowls have 1.2, and real tables 2.
_HELD_GENERATIONS = 3  # The workers hold the columns of this iteration, of the last one, and of the best.
_STORED_GENERATIONS = 6  # A store also has those of the last commit, and the result's multipliers by block pair.


def block_size_for(points: int, workers: int, threads: int) -> int:
    """Return the block size that suits so many workers with so many `threads` each, if memory allows it."""
    for_threads = min(_BLOCKS_PER_SLOT * workers * threads, _MANY_BLOCKS)
    busy = max(for_threads, workers * math.ceil(threads / _MOST_THREADS_PER_BLOCK))
    worthwhile = min(points // _WORTHWHILE_BLOCK, round(_BLOCKS_PER_ROOT * math.sqrt(points)))
    blocks = max(2, min(busy, worthwhile), math.ceil(points / _LARGEST_BLOCK))
    if blocks > workers:  # Then each worker gets as many.
        blocks = workers * math.floor(blocks / workers + 0.5)
    return max(_SMALLEST_BLOCK, math.ceil(points / blocks))


def smaller_block(block_size: int, points: int, resources: Resources) -> int:
    """Return a block size that is about a tenth smaller, and with which each thread again gets as many blocks."""
    for_each_slot = math.ceil(points / block_size / resources.slots)
    blocks = resources.slots * (for_each_slot + max(for_each_slot // 10, 1))
    return min(math.ceil(points / blocks), block_size - 1)


def chunk_count(size: Size, resources: Resources, spills: bool) -> int:
    """Return how many chunks the blocks should form. Each costs a few tasks, and each pair of them a search."""
    if spills:
        return max(
            math.ceil(size.points / _spilled_chunk(size)),
            min(resources.slots, math.ceil(size.points / size.block_size)),
        )
    if resources.slots == 1:
        return 1
    for_each_slot = size.points // (_WORTHWHILE_CHUNK * resources.slots)
    return resources.slots * min(max(for_each_slot, 1), TASKS_PER_SLOT)


def must_spill(size: Size, resources: Resources) -> bool:
    """Tell whether the workers have too little memory to hold the columns from one iteration to the next."""
    return bool(memory_shortfall(_held(size, resources), resources))


def footprint(size: Size, resources: Resources, on_disk: bool) -> Footprint:
    """Project the peaks. With a disk, the columns are spilled if they cannot be held."""
    held, columns = _held(size, resources), size.points * column_bytes(size)
    if not on_disk:
        return held._replace(driver=held.driver + _RELAYED_COPIES * columns * resources.is_remote)
    if memory_shortfall(held, resources):
        task = task_bytes(size) + 2 * column_bytes(size) * (_spilled_chunk(size) - size.block_size)
        held = Footprint(task, resources.threads * task + _whole_problem(size), held.driver, 0)
    return held._replace(disk=_STORED_GENERATIONS * columns)


def column_bytes(size: Size) -> float:
    """Return the bytes of the columns for each point."""
    entry = 4 + 8 + 1  # An entry has its point, its multiplier and its idle rounds.
    plane = 4 + 8 + size.row  # A plane has its owner, the start of its list and its slopes.
    member = 8 + size.row + 8 + 8 + 4  # A member has its number, features, value, gradient and demand.
    return _entries_per_point(size) * entry + plane + _MEMBERS_PER_POINT * member


def task_bytes(size: Size) -> float:
    """Return the peak of a block's solve, which is larger than that of any other task."""
    laid_out = 4 + 3 * 8 + 8  # For the kernels an entry has its point, penalty, shift and violation, and its place.
    hessian = 0.85 * (12 + size.row)  # This share of the entries counts there, each with a row of its own.
    in_passing = 2 * 8  # Two more numbers for each entry are alive while the multipliers are updated.
    vectors = 14 * 8  # Newton's method and conjugate gradients have about so many for each member.
    plane = 4 * size.row  # The slopes and their gradient are also laid out, and so is a factor of each small problem.
    per_point = _entries_per_point(size) * (laid_out + hessian + in_passing) + _MEMBERS_PER_POINT * vectors + plane
    return size.block_size * (2 * column_bytes(size) + per_point)


def _spilled_chunk(size: Size) -> int:
    return size.block_size * min(max(_SPILLED_CHUNK // size.block_size, 1), _BLOCKS_PER_SPILLED_CHUNK)


def _entries_per_point(size: Size) -> float:
    """Project the length of a plane's list, which is 28 or more on flat faces."""
    return max(24, 3 * min(size.n + 2, 21))  # A sweep adds up to n + 2 entries, and each stays for some rounds.


def _held(size: Size, resources: Resources) -> Footprint:
    """Project the peaks if all parts are held. Every worker then gets the trees and the planes of all chunks."""
    shared = size.points * (_tree_bytes(size) + _SHARED_POINT_BYTES + _SHARED_ROWS * size.row)
    own = _HELD_GENERATIONS * column_bytes(size) * size.points / resources.workers
    task = task_bytes(size)
    at_once = min(resources.threads, math.ceil(size.points / size.block_size))
    driver = 0 if size.is_routed else size.points * (_DRIVER_POINT_BYTES + _DRIVER_ROWS * size.row)
    return Footprint(task, _whole_problem(size) + shared + own + at_once * task, driver, 0)


def _whole_problem(size: Size) -> float:
    """Return the bytes of each worker's copy of the features, targets and weights. A routed problem has none."""
    return 0 if size.is_routed else size.points * (size.row + 16)


def _tree_bytes(size: Size) -> float:
    """Count a tree's bytes for a point: its features and height as doubles and as short integers, and a box."""
    return 11 * (size.n + 1) + 2
