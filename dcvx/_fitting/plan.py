"""The plan of a fit: blocks and a place for the multipliers that fit in memory, or a refusal with the numbers."""

import shutil
from pathlib import Path
from typing import NamedTuple

from dcvx._common.errors import InputError
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.resources import Footprint, Resources, Size, in_bytes, memory_shortfall
from dcvx._dataflow.runners import local_runner
from dcvx._problem.options import Options
from dcvx._solvers.methods import DEFAULT_METHOD, solver_for
from dcvx._solvers.papg.costs import must_spill
from dcvx._solvers.papg.papg import Papg
from dcvx._solvers.solver import Solver, Tuning

_SMALLEST_BLOCK = 64  # With fewer points in a block, a task costs more to schedule than to run.
_MESSAGE_BYTES = 50_000_000  # A client and its scheduler hold this much for messages, however small the fit.


class Plan(NamedTuple):
    method: type[Solver]
    tuning: Tuning
    block_size: int
    on_disk: bool = False  # It says whether tasks write the multipliers to disk.
    footprint: Footprint = Footprint(0, 0, 0, 0)


def plan_fit(
    points: int,
    n: int,
    options: Options,
    block_size: int | None,
    resources: Resources,
    has_store: bool,
    method: type[Solver] | None = None,
    is_routed: bool = False,
) -> Plan:
    """Return the first plan that fits in memory. It tries memory before disk, and large blocks before small."""
    method, tuning = method or solver_for(options), Tuning.of(options)
    sizes = [min(block_size or method.block_size_on(resources, points, tuning), points)]
    while block_size is None and method.is_decomposed and sizes[-1] >= 2 * _SMALLEST_BLOCK:
        sizes.append(method.smaller_block(sizes[-1], points, resources))
    candidates = [(size, True) for size in sizes]
    if not has_store:
        candidates.insert(0, (sizes[0], False))
    for size, on_disk in candidates:
        footprint = method.footprint(Size(points, n, size, not options.models, is_routed), resources, tuning, on_disk)
        if resources.is_remote:
            footprint = footprint._replace(driver=footprint.driver + _MESSAGE_BYTES)
        if not (shortfall := memory_shortfall(footprint, resources)):
            return Plan(method, tuning, size, on_disk, footprint)

    remedy = "More workers or more memory" if resources.is_remote else "A cluster or more memory"
    if options.method != DEFAULT_METHOD:
        remedy = 'More memory or method="auto"'
    smaller_blocks = ", or perhaps a smaller block_size" if block_size and method.is_decomposed else ""
    raise InputError(
        f"Fitting {points:,} points by {options.method} in blocks of {sizes[-1]:,} needs {shortfall}. "
        f"{remedy} would do, or fewer points, through max_points{smaller_blocks}."
    )


def can_route(options: Options) -> bool:
    """Tell whether a fit can do without any process that holds all the points.

    Only P-APG by columns can. A linear term's lower bound, and the proof at γ = 0, need all of θ in one place.
    """
    return solver_for(options) is Papg and not (Papg.refused(options) or options.linear_features or options.gamma == 0)


def outgrows_this_process(points: int, n: int, options: Options) -> bool:
    """Tell whether P-APG on this process's threads would have to spill, if all the points were gathered."""
    resources = local_runner().resources()
    block_size = options.block_size or Papg.block_size_on(resources, points, Tuning.of(options))
    return must_spill(Size(points, n, min(block_size, max(points, 1)), not options.models), resources)


def check_early(n: int, options: Options, runner: Runner, points: int) -> None:
    """Refuse rows that are still being read, as soon as they have given more points than can be fitted."""
    if points <= solver_for(options).block_size_for(points, Tuning.of(options)):
        return  # A single block is solved in this process, so the workers' memory does not matter.
    try:
        plan_fit(points, n, options, options.block_size, runner.resources(), has_store=False)
    except InputError as error:
        raise InputError(f"The rows give at least {points:,} points. {error}") from None


def check_disk(footprint: Footprint, folder: str) -> None:
    """Refuse a fit that would fill the folder's disk. The free space behind a URL is not known, so that passes."""
    if "://" in folder:
        return
    existing = next(path for path in (Path(folder), *Path(folder).parents) if path.exists())
    if footprint.disk > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"This fit needs {in_bytes(footprint.disk)} of disk, and {existing} has {in_bytes(free)} free. "
            'Give a store on a larger disk, use method="auto", or reduce the data with max_points.'
        )
