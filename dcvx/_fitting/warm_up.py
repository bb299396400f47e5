"""Compile the kernels here before a cluster needs them, so that workers which share the cache only load them.

Compiling leaves a process about 200 MB larger, which a small worker cannot spare.
"""

import math
from functools import cache

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Runner
from dcvx._fitting.compile_ahead import tiny_problem
from dcvx._solvers.loop import Limits, Loop
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.paper.dense_papg import DensePapg
from dcvx._solvers.tuning import Tuning
from dcvx._store.temporary import Temporary


@cache
def warm_up(with_dense_steps: bool) -> None:
    problem, runner = tiny_problem(), Runner(1)
    loop = Loop(
        Flow.of(problem, runner),
        DensePapg if with_dense_steps else AlccNewton,
        Temporary(problem, runner, on_disk=False),
        Tuning(),
        None,
    )
    loop.run(Limits(tol=1e-6, max_iter=3, deadline=math.inf), lambda: None)
