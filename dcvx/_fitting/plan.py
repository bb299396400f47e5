"""Before a fit: choose the blocks and where the state lives so that they fit, or refuse with the numbers."""

import shutil
from pathlib import Path
from typing import NamedTuple

from dcvx._common.errors import InputError
from dcvx._dataflow.graph import Runner
from dcvx._dataflow.resources import Footprint, Resources, Size, in_bytes, memory_shortfall
from dcvx._problem.options import Options
from dcvx._solvers.methods import DEFAULT_METHOD, solver_for
from dcvx._solvers.solver import Solver, Tuning

_SMALLEST_BLOCK = 64
_MESSAGES = 50_000_000  # bytes that a client and its scheduler hold for messages, however small the fit


class Plan(NamedTuple):
    block_size: int
    on_disk: bool
    footprint: Footprint


def plan_fit(
    points: int,
    n: int,
    options: Options,
    block_size: int | None,
    resources: Resources,
    has_store: bool,
    method: type[Solver] | None = None,
) -> Plan:
    """The first that fits: in memory before on disk, and large blocks before small."""
    method = method or solver_for(options)
    sizes = [min(block_size or method.block_size_on(resources, points, Tuning.of(options)), points)]
    while block_size is None and method.is_decomposed and sizes[-1] >= 2 * _SMALLEST_BLOCK:
        sizes.append(-(-sizes[-1] // 2))
    for size, on_disk in ([] if has_store else [(sizes[0], False)]) + [(size, True) for size in sizes]:
        footprint = method.footprint(Size(points, n, size, not options.models), resources, Tuning.of(options), on_disk)
        footprint = footprint._replace(driver=footprint.driver + _MESSAGES * resources.is_remote)
        if not memory_shortfall(footprint, resources):
            return Plan(size, on_disk, footprint)
    ways = "More workers or more memory" if resources.is_remote else "A cluster or more memory"
    if options.method != DEFAULT_METHOD:
        ways = 'More memory or method="auto"'
    raise InputError(
        f"Fitting {points:,} points by {options.method} in blocks of {sizes[-1]:,} needs "
        f"{memory_shortfall(footprint, resources)}. {ways} would do, or fewer points, through max_points"
        f"{', or perhaps a smaller block_size' if block_size and method.is_decomposed else ''}."
    )


def check_early(n: int, options: Options, runner: Runner, points: int) -> None:
    """While the rows are being read, refuse as soon as they have more points than can be fitted."""
    if points > solver_for(options).block_size_for(points, Tuning.of(options)):  # else it is not run by `runner`
        try:
            plan_fit(points, n, options, options.block_size, runner.resources(), has_store=False)
        except ValueError as error:
            raise InputError(f"The rows give at least {points:,} points. {error}") from None


def check_disk(footprint: Footprint, folder: str) -> None:
    """The free space behind a URL is not known."""
    if "://" in folder:
        return
    existing = next(path for path in (Path(folder), *Path(folder).parents) if path.exists())
    if footprint.disk > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"This fit needs {in_bytes(footprint.disk)} of disk, and {existing} has {in_bytes(free)} free. "
            'Give a store on a larger disk, use method="auto", or reduce the data with max_points.'
        )
