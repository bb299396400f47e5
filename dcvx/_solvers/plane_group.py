"""Some planes' terms of the augmented Lagrangian: the unit of work of one thread."""

import numpy as np

from dcvx._kernels import hessian
from dcvx._kernels.jit import Floats
from dcvx._kernels.planes import Planes, fit_slopes, scratch_for
from dcvx._problem import Fit, Problem
from dcvx._working_set import WorkingSet


class PlaneGroup:
    def __init__(self, problem: Problem, tilt: Floats | None, fit: Fit, lists: WorkingSet, sigma: float) -> None:
        self.slopes = fit.slopes[lists.owner]
        self._lam = lists.lam
        self._r = np.empty(len(lists))
        self._planes = Planes(
            problem.x,
            problem.n,
            problem.low,
            problem.high,
            lists.owner,
            problem.gamma * problem.weight[lists.owner],
            np.zeros(self.slopes.shape) if tilt is None else tilt[lists.owner],
            lists.start,
            lists.point,
            lists.penalties(problem, sigma),
        )
        self._scratch = scratch_for(self._planes)
        # Pairs that count in the Hessian even where they are slack: else a few points cut every step short.
        self._watched = lists.lam > 0

    def evaluate(self, values: Floats, net: Floats) -> float:
        """Choose the best slopes for these values. Return the terms' sum; `net` gets its gradient."""
        return fit_slopes(self._planes, self._scratch, values, self._lam, self.slopes, self._r, net)

    def watch_active(self) -> None:
        self._watched |= self._r > 0

    def watch_none(self) -> None:
        self._watched.fill(False)

    def assemble(self, diagonal: Floats) -> None:
        active = self._watched | (self._r > 0)
        self._hessian = hessian.assemble(self._planes, self._scratch, self.slopes, active, diagonal)

    def multiply(self, vector: Floats, out: Floats) -> None:
        hessian.multiply(self._hessian, self._scratch, vector, out)

    def multipliers(self) -> Floats:
        return self._planes.sigma * np.maximum(self._r, 0.0)

    def progress(self) -> float:
        change = self.multipliers() - self._lam
        return float(change @ (change / self._planes.sigma))
