"""P-APG's time on many cores, worked out from traces and a rehearsal. Nothing here is measured on more than two."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from benchmarks.tables import Rows
from benchmarks.trace import Trace
from dcvx._dataflow.resources import WORKER_LIBRARIES, Resources, Size
from dcvx._solvers.papg import costs

CORES_PER_HOST = 32  # Each host has one worker process, and one more host has the driver and the scheduler.
BYTES_PER_CORE = 4e9
BYTES_PER_SECOND = 1.25e9  # A host's link carries 10 Gbit/s.
_FEATURES_WITHOUT_PRUNING = 8
# These tasks come once for each worker, and the others once for each chunk.
_BY_WORKER = ("pass-on-values", "pass-on-gradients", "share-planes", "share-points", "collect-results")


class Layout(NamedTuple):
    """What dcvx does with so many points and hosts."""

    points: int
    hosts: int

    @property
    def cores(self) -> int:
        return self.hosts * CORES_PER_HOST

    @property
    def blocks(self) -> int:
        return -(-self.points // costs.block_size_for(self.points, self.hosts, CORES_PER_HOST))

    def spills(self, features: int) -> bool:
        memory = 0.8 * CORES_PER_HOST * BYTES_PER_CORE - WORKER_LIBRARIES
        size = Size(self.points, features, -(-self.points // self.blocks), is_plain=True, is_routed=True)
        return costs.must_spill(size, Resources(True, self.hosts, CORES_PER_HOST, self.hosts, memory))


class Traces(NamedTuple):
    """The second has the points of the first and the blocks of the third."""

    small: Trace
    small_in_many_blocks: Trace
    large: Trace

    def extrapolated(self, figure: Callable[[Trace], float], layout: Layout, least_power: float = 0.0) -> float:
        """Let a figure grow as the powers of the points and of the blocks that these traces show."""
        small, finer, large = self
        of_points = math.log(figure(large) / figure(finer), large.points / finer.points)
        of_blocks = math.log(figure(finer) / figure(small), finer.blocks / small.blocks)
        growth = (layout.points / large.points) ** max(of_points, least_power)
        return float(figure(large) * growth * (layout.blocks / large.blocks) ** max(of_blocks, 0.0))


class Projection(NamedTuple):
    """The last four are seconds, and are added up as if nothing overlapped."""

    blocks: int
    iterations: float
    searching: float
    solving: float
    steering: float
    network: float

    @property
    def seconds(self) -> float:
        return sum(self[2:])


def projected(traces: Traces, layout: Layout, seconds_per_task: float) -> Projection:
    """Each iteration has as many sweeps, certificates and commits as in the large trace."""
    large, blocks = traces.large, layout.blocks
    if layout.spills(large.features):
        raise ValueError("The traces held their columns in memory, and these hosts could not.")
    iterations = traces.extrapolated(lambda trace: trace.iterations, layout)
    searching = traces.extrapolated(lambda trace: trace.searching / trace.iterations, layout, least_power=1.0)
    if large.features >= _FEATURES_WITHOUT_PRUNING:  # Then the power is still rising towards two.
        searching = max(searching, _linear_and_quadratic(traces[1:], layout.points))
    solving = traces.extrapolated(lambda trace: trace.solving / trace.iterations, layout, least_power=1.0)
    # A core has its share of the blocks, and the last of them to end is the slowest. Only searches use spare threads.
    turns = math.ceil(blocks / layout.cores) - 1 + large.unevenness
    threads = max(layout.cores / blocks, 1.0)
    tasks = sum(
        count * (layout.hosts / 2 if name in _BY_WORKER else blocks / large.blocks)
        for name, count in large.tasks.items()
    )
    # Two workers exchange what one of many would get: all that the others share.
    fetched = traces.extrapolated(lambda trace: trace.between_workers / trace.iterations, layout, least_power=1.0)
    each = (
        turns * searching / blocks / threads,
        turns * solving / blocks,
        tasks / large.iterations * seconds_per_task,
        fetched / BYTES_PER_SECOND,
    )
    return Projection(blocks, iterations, *(iterations * seconds for seconds in each))


def table(cases: Mapping[Layout, Traces], seconds_per_task: Mapping[Layout, float]) -> Rows:
    parts = ["Searching", "Solving", "Driver and scheduler", "Network", "Seconds in all"]
    yield ["Projected", "ms a task", "Blocks", "Iterations", *parts]
    for layout, traces in cases.items():
        projection = projected(traces, layout, seconds_per_task[layout])
        label = f"{layout.points:,} × {traces.large.features} on {layout.cores} cores"
        figures = (f"{figure:,.0f}" for figure in (*projection, projection.seconds))
        yield [label, f"{1e3 * seconds_per_task[layout]:.2f}", *figures]


def _linear_and_quadratic(traces: tuple[Trace, ...], points: int) -> float:
    """Extrapolate an iteration's searches by the nearest curve aN + bN² that has no negative term."""
    scaled = np.array([*(trace.points for trace in traces), points]) / traces[-1].points
    terms = np.column_stack([scaled, scaled**2])
    return float(terms[-1] @ nnls(terms[:-1], np.array([one.searching / one.iterations for one in traces]))[0])
