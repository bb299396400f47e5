"""The working set: for each plane, the short list of points whose constraints Newton's method looks at."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from dcvx._kernels.jit import Flags, Floats, Ints
from dcvx._kernels.pairs import add_gradient, fill_penalties, measure_pairs, merge_lists
from dcvx._problem.variables import Gradient


@dataclass(frozen=True)
class WorkingSet:
    """Plane p belongs to point owner[p], and has the entries start[p]:start[p+1].

    An entry for a plane's own point belongs to an equation on that plane, and comes first in its list.
    """

    owner: Ints
    start: Ints
    point: Ints
    lam: Floats  # These are the entries' multipliers λ.
    idle: Ints  # This counts the rounds since each multiplier was last positive.

    @classmethod
    def empty(cls, owner: Ints) -> "WorkingSet":
        start = np.zeros(len(owner) + 1, np.int64)
        return cls(owner.astype(np.int32), start, np.zeros(0, np.int32), np.zeros(0), np.zeros(0, np.int8))

    @classmethod
    def of_entries(cls, size: int, plane: Ints, point: Ints, lam: Floats) -> "WorkingSet":
        """Make the lists of all `size` planes from their pairs. The multipliers of repeated pairs add up."""
        rows = scipy.sparse.csr_array((lam, (plane, point)), shape=(size, size))
        start, point = rows.indptr.astype(np.int64), rows.indices.astype(np.int32)
        return cls(np.arange(size, dtype=np.int32), start, point, rows.data, np.zeros(rows.nnz, np.int8))

    @classmethod
    def of_dense(cls, theta: Floats, every_pair: bool = False) -> "WorkingSet":
        """Make lists from a θ with a row for each plane. They have its nonzeros, unless `every_pair` is wanted."""
        listed = ~np.eye(len(theta), dtype=bool) if every_pair else theta != 0
        start, point = np.r_[0, np.cumsum(listed.sum(axis=1))], np.nonzero(listed)[1].astype(np.int32)
        return cls(np.arange(len(theta), dtype=np.int32), start, point, theta[listed], np.zeros(len(point), np.int8))

    @classmethod
    def joined(cls, parts: Sequence["WorkingSet"]) -> "WorkingSet":
        if len(parts) == 1:
            return parts[0]
        lengths = np.concatenate([[0], *(part.lengths for part in parts)])
        owner, point, lam, idle = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("owner", "point", "lam", "idle")
        )
        return cls(owner, np.cumsum(lengths), point, lam, idle)

    def __len__(self) -> int:
        return len(self.point)

    def __sizeof__(self) -> int:
        """Dask goes by this when it decides whether to move a task or its data."""
        return sum(array.nbytes for array in vars(self).values())

    @property
    def lengths(self) -> Ints:
        return self.start[1:] - self.start[:-1]

    def part(self, planes: slice) -> "WorkingSet":
        start = self.start[planes.start : planes.stop + 1]
        entries = slice(start[0], start[-1])
        return WorkingSet(
            self.owner[planes], start - start[0], self.point[entries], self.lam[entries], self.idle[entries]
        )

    def take(self, planes: Ints) -> "WorkingSet":
        lengths = self.start[planes + 1] - self.start[planes]
        start = np.r_[0, np.cumsum(lengths)]
        entries = np.arange(start[-1]) + np.repeat(self.start[planes] - start[:-1], lengths)
        return WorkingSet(self.owner[planes], start, self.point[entries], self.lam[entries], self.idle[entries])

    def equations(self) -> Flags:
        return self.point == self.by_entry(self.owner)

    def nonzero(self) -> "WorkingSet":
        return self.renewed(self.lam != 0, np.zeros((len(self.owner), 0), np.int32))

    def dense(self) -> Floats:
        theta = np.zeros((len(self.owner),) * 2)
        theta[self.by_entry(self.owner), self.point] = self.lam
        return theta

    def by_entry(self, by_plane: np.ndarray) -> np.ndarray:
        return np.repeat(by_plane, self.lengths)

    def measure(self, x: Floats, values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """Return each entry's violation and squared distance, given all values and these planes' slopes."""
        violation, square = np.empty((2, len(self)))
        measure_pairs(x, values, slopes, self.owner, self.start, self.point, violation, square)
        return violation, square

    def penalties(self, x: Floats, n: int, weight: Floats, sigma: float) -> Floats:
        """Return each entry's penalty parameter σ_ij in the augmented Lagrangian."""
        out = np.empty(len(self))
        fill_penalties(x, n, weight, self.owner, self.start, self.point, self.lam, sigma, out)
        return out

    def add_gradient(self, x: Floats, gradient: Gradient) -> None:
        """Add the gradient of the pairs' constraints, times their multipliers."""
        add_gradient(x, self.owner, self.start, self.point, self.lam, *gradient)

    def extended(self, offered: Ints) -> "WorkingSet":
        return self.renewed(np.ones(len(self), bool), offered)

    def renewed(self, keep: Flags, offered: Ints) -> "WorkingSet":
        """Return lists of the entries to `keep` and the `offered` points. Those have a row a plane, padded with -1."""
        capacity = len(self) + np.count_nonzero(offered >= 0) + 1
        start, point, source = np.empty_like(self.start), np.empty(capacity, np.int32), np.empty(capacity, np.int64)
        merge_lists(self.owner, self.start, self.point, keep, offered, start, point, source)
        source = source[: start[-1]]
        lam, idle = np.append(self.lam, 0.0)[source], np.append(self.idle, np.int8(0))[source]
        return WorkingSet(self.owner, start, point[: start[-1]], lam, idle)
