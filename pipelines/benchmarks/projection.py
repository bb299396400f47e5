"""A fit's time on many cores, worked out from two traces and a rehearsal. Nothing here is measured on more than two."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from benchmarks.trace import INDEXES, RELAYED, SEARCHES, SERIAL_TASKS, Trace, by_graph, bytes_of, seconds_of
from dcvx._dataflow.assignment import Assignment
from dcvx._dataflow.search import task_count
from dcvx._solvers.papg.blocks import groups_of, longest_run, runs_of
from dcvx._solvers.papg.costs import block_size_for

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


def projected(small: Trace, large: Trace, layout: Layout, seconds_per_task: float) -> Projection:
    """The traces have blocks of one size. The iterations grow as the power of the points that they show.

    Every part has as many sweeps, certificates and commits for each iteration as in the large trace. Its seconds and
    bytes grow in proportion to the points, unless a function below says otherwise.
    """
    points = layout.points
    iterations = _by_power(small, large, [small.report.n_iter, large.report.n_iter], points, least=0.0)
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
        longer * larger * (wider * relayed + _bytes_passed_on(large, layout)) / BYTES_PER_SECOND,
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
    block = (searching / threads + _by_power(small, large, rest, layout.points, least=1.0)) / layout.blocks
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
    indexed = {key for task in trace.named(*INDEXES) for key in task.inputs}
    broadcast = bytes_of([task for task in trace.named("share-values") if task[:3] in indexed])
    relays = math.isqrt(layout.hosts)
    # A group's values go out to its workers, and about as many numbers come back from each of them.
    by_group = (bytes_of(trace.named("share-values")) - broadcast) / len(groups_of(trace.blocks))
    return (
        broadcast * (relays - 1 + -(-layout.hosts // relays) - 1)
        + 2 * by_group * (layout.parts_of_groups / layout.groups - 1)
        + bytes_of(trace.named("read-observations")) * (layout.hosts - 1)
    )


def _by_power(small: Trace, large: Trace, measured: list[float], points: int, least: float) -> float:
    """The value for so many `points` of the power law through two measurements, whose power is at `least` this."""
    power = math.log(measured[1] / measured[0]) / math.log(large.points / small.points)
    return float(measured[1] * (points / large.points) ** max(power, least))


def _linear_and_quadratic(sizes: list[int], seconds: list[float], size: int) -> float:
    """The value at `size` of the curve aN + bN², with neither term negative, that is nearest to the measurements."""
    scaled = np.array([*sizes, size]) / sizes[-1]
    terms = np.column_stack([scaled, scaled**2])
    return float(terms[-1] @ nnls(terms[:-1], np.array(seconds))[0])
