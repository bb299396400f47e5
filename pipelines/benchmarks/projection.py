"""A fit's time on many cores, worked out from traces and a rehearsal. Nothing here is measured on more than two."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from benchmarks.trace import INDEXES, RELAYED, SEARCHES, SERIAL_TASKS, Trace, by_graph, bytes_of, seconds_of
from dcvx._dataflow.assignment import Assignment
from dcvx._dataflow.search import task_count
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.papg.blocks import groups_of, longest_run, runs_of
from dcvx._solvers.papg.costs import block_size_for
from dcvx._solvers.solver import Tuning

CORES_PER_HOST = 32  # each host has one worker process, and one more host has the driver and the scheduler
BYTES_PER_SECOND = 1.25e9  # of a host's link: 10 Gbit/s
_COMMITS = ("write-column", "read-column")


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


class Layout(NamedTuple):
    """What dcvx does with so many points and hosts."""

    points: int
    hosts: int

    @property
    def cores(self) -> int:
        return self.hosts * CORES_PER_HOST

    @property
    def blocks(self) -> int:
        return -(-self.points // block_size_for(self.points, self.hosts, CORES_PER_HOST))

    @property
    def groups(self) -> int:
        return len(groups_of(self.blocks))

    def runs(self, longest: int) -> int:
        """Of blocks that are in one group and on one worker."""
        places = Assignment(self.blocks).places({str(host): CORES_PER_HOST for host in range(self.hosts)})
        return len(runs_of(places, longest))

    @property
    def parts_of_groups(self) -> int:
        """Each has one task that sums it up."""
        return self.runs(self.blocks)


class Traces(NamedTuple):
    """Of P-APG."""

    small: Trace
    small_in_many_blocks: Trace  # in as many as the next
    large: Trace  # its blocks are as large as those of the first


def projected(traces: Traces, layout: Layout, seconds_per_task: float) -> Projection:
    """The iterations grow as the powers of the points and of the blocks that the traces show.

    Every part has as many sweeps, certificates and commits for each iteration as in the large trace. Its seconds and
    bytes grow in proportion to the points, unless a function below says otherwise.
    """
    (small, finer, large), points = traces, layout.points
    counts = [float(trace.report.n_iter) for trace in traces]
    iterations = _by_power([finer.points, large.points], counts[1:], points, least=0.0)
    iterations *= _by_power([small.blocks, finer.blocks], counts[:2], layout.blocks, least=0.0) / counts[1]
    longer, larger = iterations / large.report.n_iter, points / large.points
    # More groups have more of their points in common, and the driver deals with each group.
    wider = max(large.worked_on(layout.groups) / large.worked_on(len(groups_of(large.blocks))), 1.0)

    relayed = bytes_of(large.named(*RELAYED))
    commits = seconds_of(large.named(*_COMMITS)) / layout.hosts  # mostly Python, which threads do not speed up
    serial_tasks = large.slowest_of_each_graph(*SERIAL_TASKS)  # the others are on other workers
    return Projection(
        layout.blocks,
        iterations,
        iterations * _side_by_side(small, large, layout) + longer * larger * commits,
        longer * larger * serial_tasks,
        larger * (large.driver_outside + longer * wider * (large.driver - large.driver_outside)),
        longer * (_tasks(large, layout) * seconds_per_task + larger * wider * relayed * large.relaying),
        larger
        * (longer * (wider * relayed + _bytes_passed_on(large, layout)) + _bytes_read(large, layout))
        / BYTES_PER_SECOND,
    )


def projected_for_newton(small: Trace, large: Trace, layout: Layout) -> Projection:
    """Of ALCC-Newton, which takes about as many rounds at any size.

    It gets the benefit of two doubts: its Newton steps gain in full from the threads of their host, and their outcome
    reaches the other hosts through relays, as P-APG's values do.
    """
    larger, steps = layout.points / large.points, large.named("newton-steps")
    blocks = -(-layout.points // AlccNewton.block_size_for(layout.points, Tuning()))
    searches = [seconds_of(trace.named(*SEARCHES)) / trace.report.n_iter for trace in (small, large)]
    searching = large.report.n_iter * _linear_and_quadratic([small.points, large.points], searches, layout.points)
    # The lists reach the Newton steps from the driver, and leave them for every host, with one search tree.
    sent = bytes_of(steps) + bytes_of(large.named(*RELAYED))
    trees = [task for task in large.named("index-points") if task.graph in {step.graph for step in steps}]
    broadcast = (bytes_of([*steps, *trees]) + _broadcast_bytes(large)) * _copies_in_turn(layout)
    return Projection(
        blocks,
        large.report.n_iter,
        searching / min(blocks, layout.cores) + larger * seconds_of(steps) / CORES_PER_HOST,
        larger * large.slowest_of_each_graph(*SERIAL_TASKS),
        larger * large.driver,
        larger * large.scheduler,
        larger * (sent + broadcast + _bytes_read(large, layout)) / BYTES_PER_SECOND,
    )


def slowest_to_mean(trace: Trace) -> float:
    """Of the blocks of an iteration."""
    return float(trace.block_seconds.max(axis=1).sum() / trace.block_seconds.mean(axis=1).sum())


def _side_by_side(small: Trace, large: Trace, layout: Layout) -> float:
    """For each iteration. The searches over the pairs grow as aN + bN², and only they gain by threads in a task."""
    searches, rest = [], []
    for trace in (small, large):
        searching = seconds_of(trace.named(*SEARCHES)) + sum(task.sweeping for task in trace.tasks)
        searches.append(searching / trace.report.n_iter)
        others = seconds_of(trace.tasks) - seconds_of(trace.named(*SERIAL_TASKS, *_COMMITS)) - searching
        rest.append(others / trace.report.n_iter)
    searching = _linear_and_quadratic([small.points, large.points], searches, layout.points)
    threads = -(-layout.cores // layout.blocks)
    block = (
        searching / threads + _by_power([small.points, large.points], rest, layout.points, least=1.0)
    ) / layout.blocks
    # A core has its share of the blocks, and the last of them to end is the slowest.
    return block * (-(-layout.blocks // layout.cores) - 1 + slowest_to_mean(large))


def _tasks(trace: Trace, layout: Layout) -> int:
    """That the trace's graphs would have."""
    broadcast_and_index = 1 + math.isqrt(layout.hosts) + layout.hosts
    by_group = layout.groups * (1 + math.isqrt(layout.parts_of_groups // layout.groups))  # a broadcast, at most
    by_name = {
        **dict.fromkeys(
            ("start-column", "alcc-block", *_COMMITS), layout.runs(longest_run(layout.blocks, layout.cores))
        ),
        **dict.fromkeys(SEARCHES, task_count(layout.blocks, layout.hosts)),
        **dict.fromkeys(INDEXES, broadcast_and_index),
        "reduce-blocks": layout.parts_of_groups + by_group,  # with the tasks that share the values
        "collect-planes": layout.hosts,
    }
    return sum(count * len(by_graph(trace.named(name))) for name, count in by_name.items())


def _bytes_passed_on(trace: Trace, layout: Layout) -> float:
    """Over the busiest links between workers, one after another."""
    broadcast = _broadcast_bytes(trace)
    # A group's values go out to its workers, and about as many numbers come back from each of them.
    by_group = (bytes_of(trace.named("share-values")) - broadcast) / len(groups_of(trace.blocks))
    return broadcast * _copies_in_turn(layout) + 2 * by_group * (layout.parts_of_groups / layout.groups - 1)


def _broadcast_bytes(trace: Trace) -> int:
    """Of the values and fits that every worker indexes."""
    indexed = {key for task in trace.named(*INDEXES) for key in task.inputs}
    return bytes_of([task for task in trace.named("share-values") if task[:3] in indexed])


def _copies_in_turn(layout: Layout) -> int:
    """Of a broadcast: from its source to the relays, and from a relay to its hosts."""
    relays = math.isqrt(layout.hosts)
    return relays - 1 + -(-layout.hosts // relays) - 1


def _bytes_read(trace: Trace, layout: Layout) -> int:
    """One worker reads the observations, and the others copy them."""
    return bytes_of(trace.named("read-observations")) * (layout.hosts - 1)


def _by_power(sizes: list[int], measured: list[float], size: int, least: float) -> float:
    """The value at `size` of the power law through two measurements, whose power is at `least` this."""
    power = math.log(measured[1] / measured[0]) / math.log(sizes[1] / sizes[0])
    return float(measured[1] * (size / sizes[1]) ** max(power, least))


def _linear_and_quadratic(sizes: list[int], seconds: list[float], size: int) -> float:
    """The value at `size` of the curve aN + bN², with neither term negative, that is nearest to the measurements."""
    scaled = np.array([*sizes, size]) / sizes[-1]
    terms = np.column_stack([scaled, scaled**2])
    return float(terms[-1] @ nnls(terms[:-1], np.array(seconds))[0])
