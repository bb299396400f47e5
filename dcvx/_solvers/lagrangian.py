"""The augmented Lagrangian on a working set, as a smooth function of y alone, and Newton's method on it."""

import numpy as np

from dcvx._kernels.hessian import conjugate_step
from dcvx._kernels.jit import Floats
from dcvx._problem import Problem
from dcvx._solvers.terms import Terms

_CG_REDUCTION = 0.1
_MAX_CG_STEPS = 500
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-6


class AugmentedLagrangian:
    """The loss plus the planes' terms, at the current `values`."""

    def __init__(self, problem: Problem, terms: Terms, values: Floats) -> None:
        self._problem, self._terms = problem, terms
        self._move_to(values)

    def error(self) -> float:
        """The gradient's squared norm, which bounds twice the distance in value from the minimum."""
        return float(self._gradient @ (self._gradient / self._problem.weight))

    def newton_step(self) -> bool:
        """Take one step, with backtracking. Return whether it made progress."""
        start, value = self.values, self._value
        direction = self._newton_direction()
        descent = float(self._gradient @ direction)
        rounding = 1e-14 * abs(value)
        step = 1.0
        self._move_to(start + direction)
        while self._value > value + _SUFFICIENT_DECREASE * step * descent + rounding:
            if step == 1.0:
                self._terms.watch_active()
            if step < _SHORTEST_STEP:
                self._move_to(start)
                return False
            to_minimum = -descent * step / (2 * (self._value - value - descent * step))
            step *= min(max(to_minimum, 0.1), 0.5)
            self._move_to(start + step * direction)
        if step == 1.0 and self._gradient @ direction < 0.5 * descent:
            # The full step fell well short, so the watched pairs are what holds it back.
            self._terms.watch_none()
        return descent < 0

    def _move_to(self, values: Floats) -> None:
        minimum, net = self._terms.evaluate(values)
        residual = values - self._problem.target
        weighted = self._problem.weight * residual
        self.values = values
        self._value = minimum + 0.5 * float(weighted @ residual)
        self._gradient = weighted + net

    def _newton_direction(self) -> Floats:
        """By conjugate gradients with the Jacobi preconditioner."""
        weight = self._problem.weight
        inverse_diagonal = 1.0 / (weight + self._terms.assemble())
        solution, residual = np.zeros(len(weight)), -self._gradient
        direction = residual * inverse_diagonal
        energy = float(residual @ direction)
        enough = _CG_REDUCTION**2 * energy
        for _ in range(_MAX_CG_STEPS):
            if energy <= enough:
                break
            shares = self._terms.multiply(direction)
            energy = conjugate_step(weight, shares, inverse_diagonal, solution, residual, direction, energy)
        return solution
