"""What the blocks tell each other: their gradients in y on the way in, and the values y on the way out."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dcvx._kernels.jit import Floats, Ints

_EVEN_SHARE = 0.35  # of a point's weight, which its blocks share equally whatever their claims


class PointSums(NamedTuple):
    """Sums over some blocks, at the points that those blocks work on."""

    points: Ints
    grad_y: Floats  # a: the gradient in y of their constraints, times the multipliers
    claim: NDArray[np.float32]  # see `Column.claim`
    blocks: NDArray[np.float32]  # how many of them work on it

    @classmethod
    def added(cls, parts: Sequence[Self], size: int) -> Self:
        """At all `size` points."""
        grad_y, (claim, blocks) = np.zeros(size), np.zeros((2, size), np.float32)
        for part in parts:
            at = part.points.astype(np.intp)
            grad_y[at] += part.grad_y
            claim[at] += part.claim
            blocks[at] += part.blocks
        return cls(np.arange(size, dtype=np.int32), grad_y, claim, blocks)

    def where_worked_on(self) -> "PointSums":
        at = np.flatnonzero(self.blocks > 0)
        return PointSums(self.points[at], self.grad_y[at], self.claim[at], self.blocks[at])


class Consensus(NamedTuple):
    """The values y, and what the blocks need to share out the weights, at the points that some blocks work on."""

    points: Ints  # in order
    values: Floats
    claim: NDArray[np.float32]  # summed over all blocks, like the next
    blocks: NDArray[np.float32]

    @classmethod
    def of(cls, values: Floats, sums: PointSums, points: Ints) -> Self:
        """From the `values` and `sums` at all points."""
        at = points.astype(np.intp)
        return cls(points, values[at], sums.claim[at], sums.blocks[at])

    def values_and_shares(self, members: Ints, claim: NDArray[np.float32]) -> tuple[Floats, Floats]:
        """For one block. The blocks' shares of a point add up to one, which makes their steps safe together."""
        at = np.searchsorted(self.points, members.astype(self.points.dtype))
        even, claimed = 1 / self.blocks[at].astype(float), self.claim[at].astype(float)
        by_claim = np.divide(claim, claimed, out=even.copy(), where=claimed > 0)
        return self.values[at], _EVEN_SHARE * even + (1 - _EVEN_SHARE) * by_claim
