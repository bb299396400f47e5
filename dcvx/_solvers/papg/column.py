"""One block's state: its planes, with their multipliers against the points of every block."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dcvx._kernels.jit import Flags, Floats, Ints
from dcvx._problem.datafits import PointSquares
from dcvx._problem.problem import Problem
from dcvx._problem.variables import Fit
from dcvx._problem.working_set import WorkingSet
from dcvx._solvers.newton.descent import first_penalty


@dataclass(frozen=True)
class Column:
    """Its members are its own points, and then its halo: the other points that its planes list, in order.

    The lists count points by their place among the members, and the vectors have an entry for each member.
    """

    members: Ints
    lists: WorkingSet
    fit: Fit  # the block's own values z at its members, and its planes' slopes
    sigma: float
    grad_y: Floats  # a_J: the gradient in y of its constraints, times their multipliers
    claim: NDArray[np.float32]  # how large its multipliers are at each member, which sets its share of the weight

    @classmethod
    def first(cls, problem: Problem, block: int, values: Floats) -> Self:
        rows = problem.block_rows(block)
        members, zeros = np.arange(rows.start, rows.stop), np.zeros(len(values))
        own = subproblem(problem, members, values, problem.weight[rows])
        lists, fit = own.first_lists(), Fit(values, own.flattest_fit().slopes)
        return cls(members, lists, fit, first_penalty(problem), zeros, zeros.astype(np.float32))

    def __sizeof__(self) -> int:
        """Dask goes by this when it decides whether to move a task or its data."""
        return self.lists.__sizeof__() + self.fit.slopes.nbytes + 4 * self.members.nbytes

    @property
    def own(self) -> Ints:
        return self.members[: len(self.lists.owner)]

    def global_lists(self) -> WorkingSet:
        """With the points counted as the whole problem counts them."""
        return replace(
            self.lists, owner=self.own.astype(np.int32), point=self.members[self.lists.point].astype(np.int32)
        )

    def renewed(self, keep: Flags, offered: Ints, values: Floats) -> Self:
        """With the entries to `keep` and the `offered` points. A new member starts from its entry of `values`."""
        own, grown = len(self.own), self._with_members(offered[offered >= 0], values)
        first, halo = self.members[0], grown.members[own:]
        is_own = (offered >= first) & (offered < first + own)
        local = np.where(is_own, offered - first, own + np.searchsorted(halo, offered))
        lists = grown.lists.renewed(keep, np.where(offered < 0, -1, local).astype(np.int32))
        renewed = replace(grown, lists=lists)
        is_used = np.bincount(lists.point, minlength=len(grown.members)) > 0
        is_used[:own] = True
        return renewed._rearranged(grown.members[is_used], np.where(is_used, np.cumsum(is_used) - 1, -1), values)

    def _with_members(self, points: Ints, values: Floats) -> Self:
        own = self.own
        halo = np.union1d(self.members[len(own) :], points[(points < own[0]) | (points > own[-1])])
        place = np.r_[: len(own), len(own) + np.searchsorted(halo, self.members[len(own) :])]
        return self._rearranged(np.concatenate([own, halo]), place, values)

    def _rearranged(self, members: Ints, place: Ints, values: Floats) -> Self:
        """With other members, among which each present one has this `place`, or −1."""

        def moved(vector: np.ndarray, others: Floats | float = 0.0) -> np.ndarray:
            new = np.empty(len(members) + 1, vector.dtype)
            new[:-1], new[place] = others, vector
            return new[:-1]

        return type(self)(
            members,
            replace(self.lists, point=place.astype(np.int32)[self.lists.point]),
            Fit(moved(self.fit.values, values[members]), self.fit.slopes),
            self.sigma,
            moved(self.grad_y),
            moved(self.claim),
        )


def subproblem(problem: Problem, members: Ints, target: Floats, metric: Floats) -> Problem:
    """The ordinary problem on a block's members, with these targets and weights on the values."""
    return replace(problem, x=problem.x[members], weight=problem.weight[members], datafit=PointSquares(target, metric))
