"""Compile the kernels here before a cluster needs them, so that workers which share the cache only load them.

Compiling leaves a process about 200 MB larger, which a small worker cannot spare.
"""

import math
from functools import cache

import numpy as np

from dcvx._dataflow.flow import Flow
from dcvx._dataflow.graph import Runner
from dcvx._kernels.linalg import pad_columns
from dcvx._problem.datafits import PointSquares
from dcvx._problem.problem import Problem
from dcvx._problem.slopes import slope_set_of
from dcvx._solvers.loop import Limits, Loop
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.paper.dense_papg import DensePapg
from dcvx._solvers.tuning import Tuning
from dcvx._store.temporary import Temporary


@cache
def warm_up(with_dense_steps: bool) -> None:
    rng, runner = np.random.default_rng(0), Runner(1)
    x, weight, free = pad_columns(rng.normal(size=(12, 2))), np.ones(12), np.full(2, np.inf)
    problem = Problem(x, 2, weight, PointSquares(rng.normal(size=12), weight), slope_set_of(-free, free), 0.1, 6)
    loop = Loop(
        Flow.of(problem, runner),
        DensePapg if with_dense_steps else AlccNewton,
        Temporary(problem, runner, on_disk=False),
        Tuning(),
        None,
    )
    loop.run(Limits(tol=1e-6, max_iter=3, deadline=math.inf), lambda: None)
