"""What method="auto" picks: the one that is projected to be quicker, if it fits in memory.

The costs are rough estimates in seconds on one core, chosen to resemble the timings in docs/performance.md and the
projection in docs/clusters.md.
"""

from typing import NamedTuple

from dcvx._dataflow.resources import Resources, Size, memory_shortfall
from dcvx._problem.options import Options
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.papg.papg import Papg
from dcvx._solvers.solver import Tuning

_CLEAR_GAIN = 0.8  # the projections are rough, so P-APG has to promise this much
_UNEVENNESS = 1.7  # of the slowest block against the mean, which counts in full once all blocks run at once


class Choice(NamedTuple):
    method: str
    reason: str


def chosen_method(points: int, n: int, options: Options, resources: Resources) -> Choice:
    if refused := Papg.refused(options):
        return Choice("alcc-newton", f"papg cannot fit this {refused[0]}")
    if n == 1 and not options.models:
        return Choice("alcc-newton", "it solves one feature exactly")
    tuning, slots = Tuning.of(options), resources.slots
    newton, columns = (
        Size(
            points,
            n,
            min(options.block_size or method.block_size_on(resources, points, tuning), points),
            not options.models,
        )
        for method in (AlccNewton, Papg)
    )
    if memory_shortfall(Papg.footprint(columns, resources, tuning, on_disk=True), resources):
        return Choice("alcc-newton", "papg would not fit in memory")
    if resources.is_remote and memory_shortfall(
        AlccNewton.footprint(newton, resources, tuning, on_disk=False), resources
    ):
        return Choice("papg", "the working set outgrows a worker")
    by_newton, by_columns = newton_seconds(newton, resources), papg_seconds(columns, resources)
    reason = f"on {slots} core(s), alcc-newton is projected to take {by_newton:,.1f} s and papg {by_columns:,.1f} s"
    return Choice("papg" if by_columns < _CLEAR_GAIN * by_newton else "alcc-newton", reason)


def newton_seconds(size: Size, resources: Resources) -> float:
    """Its passes over the pairs spread over all cores, but its Newton steps do not."""
    cores = min(resources.slots, size.points / size.block_size)
    through_driver = 1.0 + size.points * (4e-5 + 1e-5 * resources.workers**0.5) if resources.is_remote else 0.0
    return 20 * _pass_seconds(size) / cores + size.points * (3e-5 + 7e-6 * size.n) + through_driver


def papg_seconds(size: Size, resources: Resources) -> float:
    """Its sweeps spread over the threads of the workers that have blocks, and its Newton steps over the blocks."""
    blocks = size.points / size.block_size
    iterations = max(76 / size.n**0.5 * (size.points / 20_000) ** 0.2, 25.0) * max(blocks / 8, 1.0) ** 0.15
    workers = min(resources.workers, blocks)
    passes = (iterations / 3 + 15) * _pass_seconds(size) / (workers * resources.threads)
    solves = size.points * (2e-6 + 5e-7 * size.n) / min(resources.slots, blocks) + 0.002 * blocks / workers
    driver = 0.02 + size.points * 4e-8 * (size.n + 1)
    if resources.is_remote:  # the scheduler's work on the tasks, and the vectors' way through it and the network
        driver += 0.03 + 0.015 * workers + size.points * 6e-8 * (size.n + 1)
    return _UNEVENNESS ** min(resources.slots / blocks, 1.0) * (passes + iterations * solves) + iterations * driver


def _pass_seconds(size: Size) -> float:
    """With few features, the search tree rules out most pairs."""
    searched = min(size.points, 100 * size.points ** min(size.n / 10, 1.0))
    return size.points * (1.5e-6 + searched * 2.3e-11 * (size.n + 1))
