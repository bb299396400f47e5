"""The choice that method="auto" makes: the method that is projected to be quicker, if it fits in memory.

The costs are rough, and are in seconds on one core. Those of the computations were chosen to match the timings in
docs/performance.md, and those of a cluster to match the projection in docs/clusters.md.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from dcvx._common.errors import InputError
from dcvx._dataflow.resources import Resources, Size, memory_shortfall
from dcvx._fitting.plan import plan_fit
from dcvx._problem.options import Options
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.papg.papg import Papg
from dcvx._solvers.solver import Tuning

_CLEAR_GAIN = 0.8  # The projections are rough, so P-APG is chosen only if it promises this share of the time or less.

# A pass over the pairs sets up each plane, and then compares it with the points that the search tree cannot rule out.
_PLANE_SECONDS, _SECONDS_PER_COORDINATE_OF_A_PAIR = 1.5e-6, 2.3e-11
_LEAST_SEARCHED, _FEATURES_WITHOUT_PRUNING = 100, 10  # A plane meets 100·N^(n/10) points, or all N.

# These are ALCC-Newton's costs for a whole fit.
_NEWTON_PASSES = 20
_NEWTON_POINT_SECONDS, _NEWTON_SLOPE_SECONDS = 3e-5, 7e-6
_NEWTON_CLUSTER_SECONDS = 1.0  # Its graphs take this long to schedule.
_NEWTON_RELAY_SECONDS, _NEWTON_BROADCAST_SECONDS = 4e-5, 1e-5  # They are for a point, and the second grows as √workers.

# With a reference number of points and blocks, P-APG takes so many iterations, divided by the root of the features.
_ITERATIONS, _REFERENCE_POINTS, _REFERENCE_BLOCKS, _LEAST_ITERATIONS = 76, 20_000, 8, 25
_GROWTH_WITH_POINTS, _GROWTH_WITH_BLOCKS = 0.2, 0.15  # The iterations grow as these powers at most.
_ITERATIONS_PER_SWEEP, _OTHER_PASSES = 3, 15  # The other passes are the first sweeps and the certificates.
_UNEVENNESS = 1.7  # The slowest block takes so many times the mean, which counts in full once all blocks run at once.
# These are P-APG's costs for one iteration.
_SOLVE_POINT_SECONDS, _SOLVE_SLOPE_SECONDS, _SOLVE_BLOCK_SECONDS = 2e-6, 5e-7, 0.002
_DRIVER_SECONDS, _NETWORK_NUMBER_SECONDS = 0.02, 1.5e-8
_SCHEDULER_SECONDS, _SCHEDULER_WORKER_SECONDS, _SCHEDULER_BLOCK_SECONDS = 0.03, 0.022, 0.003


class Choice(NamedTuple):
    method: str
    reason: str


def chosen_method(points: int, n: int, options: Options, resources: Resources, is_routed: bool = False) -> Choice:
    """Choose between ALCC-Newton and P-APG for so many points in `n` features, and say why."""
    if refused := Papg.refused(options):
        return Choice("alcc-newton", f"papg cannot fit this {refused[0]}")
    tuning, as_papg = Tuning.of(options), replace(options, method="papg")
    block_size = options.block_size or AlccNewton.block_size_on(resources, points, tuning)
    newton = Size(points, n, min(block_size, points), is_plain=not options.models)
    outgrows = memory_shortfall(AlccNewton.footprint(newton, resources, tuning, on_disk=False), resources)
    if n == 1 and not options.homogeneous and not (outgrows and is_routed):
        return Choice("alcc-newton", "it solves one feature exactly")
    try:
        plan = plan_fit(points, n, as_papg, options.block_size, resources, has_store=True, is_routed=is_routed)
    except InputError:
        return Choice("alcc-newton", "papg would not fit in memory")
    if outgrows:
        return Choice("papg", f"the working set outgrows {'a worker' if resources.is_remote else 'this process'}")
    papg = newton._replace(block_size=plan.block_size)
    by_newton, by_papg = _newton_seconds(newton, resources), _papg_seconds(papg, resources)
    times = f"alcc-newton is projected to take {by_newton:,.1f} s and papg {by_papg:,.1f} s"
    method = "papg" if by_papg < _CLEAR_GAIN * by_newton else "alcc-newton"
    return Choice(method, f"on {resources.slots} core(s), {times}")


def projected_time(points: int, n: int, cores: int) -> str:
    """Say in a sentence how long an exact fit to at least so many points would take by the quicker method."""
    resources = Resources(is_remote=False, workers=1, threads=cores, hosts=1, worker=math.inf)
    newton, papg = (
        Size(points, n, method.block_size_on(resources, points, Tuning()), is_plain=True)
        for method in (AlccNewton, Papg)
    )
    minutes = min(_newton_seconds(newton, resources), _papg_seconds(papg, resources)) / 60
    time = f"{minutes / 60:,.0f} hours" if minutes > 120 else f"{max(minutes, 1):.0f} minute(s)"
    return f"On {cores} core(s), an exact fit to the {points:,} or more points is projected to take {time} or more."


def _newton_seconds(size: Size, resources: Resources) -> float:
    """Project ALCC-Newton's time. Its passes over the pairs spread over all cores, but its Newton steps do not."""
    cores = min(resources.slots, size.points / size.block_size)
    seconds = _NEWTON_PASSES * _pass_seconds(size) / cores
    seconds += size.points * (_NEWTON_POINT_SECONDS + _NEWTON_SLOPE_SECONDS * size.n)
    if resources.is_remote:
        sending = _NEWTON_RELAY_SECONDS + _NEWTON_BROADCAST_SECONDS * resources.workers**0.5
        seconds += _NEWTON_CLUSTER_SECONDS + size.points * sending
    return float(seconds)


def _papg_seconds(size: Size, resources: Resources) -> float:
    """Project P-APG's time. Its sweeps spread over all threads of the busy workers, and its solves over the blocks."""
    blocks, numbers = size.points / size.block_size, size.points * (size.n + 1)
    workers = min(resources.workers, blocks)

    iterations = _ITERATIONS / size.n**0.5 * (size.points / _REFERENCE_POINTS) ** _GROWTH_WITH_POINTS
    iterations = max(iterations, _LEAST_ITERATIONS) * max(blocks / _REFERENCE_BLOCKS, 1.0) ** _GROWTH_WITH_BLOCKS
    passes = iterations / _ITERATIONS_PER_SWEEP + _OTHER_PASSES
    sweeping = passes * _pass_seconds(size) / (workers * resources.threads)

    solving = size.points * (_SOLVE_POINT_SECONDS + _SOLVE_SLOPE_SECONDS * size.n) / min(resources.slots, blocks)
    solving += _SOLVE_BLOCK_SECONDS * blocks / workers
    steering = _DRIVER_SECONDS
    if resources.is_remote:
        steering += _SCHEDULER_SECONDS + _SCHEDULER_WORKER_SECONDS * workers + _SCHEDULER_BLOCK_SECONDS * blocks
        steering += _NETWORK_NUMBER_SECONDS * numbers
    unevenness = _UNEVENNESS ** min(resources.slots / blocks, 1.0)
    return float(unevenness * (sweeping + iterations * solving) + iterations * steering)


def _pass_seconds(size: Size) -> float:
    """Project the time of one pass over the pairs. With few features, the search tree rules out most of them."""
    searched = min(size.points, _LEAST_SEARCHED * size.points ** min(size.n / _FEATURES_WITHOUT_PRUNING, 1.0))
    return float(size.points * (_PLANE_SECONDS + searched * (size.n + 1) * _SECONDS_PER_COORDINATE_OF_A_PAIR))
