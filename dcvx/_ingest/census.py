"""The one pass that checks the rows, digests them, and merges their ties.

It keeps the distinct points with the lowest hashes, up to a number. Those are all of them, or else a uniform
sample. Neither they nor the digests depend on how the rows are cut into pieces.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dcvx._problem.points import Points, Sample, row_hashes

_MODULUS = 1 << 64
_BASE = 0xD1342543DE82EF95


class Census(NamedTuple):
    points: Points
    rows: int
    digests: tuple[int, ...]  # of X, y and the weights: polynomials in the rows' hashes, so order counts
    dropped: int

    @classmethod
    def empty(cls, n_features: int) -> "Census":
        return cls.of(Sample(np.zeros((0, n_features)), np.zeros(0), np.zeros(0)), None)

    @classmethod
    def of(cls, sample: Sample, ceiling: int | None) -> "Census":
        hashes = [row_hashes(sample.X), row_hashes(sample.y[:, None]), row_hashes(sample.weight[:, None])]
        powers = np.cumprod(np.full(len(sample.y), _BASE, np.uint64))
        digests = tuple(int((part * powers).sum()) for part in hashes)
        return cls(Points.of(sample, hashes[0], ceiling), len(sample.y), digests, sample.dropped)

    @classmethod
    def joined(cls, parts: Sequence["Census"], keep: int) -> "Census":
        """Of consecutive runs of rows."""
        rows, digests, points = 0, parts[0].digests, []
        for at, part in enumerate(parts):
            points += [part.points._replace(first_row=part.points.first_row + rows)] if part.points.size else []
            if at:
                shift = pow(_BASE, rows, _MODULUS)
                digests = tuple((a + b * shift) % _MODULUS for a, b in zip(digests, part.digests, strict=True))
            rows += part.rows
        return cls(
            Points.joined(points or [parts[0].points]).take(slice(keep)),
            rows,
            digests,
            sum(part.dropped for part in parts),
        )

    def ceiling(self, keep: int) -> int | None:
        """The highest hash that can still be among those kept."""
        return int(self.points.hashes[-1]) if self.points.size == keep else None


def take_census(n_features: int, keep: int, ceiling: int | None, to_the_end: bool, samples: Iterator[Sample]) -> Census:
    """Of one piece. Unless `to_the_end`, it stops as soon as it has `keep` points."""
    parts = [Census.empty(n_features)]
    for sample in samples:
        parts.append(Census.of(sample, ceiling))
        # Merging only as the points double keeps the work linear.
        if sum(part.points.size for part in parts[1:]) >= parts[0].points.size:
            parts = [Census.joined(parts, keep)]
            ceiling = parts[0].ceiling(keep) or ceiling
            if parts[0].points.size == keep and not to_the_end:
                break
    return Census.joined(parts, keep)
