"""The reductions of an iteration: from the blocks' solves to a few vectors for the driver."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dcvx._kernels.jit import Ints
from dcvx._solvers.papg.block_solve import Measures, Run, Solved
from dcvx._solvers.papg.consensus import PointSums
from dcvx._solvers.papg.heights import leaf_slopes_of


class Summary(NamedTuple):
    """Of a block, of a group of blocks, or of all."""

    sums: PointSums
    leaf_slopes: NDArray[np.float32]
    measures: Measures
    seconds: tuple[float, ...]  # by block

    @classmethod
    def of(cls, solved: Solved) -> Self:
        column = solved.column
        ones = np.ones(len(column.members), np.float32)
        sums = PointSums(column.members.astype(np.int32), column.grad_y, column.claim, ones)
        return cls(sums, leaf_slopes_of(column), solved.measures, (solved.seconds,))

    @classmethod
    def added(cls, parts: Sequence[Self], size: int) -> Self:
        """With sums at all `size` points."""
        sums, leaf_slopes, measures, seconds = zip(*parts, strict=True)
        return cls(
            PointSums.added(sums, size),
            np.concatenate(leaf_slopes),
            Measures(*map(sum, zip(*measures, strict=True))),
            sum(seconds, ()),
        )


class Totals(NamedTuple):
    """All that the driver knows of the columns."""

    summary: Summary
    points_by_group: list[Ints]  # that its blocks work on

    @classmethod
    def of(cls, groups: Sequence[Summary], size: int) -> Self:
        return cls(Summary.added(groups, size), [group.sums.points for group in groups])


def summaries(runs: list[Run]) -> list[Summary]:
    return [Summary.of(solved) for run in runs for solved in run]


def reduced(size: int, here: list[Run], elsewhere: list[list[Summary]]) -> Summary:
    """A group's summary. The blocks are added in their order, so that its rounding is the same wherever they are."""
    whole = Summary.added(sum(elsewhere, summaries(here)), size)
    return whole._replace(sums=whole.sums.where_worked_on())
