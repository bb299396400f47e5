"""The planes' terms of the augmented Lagrangian as Newton's method sees them, and their sum over threads."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np

from dcvx._kernels.jit import Floats
from dcvx._problem.problem import Problem
from dcvx._problem.slopes.plane_group import Curvature, PlaneGroup
from dcvx._problem.working_set import WorkingSet

_Result = TypeVar("_Result")


def plane_group(problem: Problem, tilt: Floats | None, slopes: Floats, lists: WorkingSet, sigma: float) -> PlaneGroup:
    """The terms of the lists' planes, which start from these `slopes`."""
    ridge = problem.gamma * problem.weight[lists.owner]
    tilt = np.zeros(slopes.shape) if tilt is None else tilt[lists.owner]
    penalties = lists.penalties(problem.x, problem.n, problem.weight, sigma / problem.datafit.spread)
    return PlaneGroup(problem.slope_set, problem.kernel_lists(lists), problem.n, ridge, tilt, penalties, slopes)


class Terms(ABC):
    """The slopes' penalty, plus tilt·ξ, plus Σ σ_ij/2 (λ_ij/σ_ij + v_ij)₊², at the best ξ for the last values.

    Watched pairs count in the Hessian even where they are slack: else a few points cut every step short. At
    first, they are those with a positive multiplier.
    """

    @abstractmethod
    def evaluate(self, values: Floats) -> tuple[float, Floats]:
        """Move to these values. Return the terms' sum and its gradient."""

    @abstractmethod
    def progress(self) -> float:
        """Σ (Δλ)²/σ for an update of λ here."""

    @abstractmethod
    def watch_active(self) -> None: ...

    @abstractmethod
    def watch_none(self) -> None: ...

    @abstractmethod
    def assemble(self) -> Floats:
        """Make the Hessian, and return its diagonal."""

    @abstractmethod
    def multiply(self, vector: Floats) -> Floats:
        """Rows that add up to the Hessian times the vector. The caller may overwrite them."""


class ThreadedTerms(Terms):
    def __init__(
        self,
        problem: Problem,
        tilt: Floats | None,
        slopes: Floats,
        parts: list[WorkingSet],
        sigma: float,
        pool: Executor,
    ) -> None:
        """Each of `parts` gets a thread: the caller's, or one of the pool's."""
        self._pool = pool
        self._shares = np.empty((len(parts), problem.size))
        self._groups = self._in_parallel(lambda k: plane_group(problem, tilt, slopes[parts[k].owner], parts[k], sigma))
        self._watched = [group.has_multiplier() for group in self._groups]
        self._curvatures: list[Curvature] = []

    def slopes(self) -> Floats:
        return np.concatenate(self._in_parallel(lambda k: self._groups[k].slopes()))

    def multipliers(self) -> Floats:
        self._curvatures = []
        return np.concatenate(self._in_parallel(lambda k: self._groups[k].multipliers()))

    def evaluate(self, values: Floats) -> tuple[float, Floats]:
        minima = self._in_parallel(lambda k: self._groups[k].evaluate(values, self._shares[k]))
        return sum(minima), self._shares.sum(axis=0)

    def progress(self) -> float:
        return sum(group.progress for group in self._groups)

    def watch_active(self) -> None:
        for watched, group in zip(self._watched, self._groups, strict=True):
            watched |= group.active()

    def watch_none(self) -> None:
        for watched in self._watched:
            watched.fill(False)

    def assemble(self) -> Floats:
        groups = self._groups
        self._curvatures = self._in_parallel(
            lambda k: groups[k].curvature(self._watched[k] | groups[k].active(), self._shares[k])
        )
        return self._shares.sum(axis=0)

    def multiply(self, vector: Floats) -> Floats:
        self._in_parallel(lambda k: self._curvatures[k].multiply(vector, self._shares[k]))
        return self._shares

    def _in_parallel(self, work: Callable[[int], _Result]) -> list[_Result]:
        others = [self._pool.submit(work, k) for k in range(1, len(self._shares))]
        return [work(0), *(other.result() for other in others)]
