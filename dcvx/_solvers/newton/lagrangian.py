"""The augmented Lagrangian on a working set, as a smooth function of y and β alone, and Newton's method on it."""

import numpy as np

from dcvx._kernels.hessian import conjugate_step
from dcvx._kernels.jit import Floats
from dcvx._problem.datafits import NewtonTerm
from dcvx._solvers.newton.plane_terms import Terms

_CG_REDUCTION = 0.1
_MAX_CG_STEPS = 500
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-6


class AugmentedLagrangian:
    """The loss plus the planes' terms, at the current unknowns."""

    def __init__(self, loss_term: NewtonTerm, terms: Terms, values: Floats) -> None:
        self._loss_term, self._terms, self._size = loss_term, terms, len(values)
        self._move_to(loss_term.unknowns(values))

    @property
    def values(self) -> Floats:
        return self._unknowns[: self._size]

    def error(self) -> float:
        """The gradient's squared norm, which bounds twice the distance in value from the minimum."""
        return float(self._gradient @ (self._gradient / self._loss_term.metric))

    def newton_step(self) -> bool:
        """Take one step, with backtracking. Return whether it made progress."""
        start, value = self._unknowns, self._value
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

    def _move_to(self, unknowns: Floats) -> None:
        minimum, grad_y = self._terms.evaluate(unknowns[: self._size])
        loss, self._gradient = self._loss_term.evaluate(unknowns)
        self._unknowns, self._value = unknowns, minimum + loss
        self._gradient[: self._size] += grad_y

    def _newton_direction(self) -> Floats:
        """By conjugate gradients with the Jacobi preconditioner."""
        weight = self._loss_term.diagonal()
        diagonal = weight.copy()
        diagonal[: self._size] += self._terms.assemble()
        inverse_diagonal = 1.0 / diagonal
        solution, residual = np.zeros(len(weight)), -self._gradient
        direction = residual * inverse_diagonal
        energy = float(residual @ direction)
        enough = _CG_REDUCTION**2 * energy
        for _ in range(_MAX_CG_STEPS):
            if energy <= enough:
                break
            shares = self._loss_term.coupled(direction, self._terms.multiply(direction[: self._size]))
            energy = conjugate_step(weight, shares, inverse_diagonal, solution, residual, direction, energy)
        return solution
