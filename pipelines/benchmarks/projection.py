"""A fit's time on many cores, worked out from two traces. Nothing here is measured on more than two."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from benchmarks.trace import SERIAL_TASKS, Trace, by_graph, seconds_of
from dcvx._solvers.papg.costs import block_size_for

CORES_PER_HOST = 32  # each host has one worker process
BYTES_PER_SECOND = 1.25e9  # of a host's link: 10 Gbit/s
_BROADCAST = ("read-observations", "share-values", "index-planes", "index-points")
_GATHERED = ("reduce-blocks", "certify-block-pairs", "repair-slopes")


class Projection(NamedTuple):
    blocks: int
    iterations: float
    side_by_side: float  # seconds, like the rest
    serial_tasks: float
    driver: float
    scheduler: float
    network: float

    @property
    def seconds(self) -> float:
        """As if none of the parts overlapped."""
        return sum(self[2:])


def projected(small: Trace, large: Trace, points: int, cores: int) -> Projection:
    """The traces have blocks of one size, so that the growth between them is that of adding blocks.

    The iterations grow as the power of the blocks that the traces show. An iteration's work grows as aN + bN² for
    the tasks that run side by side, and as N for the driver, the other tasks and the bytes. The scheduler's time
    goes by the number of tasks.
    """
    blocks = -(-points // block_size_for(points, cores))
    power = math.log(large.report.n_iter / small.report.n_iter) / math.log(large.blocks / small.blocks)
    longer, larger = max(blocks / large.blocks, 1.0) ** max(power, 0.0), points / large.points
    iterations = longer * large.report.n_iter

    parallel = [(trace.work - trace.serial) / trace.report.n_iter for trace in (small, large)]
    work = iterations * _linear_and_quadratic([small.points, large.points], parallel, points)
    # A core has its share of the blocks, and the last of them to end is the slowest.
    side_by_side = work / blocks * (-(-blocks // cores) - 1 + slowest_to_mean(large))

    reductions = seconds_of(large.named("reduce-blocks"))
    at_once = min(cores, math.isqrt(blocks))
    serial_tasks = seconds_of(large.named(*SERIAL_TASKS)) - reductions + reductions / at_once
    # Every host builds the search tree over y, which costs what indexing the planes does.
    serial_tasks += large.report.n_iter * np.mean([task.seconds for task in large.named("index-planes")])

    # A result goes to the scheduler, to one host, and then on in rounds that each double the hosts that have it.
    hops = 2 + math.ceil(math.log2(-(-cores // CORES_PER_HOST)))
    nbytes = sum(
        count * task.nbytes for names, count in ((_BROADCAST, hops), (_GATHERED, 3)) for task in large.named(*names)
    )
    tasks_by_block = len(large.named("alcc-block", "summarise-block", "write-column", "read-column")) / large.blocks
    passes = len(by_graph(large.named("certify-block-pairs", "repair-slopes")))
    tasks = blocks * (tasks_by_block + passes) + len(large.named(*SERIAL_TASKS)) * math.sqrt(blocks / large.blocks)
    return Projection(
        blocks,
        iterations,
        side_by_side,
        longer * larger * float(serial_tasks),
        longer * larger * large.driver,
        longer * tasks * large.scheduler / len(large.tasks),
        longer * larger * nbytes / BYTES_PER_SECOND,
    )


def slowest_to_mean(trace: Trace) -> float:
    iterations = by_graph(trace.named("alcc-block"))
    slowest = sum(max(task.seconds for task in solves) for solves in iterations)
    return slowest / sum(seconds_of(solves) / len(solves) for solves in iterations)


def _linear_and_quadratic(sizes: list[int], seconds: list[float], size: int) -> float:
    """The value at `size` of the curve aN + bN², with neither term negative, that is nearest to the measurements."""
    scaled = np.array([*sizes, size]) / sizes[-1]
    terms = np.column_stack([scaled, scaled**2])
    return float(terms[-1] @ nnls(terms[:-1], np.array(seconds))[0])
