"""A second process that compiles the later kernels of a fit, while the fit compiles its first ones.

numba compiles one function at a time in a process. The two meet only in the cache on disk, and the fit never waits:
what it does not find there it compiles itself.
"""

import multiprocessing
import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from dcvx._kernels.linalg import pad_columns
from dcvx._problem.datafits import PointSquares
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import slope_set_of
from dcvx._solvers.measures import squared_infeasibility
from dcvx._solvers.newton.descent import cold_start, plane_group
from dcvx._solvers.newton.sweep import index_fit, violators


def start_compiling_ahead(lifetime: ExitStack) -> None:
    """Start the second process, which ends with `lifetime` at the latest."""
    # A pool's processes keep the cores busy as it is, and a program that embeds Python would start itself again.
    if multiprocessing.current_process().name != "MainProcess" or "python" not in Path(sys.executable or "").name:
        return
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        lifetime.callback(process.wait)
        lifetime.callback(process.kill)


def tiny_problem() -> Problem:
    """Make a problem of two small blocks, which calls the kernels with the same types as a large one."""
    rng = np.random.default_rng(0)
    x, weight, free = pad_columns(rng.normal(size=(12, 2))), np.ones(12), np.full(2, np.inf)
    return Problem(x, 2, weight, PointSquares(rng.normal(size=12), weight), slope_set_of(-free, free), 0.1, 6)


def compile_later_kernels() -> None:
    """Compile the kernels that a fit needs after that of the slopes, which alone takes about as long as they do."""
    problem = tiny_problem()
    start = cold_start(problem)
    (values, slopes), lists = start.fit, start.lists
    offered, _ = violators(problem, index_fit(problem, start.fit), slopes, values, lists.owner)
    group, out = plane_group(problem, None, slopes, lists, 1.0), np.empty(problem.size)
    group.curvature(group.active(), out).multiply(values, out)
    problem.gradient(lists.extended(offered))
    squared_infeasibility(problem, start.fit)


if __name__ == "__main__":
    compile_later_kernels()
