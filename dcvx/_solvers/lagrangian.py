"""The augmented Lagrangian on a working set, as a smooth function of y alone, and Newton's method on it."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np

from dcvx._kernels.hessian import conjugate_step
from dcvx._kernels.jit import Floats
from dcvx._problem import Fit, Problem
from dcvx._solvers.plane_group import PlaneGroup
from dcvx._working_set import WorkingSet

_Result = TypeVar("_Result")

_CG_REDUCTION = 0.1
_MAX_CG_STEPS = 500
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-6


class AugmentedLagrangian:
    """The objective, plus tilt·ξ, plus Σ σ_ij/2 (λ_ij/σ_ij + v_ij)₊², at a current y with the best ξ."""

    def __init__(
        self,
        problem: Problem,
        tilt: Floats | None,
        fit: Fit,
        parts: list[WorkingSet],
        sigma: float,
        pool: Executor,
    ) -> None:
        """Each of `parts` gets a thread: the caller's, or one of the pool's."""
        self._problem, self._pool = problem, pool
        self._shares = np.empty((len(parts), problem.size))
        self._groups = self._in_parallel(lambda k: PlaneGroup(problem, tilt, fit, parts[k], sigma))
        self._move_to(fit.values)

    def fit(self) -> Fit:
        return Fit(self._values, np.concatenate([group.slopes for group in self._groups]))

    def multipliers(self) -> Floats:
        """The λ that an update at the current point would give."""
        return np.concatenate([group.multipliers() for group in self._groups])

    def progress(self) -> float:
        """Σ (Δλ)²/σ for that update."""
        return sum(self._in_parallel(lambda k: self._groups[k].progress()))

    def error(self) -> float:
        """The gradient's squared norm, which bounds twice the distance in value from the minimum."""
        return float(self._gradient @ (self._gradient / self._problem.weight))

    def newton_step(self) -> bool:
        """Take one step, with backtracking. Return whether it made progress."""
        start, value = self._values, self._value
        direction = self._newton_direction()
        descent = float(self._gradient @ direction)
        rounding = 1e-14 * abs(value)
        step = 1.0
        self._move_to(start + direction)
        while self._value > value + _SUFFICIENT_DECREASE * step * descent + rounding:
            if step == 1.0:
                for group in self._groups:
                    group.watch_active()
            if step < _SHORTEST_STEP:
                self._move_to(start)
                return False
            to_minimum = -descent * step / (2 * (self._value - value - descent * step))
            step *= min(max(to_minimum, 0.1), 0.5)
            self._move_to(start + step * direction)
        if step == 1.0 and self._gradient @ direction < 0.5 * descent:
            # The full step fell well short, so the watched pairs are what holds it back.
            for group in self._groups:
                group.watch_none()
        return descent < 0

    def _move_to(self, values: Floats) -> None:
        minima = self._in_parallel(lambda k: self._groups[k].evaluate(values, self._shares[k]))
        residual = values - self._problem.target
        weighted = self._problem.weight * residual
        self._values = values
        self._value = sum(minima) + 0.5 * float(weighted @ residual)
        self._gradient = weighted + self._shares.sum(axis=0)

    def _newton_direction(self) -> Floats:
        """By conjugate gradients with the Jacobi preconditioner."""
        weight, shares = self._problem.weight, self._shares
        self._in_parallel(lambda k: self._groups[k].assemble(shares[k]))
        inverse_diagonal = 1.0 / (weight + shares.sum(axis=0))
        solution, residual = np.zeros(len(weight)), -self._gradient
        direction = residual * inverse_diagonal
        energy = float(residual @ direction)
        enough = _CG_REDUCTION**2 * energy
        for _ in range(_MAX_CG_STEPS):
            if energy <= enough:
                break
            self._in_parallel(lambda k: self._groups[k].multiply(direction, shares[k]))
            energy = conjugate_step(weight, shares, inverse_diagonal, solution, residual, direction, energy)
        return solution

    def _in_parallel(self, work: Callable[[int], _Result]) -> list[_Result]:
        others = [self._pool.submit(work, k) for k in range(1, len(self._shares))]
        return [work(0), *(other.result() for other in others)]
