"""The reductions of an iteration: from the blocks' solves to a few vectors for the driver."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from dask.task_spec import TaskRef

from dcvx._dataflow.graph import Graph
from dcvx._kernels.jit import Floats
from dcvx._solvers.papg.block_solve import Measures, Solved
from dcvx._solvers.papg.consensus import PointSums

_LEAST_FAN_IN = 8


class Totals(NamedTuple):
    """Of a run of blocks, or of all."""

    sums: PointSums
    slopes: Floats  # of their planes
    measures: Measures
    seconds: tuple[float, ...]  # by block

    @classmethod
    def of(cls, solved: Solved) -> Self:
        column = solved.column
        sums = PointSums(
            column.members, column.grad_y, column.previous_grad_y, column.claim, np.ones(len(column.members))
        )
        return cls(sums, column.fit.slopes, solved.measures, (solved.seconds,))

    @classmethod
    def added(cls, parts: Sequence[Self]) -> Self:
        sums, slopes, measures, seconds = zip(*parts, strict=True)
        return cls(
            PointSums.added(sums),
            np.concatenate(slopes),
            Measures(*map(sum, zip(*measures, strict=True))),
            sum(seconds, ()),
        )


def add_reductions(graph: Graph, solves: list[Any]) -> list[TaskRef]:
    """Tasks whose results add up to the totals. The first of them run where the columns are, and take little away."""
    blocks = [graph.add("summarise-block", Totals.of, solved) for solved in solves]
    fan_in = max(_LEAST_FAN_IN, math.isqrt(len(blocks)))
    return [graph.add("reduce-blocks", Totals.added, blocks[at : at + fan_in]) for at in range(0, len(blocks), fan_in)]


def added(parts: Sequence[Totals]) -> Totals:
    return parts[0] if len(parts) == 1 else Totals.added(parts)
